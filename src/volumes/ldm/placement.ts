import { add, advice, say } from '../../advice.js';
import { errorWith, type ImgmountError } from '../../errors.js';
import type { Range } from '../signatures/probe.js';
import type { DynamicDisk } from './dynamic-disk.js';
import { sequenceOf, type Group } from './group.js';
import { extentsOf, type Component, type Extent, type Layout } from './layout.js';
import { contains } from './private-header.js';
import { isSound, USE_WINDOWS } from './problems.js';

const MOST_NAMED = 8;

/** An extent, on the disk that was found for it. Its range is in the whole disk. */
export interface Piece extends Range {
  readonly disk: DynamicDisk;
}

/** A half of a mirror, a column of RAID 5, or all of any other volume. */
export interface Part {
  /** The pieces of each column. It is whole only without `faults`. */
  readonly columns: readonly (readonly Piece[])[];
  /** Why it cannot be read, each a clause. */
  readonly faults: readonly string[];
  /** The names of the disks that it lacks, which are among its faults. */
  readonly missing: readonly string[];
  /** Why it may have missed writes. */
  readonly staleness: string | undefined;
  readonly hasUnknownFlags: boolean;
}

export function pieceOf({ diskId, offset, size }: Extent, group: Group): Piece | undefined {
  const disk = group.disks.get(diskId)?.[0];
  return disk && { disk, offset: disk.header.publicOffset + offset, size };
}

/** Finds the extents of one volume on the disks of its group. */
export class Placement {
  /** Of the volume's own disks. If all of them were away together, none has missed a write. */
  private readonly newestSequence: number;

  constructor(
    layout: Layout,
    private readonly group: Group,
  ) {
    this.newestSequence = extentsOf(layout)
      .flatMap(({ diskId }) => group.disks.get(diskId) ?? [])
      .reduce((newest, disk) => Math.max(newest, sequenceOf(disk) ?? 0), 0);
  }

  partOf({ id, columns }: Pick<Component, 'id' | 'columns'>): Part {
    const extents = columns.flat();
    const absent = extents.filter(({ diskId }) => !this.group.disks.has(diskId));
    const missing = [...new Set(absent.map(({ diskName, diskId }) => `${diskName} (${diskId})`))];
    return {
      columns: columns.map((column) =>
        column.flatMap((extent) => pieceOf(extent, this.group) ?? []),
      ),
      faults: [
        ...missing.map((name) => `the disk ${name} is missing`),
        ...extents.flatMap((extent) => this.faultOf(extent) ?? []),
      ],
      missing,
      staleness: extents.map((extent) => this.stalenessOf(extent, id)).find(Boolean),
      hasUnknownFlags: extents.some(({ mark }) => mark === 'unknown'),
    };
  }

  private faultOf(extent: Extent): string | undefined {
    const piece = pieceOf(extent, this.group);
    if (!piece) return undefined;
    const { whole, header, database, ownExtents } = piece.disk;
    const twin = this.group.disks.get(extent.diskId)?.[1];
    if (twin)
      return `${whole.name} and ${twin.whole.name} are copies of one disk, of which only one may be given`;
    if (!contains(header.usable, piece))
      return `its extent lies outside the space for volumes on ${whole.name}`;
    // An image of the disk from before the extent was made cannot hold its data.
    const isTooOld =
      isSound(database) &&
      database.sequence < this.group.sequence &&
      ownExtents.get(extent.offset) !== extent.size;
    return isTooOld ? `${whole.name} is from before its extent there was made` : undefined;
  }

  private stalenessOf(extent: Extent, componentId: number): string | undefined {
    const disk = pieceOf(extent, this.group)?.disk;
    const name = disk?.whole.name ?? extent.diskName;
    const { detached } = this.group;
    if (extent.mark === 'stale' || detached.has(extent.id) || detached.has(componentId))
      return `Windows has marked its part on ${name} as stale or regenerating`;
    const isOlder = ((disk && sequenceOf(disk)) ?? this.newestSequence) < this.newestSequence;
    return isOlder ? `${name} is older than its other disks` : undefined;
  }
}

/** Why these parts are not read, as one clause. */
export function reasonsAgainst(parts: readonly Part[]): string {
  const all = parts.flatMap(({ faults, staleness }) =>
    faults.length > 0 ? faults : (staleness ?? []),
  );
  const reasons = [...new Set(all)];
  const more = reasons.length > MOST_NAMED ? ['there are more such faults'] : [];
  return [...reasons.slice(0, MOST_NAMED), ...more].join(', and ');
}

/** For a volume that cannot do without these parts. */
export function refusalFor(parts: readonly Part[], cause = reasonsAgainst(parts)): ImgmountError {
  return parts.some(({ missing }) => missing.length > 0)
    ? errorWith(
        'not-found',
        advice(`${cause}.`, say`Give the guest's other disks with ${add('with')}.`),
      )
    : errorWith(
        'corrupt',
        advice(`${cause}.`, 'Check that the images are whole and belong together.', USE_WINDOWS),
      );
}
