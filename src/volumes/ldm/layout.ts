import type { Range } from '../signatures/probe.js';
import { collect } from './collect.js';
import type { Database } from './database.js';
import { damaged } from './problems.js';
import type { ComponentRecord, ExtentRecord, VolumeRecord } from './records.js';

const LAYOUTS: Record<number, Component['layout']> = { 1: 'striped', 2: 'spanned', 3: 'raid5' };
const LEAST_COLUMNS = { spanned: 1, striped: 1, raid5: 3 };
/** Windows allows 32 columns, and 2 halves. */
const MOST_COLUMNS = 256;
const MOST_HALVES = 32;

/** Every other state is that of a component which is stale, or is still being filled. */
const STATES_IN_SYNC = ['ACTIVE', 'CLEAN'];
const VOLUME_FLAGS = { crashed: 0x4, fromWindowsNt: 0x10_0000 };
/** Needs recovery, has failed, or is pending. */
const STALE_COMPONENT = 0x2 | 0x4 | 0x8;
/** Needs recovery, is detached, is being moved, or is volatile. */
const STALE_EXTENT = 0x8 | 0x10 | 0x20 | 0x1000;
/** These only say that Windows starts from it. */
const BOOT_EXTENT = 0x40 | 0x100;
/** Is removed, or detached. */
const STALE_DISK = 0x100 | 0x200;

/** Its range is in the public region of its disk. */
export interface Extent extends Range {
  readonly id: number;
  readonly diskId: string;
  readonly diskName: string;
  /** By its own flags, or those of its component or disk. `unknown` is a flag without a known meaning. */
  readonly mark: 'stale' | 'unknown' | undefined;
}

/** Its extents follow each other without a gap. */
export type Column = readonly Extent[];

export interface Component {
  readonly id: number;
  readonly layout: 'spanned' | 'striped' | 'raid5';
  readonly chunkBytes: number;
  /** Each is long enough for the volume. */
  readonly columns: readonly Column[];
}

/** What one copy of the database says about a volume. */
export interface Layout {
  readonly id: number;
  readonly name: string;
  readonly size: number;
  /** Windows has yet to make its halves equal, or its parity right. */
  readonly isUnsynchronised: boolean;
  /** Several are the halves of a mirror, the oldest first. */
  readonly components: readonly [Component, ...Component[]];
}

export function extentsOf({ components }: Layout): Extent[] {
  return components.flatMap(({ columns }) => columns.flat());
}

export function layoutOf(volume: VolumeRecord, database: Database): Layout {
  const { id, name, size, state, flags, componentCount } = volume;
  if (size === 0 || !Number.isSafeInteger(size)) throw damaged('its size makes no sense');
  if (componentCount > MOST_HALVES)
    throw damaged(`it has more than the limit of ${MOST_HALVES} mirrors`);
  const records = database.componentsByVolume.get(id) ?? [];
  const [first, ...others] = records.map((record) => componentOf(record, size, database));
  if (!first || records.length !== componentCount)
    throw damaged(`the database has ${records.length} of its ${componentCount} components`);
  if ([first, ...others].some(({ layout }) => layout === 'raid5')) {
    if (others.length > 0) throw damaged('it is a mirror of RAID 5, which imgmount does not read');
    if (flags & VOLUME_FLAGS.fromWindowsNt)
      throw damaged('it is a RAID 5 from Windows NT 4, which imgmount does not read');
  }
  const isUnsynchronised = !STATES_IN_SYNC.includes(state) || (flags & VOLUME_FLAGS.crashed) !== 0;
  return { id, name, size, isUnsynchronised, components: [first, ...others] };
}

function componentOf(record: ComponentRecord, size: number, database: Database): Component {
  const { id, name, chunkBytes, columnCount, extentCount } = record;
  const layout = LAYOUTS[record.layout];
  if (!layout) throw damaged(`${name} has the unknown layout ${record.layout}`);
  if (columnCount > MOST_COLUMNS)
    throw damaged(`${name} has more than the limit of ${MOST_COLUMNS} columns`);
  const isShaped = layout === 'spanned' ? columnCount === 1 : chunkBytes > 0;
  if (!isShaped || columnCount < LEAST_COLUMNS[layout])
    throw damaged(`the stripes of ${name} make no sense`);
  const extents = database.extentsByComponent.get(id) ?? [];
  if (extents.length !== extentCount)
    throw damaged(`the database has ${extents.length} of the ${extentCount} extents of ${name}`);
  // The extents of a spanned volume are ordered by their offsets alone.
  const byColumn = collect(extents, ({ column }) => (layout === 'spanned' ? 0 : column));
  const dataColumns = layout === 'raid5' ? columnCount - 1 : columnCount;
  const needed =
    layout === 'spanned' ? size : Math.ceil(size / (dataColumns * chunkBytes)) * chunkBytes;
  const columns = Array.from({ length: columnCount }, (_, index) => {
    const column = byColumn.get(index)?.sort((a, b) => a.columnOffset - b.columnOffset) ?? [];
    if (byColumn.size !== columnCount || !fills(column, needed))
      throw damaged(`the extents of ${name} do not add up to the volume`);
    return column.map((extent) => extentOf(extent, record, database));
  });
  return { id, layout, chunkBytes, columns };
}

function fills(column: readonly ExtentRecord[], needed: number): boolean {
  let end = 0;
  for (const { columnOffset, size } of column) {
    if (columnOffset !== end || size === 0) return false;
    end += size;
  }
  return end >= needed && Number.isSafeInteger(end);
}

function extentOf(record: ExtentRecord, component: ComponentRecord, { disks }: Database): Extent {
  const { id, name, offset, size, flags } = record;
  const disk = disks.get(record.diskId);
  if (!disk) throw damaged(`the database lacks the disk of the extent ${name}`);
  const isStale =
    !STATES_IN_SYNC.includes(component.state) ||
    component.flags & STALE_COMPONENT ||
    flags & STALE_EXTENT ||
    disk.flags & STALE_DISK;
  const mark = isStale ? 'stale' : component.flags || flags & ~BOOT_EXTENT ? 'unknown' : undefined;
  return { id, offset, size, diskId: disk.guid, diskName: disk.name, mark };
}
