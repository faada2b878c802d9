import type { Disk } from '../../disk/disk.js';
import { ImgmountError } from '../../errors.js';
import { LinearDisk } from '../shared/linear.js';
import type { Area } from '../shared/mapped-disk.js';
import type { VolumeContext } from '../volume.js';
import type { Group } from './groups.js';
import { LABEL_AREA } from './label.js';
import type { Layers } from './layers.js';
import { decodeLogicalVolume, type AreaEntry, type LogicalVolume } from './logical-volume.js';
import type { PhysicalEntry } from './metadata.js';
import { findOverlaps } from './overlaps.js';
import { BlockStore } from './persistent-data.js';
import { attempt, damaged, incomplete, quoted, unsupported, type Budget } from './problems.js';
import { mapSegment } from './segment-types.js';

/** A snapshot of a thin volume in a cached pool on RAID, during a `pvmove`, is seven deep. */
const DEEPEST_STACK = 16;
/** One flush or failed read may take every way down to the disks. */
const MOST_WAYS_DOWN = 65536;

/** A logical volume as its segments have it, without regard to its role. */
export interface Mapping {
  readonly disk: Disk;
  /** The physical volumes beneath it, by their names in the metadata. */
  readonly physical: ReadonlySet<string>;
  readonly readOnlyReason: string | undefined;
  readonly depth: number;
  readonly waysDown: number;
}

/** Makes the disks of one group's volumes, each once, from the disks of those beneath it. */
export class Mapper {
  private readonly volumes = new Map<string, LogicalVolume | ImgmountError>();
  private readonly mappings = new Map<string, Mapping | ImgmountError>();
  private readonly stores = new Map<string, BlockStore | ImgmountError>();
  private readonly underWay = new Set<string>();
  private readonly rivals: ReadonlyMap<string, string>;

  constructor(
    private readonly group: Group,
    private readonly entries: Budget,
    private readonly context: VolumeContext,
  ) {
    this.rivals = findOverlaps(group.metadata);
  }

  describe(name: string): LogicalVolume {
    return once(this.volumes, name, () => {
      const entry = this.group.metadata.logical.get(name);
      if (!entry) throw damaged(`the metadata names ${quoted(name)}, which does not exist`);
      return decodeLogicalVolume(entry, this.group.metadata);
    });
  }

  map(name: string): Mapping {
    if (this.underWay.has(name)) throw damaged(`${name} is made of itself`);
    if (this.underWay.size >= DEEPEST_STACK) throw tooDeep();
    this.underWay.add(name);
    try {
      return once(this.mappings, name, () => this.build(this.describe(name)));
    } finally {
      this.underWay.delete(name);
    }
  }

  /** Whether any of these physical volumes has come back after the guest ran without it. */
  wasAway(physical: ReadonlySet<string>): boolean {
    return [...physical].some((name) => this.group.metadata.physical.get(name)?.isMarkedMissing);
  }

  private build(volume: LogicalVolume): Mapping {
    const rival = this.rivals.get(volume.name);
    if (rival !== undefined)
      throw damaged(`the metadata gives the same extents to ${volume.name} and to ${rival}`);
    const { metadata } = this.group;
    const beneath = new Set<Mapping>();
    const physical = new Set<string>();
    let readOnlyReason: string | undefined;
    let waysDown = 1;

    const open = (name: string, leastBytes = 0): Disk => {
      const mapping = this.map(name);
      if (!(leastBytes <= mapping.disk.size)) throw damaged(`its part ${name} is too small`);
      if (mapping.depth >= DEEPEST_STACK) throw tooDeep();
      if ((waysDown += mapping.waysDown) > MOST_WAYS_DOWN)
        throw unsupported(`it has more than the limit of ${MOST_WAYS_DOWN} parts`);
      if (!beneath.has(mapping)) for (const one of mapping.physical) physical.add(one);
      beneath.add(mapping);
      readOnlyReason ??= mapping.readOnlyReason;
      return mapping.disk;
    };
    const layers: Layers = {
      volume,
      name: `${metadata.name}/${volume.name}`,
      extentBytes: metadata.extentBytes,
      entries: this.entries,
      describe: (name) => this.describe(name),
      open,
      area: (entry, bytes) => {
        const offset = entry.extent * metadata.extentBytes;
        if (!metadata.physical.has(entry.name))
          return { disk: open(entry.name, offset + bytes), offset };
        const area = this.physicalArea(entry, bytes);
        physical.add(entry.name);
        return area;
      },
      blocks: (name) => {
        const disk = open(name);
        return once(this.stores, name, () => new BlockStore(disk, `${metadata.name}/${name}`));
      },
      wasAway: (name) =>
        this.wasAway(metadata.physical.has(name) ? new Set([name]) : this.map(name).physical),
      forbidWriting: (reason) => void (readOnlyReason ??= reason),
      warn: (message) => this.context.warn(message),
    };

    const pieces = volume.segments.map((segment) => ({
      ...mapSegment(segment, layers),
      length: segment.size,
    }));
    const depth = 1 + [...beneath].reduce((most, one) => Math.max(most, one.depth), 0);
    return { disk: new LinearDisk(layers.name, pieces), physical, readOnlyReason, depth, waysDown };
  }

  private physicalArea({ name, extent }: AreaEntry, bytes: number): Area {
    const { metadata, present } = this.group;
    const { id, device, firstExtentOffset, extents } = metadata.physical.get(name) as PhysicalEntry;
    const member = present.get(name);
    if (!member)
      throw incomplete(
        `the physical volume ${quoted(id)} is missing, which the guest knew as ${quoted(device)}`,
      );
    const { volume, label } = member;
    const offset = firstExtentOffset + extent * metadata.extentBytes;
    if (extent + bytes / metadata.extentBytes > extents)
      throw damaged(`the metadata gives it extents that ${volume.name} does not have`);
    if (offset + bytes > volume.size)
      throw damaged(
        `it lies past the end of ${volume.name}, which is smaller than LVM has recorded`,
        'If the disk or its partition was cut short, restore its full size.',
      );
    const isOnMetadata = [LABEL_AREA, ...label.metadataAreas].some(
      (area) => area.offset < offset + bytes && offset < area.offset + area.size,
    );
    if (isOnMetadata) throw damaged(`its extents lie on LVM's own metadata on ${volume.name}`);
    return { disk: volume.disk, offset };
  }
}

function tooDeep(): ImgmountError {
  return unsupported(`it has more than the limit of ${DEEPEST_STACK} layers`);
}

/** Remembers a failure too. */
function once<Value>(
  known: Map<string, Value | ImgmountError>,
  name: string,
  make: () => Value,
): Value {
  const value = known.get(name) ?? attempt(make);
  known.set(name, value);
  if (value instanceof ImgmountError) throw value;
  return value;
}
