import type { Disk } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import { fileError } from '../../errors.js';
import { LinearDisk } from '../shared/linear.js';
import type { Area } from '../shared/mapped-disk.js';
import { MirroredDisk } from '../shared/mirrored.js';
import { RAID5_LAYOUTS } from '../shared/parity-layouts.js';
import { ParityDisk } from '../shared/parity.js';
import { StripedDisk } from '../shared/striped.js';
import type { VolumeContext } from '../volume.js';
import type { Group } from './group.js';
import type { Component, Layout } from './layout.js';
import { Placement, reasonsAgainst, refusalFor, type Part, type Piece } from './placement.js';

export interface Mapping {
  readonly disk: Disk;
  readonly readOnlyReason: string | undefined;
}

interface Subject {
  /** For messages. */
  readonly name: string;
  readonly layout: Layout;
  readonly group: Group;
  readonly context: VolumeContext;
}

const PARITY_IN_DOUBT = 'Windows had not finished writing its parity';

const isGood = ({ faults, staleness }: Part): boolean => faults.length === 0 && !staleness;

/** Throws if the volume's bytes cannot be told for sure. */
export function mappingOf(subject: Subject): Mapping {
  const { layout, group } = subject;
  const placement = new Placement(layout, group);
  const [component, ...mirrors] = layout.components;
  if (mirrors.length > 0) return mirrored(subject, placement);
  if (component.layout === 'raid5') return raid5(subject, component, placement);
  const part = placement.partOf(component);
  if (part.faults.length > 0) throw refusalFor([part]);
  // There is no other copy that could be newer.
  return { disk: joined(subject, component, part), readOnlyReason: part.staleness };
}

function areaOf(name: string, column: readonly Piece[]): Area {
  const places = column.map(({ disk, offset, size }) => ({
    disk: disk.bytes,
    offset,
    length: size,
  }));
  return { disk: new LinearDisk(name, places), offset: 0 };
}

function joined({ name, layout: { size } }: Subject, component: Component, part: Part): Disk {
  const areas = part.columns.map((column) => areaOf(name, column));
  return component.layout === 'striped'
    ? new StripedDisk(name, size, areas, component.chunkBytes)
    : new Slice((areas[0] as Area).disk, name, 0, size);
}

/** An unknown flag may mean "stale", so a part with one is used only where it is needed. */
function chosen(good: readonly Part[], needed: number): readonly Part[] {
  const plain = good.filter(({ hasUnknownFlags }) => !hasUnknownFlags);
  return plain.length >= needed ? plain : good;
}

function mirrored(subject: Subject, placement: Placement): Mapping {
  const { name, layout, context } = subject;
  const halves = layout.components.map((component) => placement.partOf(component));
  // While nothing says which half is being filled, it is taken to be the one that was added later.
  const source = halves.find(({ staleness }) => !staleness);
  const candidates = layout.isUnsynchronised ? halves.filter((half) => half === source) : halves;
  const [first, ...others] = chosen(candidates.filter(isGood), 1).map((half) => ({
    disk: joined(subject, layout.components[halves.indexOf(half)] as Component, half),
    offset: 0,
  }));
  const bad = halves.filter((half) => !isGood(half));
  const reasons = [
    reasonsAgainst(bad),
    layout.isUnsynchronised && 'Windows had not finished making its halves equal',
  ]
    .filter(Boolean)
    .join(', and ');
  if (!first) throw refusalFor(bad, `neither half of the mirror can be used: ${reasons}`);
  if (reasons) context.warn(`${name} is read from one half of its mirror: ${reasons}`);
  return {
    disk: new MirroredDisk(name, layout.size, [first, ...others]),
    readOnlyReason: 'it is a mirror, and a power cut could leave its halves different',
  };
}

function raid5(subject: Subject, component: Component, placement: Placement): Mapping {
  const { name, layout, group, context } = subject;
  const { id, chunkBytes } = component;
  const columns = component.columns.map((column) => placement.partOf({ id, columns: [column] }));
  const bad = columns.filter((column) => !isGood(column));
  const reasons = reasonsAgainst(bad);
  const isParityInDoubt = layout.isUnsynchronised || group.dirty.has(layout.id);
  if (bad.length > 1)
    throw refusalFor(bad, `RAID 5 can do without only one column, but ${reasons}`);
  if (bad.length > 0 && isParityInDoubt)
    throw refusalFor(bad, `${reasons}, and ${PARITY_IN_DOUBT}`);
  if (bad.length > 0) context.warn(`${name} is rebuilt from its parity as it is read: ${reasons}`);
  const used = chosen(columns.filter(isGood), columns.length - (isParityInDoubt ? 0 : 1));
  const areas = columns.map((column) =>
    used.includes(column) ? areaOf(name, column.columns.flat()) : undefined,
  );
  const checkParity = (): void => {
    if (isParityInDoubt)
      throw fileError('corrupt', name, `a column cannot be read, and ${PARITY_IN_DOUBT}.`);
  };
  const geometry = { layout: RAID5_LAYOUTS['left-symmetric'], chunkBytes, checkParity };
  return {
    disk: new ParityDisk(name, layout.size, areas, geometry),
    readOnlyReason: 'it is a RAID 5, and a power cut could leave its parity wrong',
  };
}
