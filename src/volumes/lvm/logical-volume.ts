import type { Metadata } from './metadata.js';
import { damaged, quoted, unsupported } from './problems.js';
import { isCount, type Section } from './text.js';

// LVM refuses a status that it does not know. What is safe to ignore stands under `flags`.
const GROUP_STATUS = ['READ', 'WRITE', 'RESIZEABLE', 'EXPORTED', 'PVMOVE', 'CLUSTERED', 'SHARED'];
const VOLUME_STATUS = [
  ...['READ', 'WRITE', 'VISIBLE', 'FIXED_MINOR', 'PVMOVE', 'LOCKED'],
  ...['NOTSYNCED', 'REBUILD', 'WRITEMOSTLY', 'CACHE_VOL'],
];
/** These follow a segment's type behind a plus sign. The others are about reshaping a RAID. */
const TYPE_FLAGS = ['METADATA_FORMAT', 'CROP_METADATA', 'CACHE_USES_CACHEVOL'];

export interface Segment {
  readonly type: string;
  /** Where it starts in its volume. */
  readonly offset: number;
  readonly size: number;
  readonly fields: Section;
}

export interface LogicalVolume {
  readonly name: string;
  /** Its status and its flags. `WRITE_LOCKED` counts as `WRITE`. */
  readonly flags: ReadonlySet<string>;
  /** In order, and without gaps. */
  readonly segments: readonly [Segment, ...Segment[]];
  readonly size: number;
}

/** A physical or logical volume, from one of its extents on. */
export interface AreaEntry {
  readonly name: string;
  readonly extent: number;
}

export function decodeLogicalVolume(entry: Section, group: Metadata): LogicalVolume {
  const status = entry.texts('status');
  requireKnown(group.status, GROUP_STATUS);
  requireKnown(status, VOLUME_STATUS);
  const flags = new Set([...status, ...entry.texts('flags', [])]);
  if (flags.has('WRITE_LOCKED')) flags.add('WRITE');

  const [first, ...rest] = entry
    .sections()
    .map((fields) => decodeSegment(fields, group))
    .sort((a, b) => a.offset - b.offset);
  if (!first || entry.count('segment_count') !== rest.length + 1)
    throw entry.invalid('segment_count');
  let size = 0;
  for (const segment of [first, ...rest]) {
    if (segment.offset !== size)
      throw damaged(`the segments of ${quoted(entry.name)} overlap or leave a gap`);
    size += segment.size;
  }
  if (!Number.isSafeInteger(size)) throw unsupported('it is larger than the limit of 8 PiB');
  return { name: entry.name, flags, segments: [first, ...rest], size };
}

function decodeSegment(fields: Section, { extentBytes }: Metadata): Segment {
  const [type = '', ...flags] = fields.text('type').split('+');
  requireKnown(flags, TYPE_FLAGS);
  const size = fields.count('extent_count') * extentBytes;
  if (size === 0) throw fields.invalid('extent_count');
  return { type, offset: fields.count('start_extent') * extentBytes, size, fields };
}

function requireKnown(flags: readonly string[], known: readonly string[]): void {
  const unknown = flags.find((flag) => !known.includes(flag));
  if (unknown?.includes('RESHAPE')) throw unsupported('its RAID is being reshaped, or has been');
  if (unknown !== undefined)
    throw unsupported(`it has the flag ${quoted(unknown)}, which is not supported`);
}

/** A segment's `stripes` or `mirrors`. */
export function areasOf(fields: Section, kind: 'stripe' | 'mirror'): [AreaEntry, ...AreaEntry[]] {
  const list = fields.list(`${kind}s`);
  const count = fields.count(`${kind}_count`);
  if (count === 0 || list.length !== 2 * count) throw fields.invalid(`${kind}_count`);
  return Array.from({ length: count }, (_, index) => {
    const [name, extent] = list.slice(2 * index, 2 * index + 2);
    if (typeof name !== 'string' || !isCount(extent)) throw fields.invalid(`${kind}s`);
    return { name, extent };
  }) as [AreaEntry, ...AreaEntry[]];
}
