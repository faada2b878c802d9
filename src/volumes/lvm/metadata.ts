import { SECTOR } from '../../units.js';
import { damaged, quoted, unsupported } from './problems.js';
import { parseText, Section } from './text.js';

const MOST_PHYSICAL_VOLUMES = 1024;
const LONGEST_NAME = 128;

export interface PhysicalEntry {
  /** As LVM shows it, with dashes. */
  readonly id: string;
  /** What the guest called it when it last wrote the metadata. */
  readonly device: string;
  readonly firstExtentOffset: number;
  readonly extents: number;
  /** The guest has changed the group while this one was away. */
  readonly isMarkedMissing: boolean;
}

/** One copy of a group's metadata. A logical volume is decoded later, so that it fails alone. */
export interface Metadata {
  readonly name: string;
  readonly id: string;
  readonly sequence: number;
  readonly status: readonly string[];
  readonly extentBytes: number;
  /** By the names that segments use, such as `pv0`. */
  readonly physical: ReadonlyMap<string, PhysicalEntry>;
  readonly logical: ReadonlyMap<string, Section>;
}

export const withoutDashes = (id: string): string => id.replaceAll('-', '');

export function parseMetadata(text: string): Metadata {
  const [group] = parseText(text).sections();
  if (!group) throw damaged('its text names no group');
  const physical = group.section('physical_volumes').sections();
  const logical = group.section('logical_volumes', new Section('')).sections();
  if (physical.length > MOST_PHYSICAL_VOLUMES)
    throw unsupported(`it has more than the limit of ${MOST_PHYSICAL_VOLUMES} physical volumes`);
  const tooLong = [group, ...logical].find(({ name }) => name.length > LONGEST_NAME);
  if (tooLong) throw damaged(`the name ${quoted(tooLong.name)} is too long`);
  const extentBytes = group.count('extent_size') * SECTOR;
  if (extentBytes === 0) throw group.invalid('extent_size');
  if (new Set(physical.map((entry) => withoutDashes(entry.text('id')))).size < physical.length)
    throw damaged('its text lists a physical volume twice');
  return {
    name: group.name,
    id: group.text('id'),
    sequence: group.count('seqno'),
    status: group.texts('status'),
    extentBytes,
    physical: new Map(physical.map((entry) => [entry.name, physicalEntryOf(entry)])),
    logical: new Map(logical.map((entry) => [entry.name, entry])),
  };
}

function physicalEntryOf(entry: Section): PhysicalEntry {
  return {
    id: entry.text('id'),
    device: entry.text('device', entry.name),
    firstExtentOffset: entry.count('pe_start') * SECTOR,
    extents: entry.count('pe_count'),
    isMarkedMissing: [...entry.texts('status'), ...entry.texts('flags', [])].includes('MISSING'),
  };
}
