import { uuidText } from '../../guid.js';
import { printable } from '../../printable.js';
import { bytes, padding, struct, text, u16, u32, u64, u8, type Field } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { damaged } from './problems.js';

// A volume has one component, or one for each half of a mirror. A component has extents, and each
// of those lies on a disk. Records count in 512 bytes, whatever the disk's sectors are.

export const RECORD_HEAD = struct('be', { status: u16, has: u8, type: u8, length: u32 });

/** The low digit is the kind, and the high one its revision. */
const TYPES = { volume: 0x51, component: 0x32, extent: 0x33, disk: 0x34, binaryDisk: 0x44 };
const GROUP_TYPES = [0x35, 0x45];
/** Bits of `has`, for the fields that only some records have. */
const HAS_STRIPES = 0x10;
const HAS_COLUMN = 0x08;
const TRANSACTION = padding(8);
const GUID = bytes(16);
const LONGEST_NUMBER = 8;

interface Named {
  readonly id: number;
  readonly name: string;
}

export interface VolumeRecord extends Named {
  readonly kind: 'volume';
  readonly state: string;
  readonly flags: number;
  readonly componentCount: number;
  readonly size: number;
}

export interface ComponentRecord extends Named {
  readonly kind: 'component';
  readonly state: string;
  readonly layout: number;
  readonly flags: number;
  readonly extentCount: number;
  readonly volumeId: number;
  readonly chunkBytes: number;
  readonly columnCount: number;
}

export interface ExtentRecord extends Named {
  readonly kind: 'extent';
  readonly flags: number;
  /** In the public region. */
  readonly offset: number;
  readonly columnOffset: number;
  readonly size: number;
  readonly componentId: number;
  readonly diskId: number;
  readonly column: number;
}

export interface DiskRecord extends Named {
  readonly kind: 'disk';
  readonly guid: string;
  readonly flags: number;
}

export type DatabaseRecord = VolumeRecord | ComponentRecord | ExtentRecord | DiskRecord;

/** Reads a record's fields in turn. Most of them start with a byte that gives their length. */
class Fields {
  private at = 0;

  constructor(private readonly body: Buffer) {}

  fixed<Value>(field: Field<Value>): Value {
    if (this.at + field.bytes > this.body.length) throw damaged('a record is cut short');
    this.at += field.bytes;
    return field.read(this.body, this.at - field.bytes, 'be');
  }

  text(): string {
    return printable(this.fixed(text(this.fixed(u8))));
  }

  number(): number {
    const digits = this.fixed(bytes(this.fixed(u8)));
    const value = digits.reduce((sum, digit) => sum * 256 + digit, 0);
    if (digits.length > LONGEST_NUMBER || !Number.isSafeInteger(value))
      throw damaged('a record has too large a number');
    return value;
  }

  skip(...fields: Field<unknown>[]): void {
    for (const field of fields) this.fixed(field);
  }
}

function volumeFrom(fields: Fields, named: Named): VolumeRecord {
  fields.text(); // "gen" or "raid5", which its component says too
  fields.text(); // whether it gets a drive letter
  const state = printable(fields.fixed(text(14)));
  fields.skip(u8); // the read policy
  fields.number(); // its device number
  const flags = fields.fixed(u32);
  const componentCount = fields.number();
  fields.skip(TRANSACTION, TRANSACTION);
  return { kind: 'volume', ...named, state, flags, componentCount, size: fields.number() * SECTOR };
}

function componentFrom(fields: Fields, named: Named, has: number): ComponentRecord {
  const state = fields.text();
  const layout = fields.fixed(u8);
  const flags = fields.fixed(u32);
  const extentCount = fields.number();
  fields.skip(TRANSACTION, TRANSACTION);
  const volumeId = fields.number();
  fields.number(); // the extent of its log
  const chunkBytes = has & HAS_STRIPES ? fields.number() * SECTOR : 0;
  const columnCount = has & HAS_STRIPES ? fields.number() : 1;
  const shape = { layout, extentCount, chunkBytes, columnCount };
  return { kind: 'component', ...named, state, flags, volumeId, ...shape };
}

function extentFrom(fields: Fields, named: Named, has: number): ExtentRecord {
  const flags = fields.fixed(u32);
  fields.skip(TRANSACTION);
  return {
    kind: 'extent',
    ...named,
    flags,
    offset: fields.fixed(u64) * SECTOR,
    columnOffset: fields.fixed(u64) * SECTOR,
    size: fields.number() * SECTOR,
    componentId: fields.number(),
    diskId: fields.number(),
    column: has & HAS_COLUMN ? fields.number() : 0,
  };
}

function diskFrom(fields: Fields, named: Named, isBinary: boolean): DiskRecord {
  const guid = isBinary ? uuidText(fields.fixed(GUID)) : fields.text().toLowerCase();
  if (isBinary) fields.skip(GUID);
  fields.text(); // the device that it last was
  return { kind: 'disk', ...named, guid, flags: fields.fixed(u32) };
}

/** Undefined for the record of the group, which says nothing that is needed. */
export function parseRecord(stored: Buffer): DatabaseRecord | undefined {
  const { has, type, length } = RECORD_HEAD.decode(stored);
  if (GROUP_TYPES.includes(type)) return undefined;
  const fields = new Fields(stored.subarray(RECORD_HEAD.bytes, RECORD_HEAD.bytes + length));
  const named = { id: fields.number(), name: fields.text() };
  switch (type) {
    case TYPES.volume:
      return volumeFrom(fields, named);
    case TYPES.component:
      return componentFrom(fields, named, has);
    case TYPES.extent:
      return extentFrom(fields, named, has);
    case TYPES.disk:
    case TYPES.binaryDisk:
      return diskFrom(fields, named, type === TYPES.binaryDisk);
    default:
      throw damaged('a record has an unknown type');
  }
}
