import { readBytes, type Disk } from '../disk/disk.js';
import { bytes, padding, struct, u16, u32, u8, type Decoded } from '../struct.js';

const ENTRY = struct('le', {
  status: u8,
  firstChs: padding(3),
  type: u8,
  lastChs: padding(3),
  firstSector: u32,
  sectors: u32,
});
const RECORD = struct('le', {
  code: padding(440),
  diskId: u32,
  reserved: padding(2),
  entries: bytes(4 * ENTRY.bytes),
  signature: u16,
});
const SIGNATURE = 0xaa55;
const PROTECTIVE_TYPE = 0xee;

/** The sector sizes that a disk can have, the most common first. */
export const SECTOR_SIZES = [512, 4096, 2048, 1024];

export type MbrEntry = Decoded<typeof ENTRY>;

export interface BootRecord {
  readonly diskId: number;
  /** All four, used or not. */
  readonly entries: readonly MbrEntry[];
}

/** The boot record at `offset`, if there is one. */
export function readBootRecord(disk: Disk, offset: number): BootRecord | undefined {
  if (offset + RECORD.bytes > disk.size) return undefined;
  const { diskId, entries, signature } = RECORD.decode(readBytes(disk, offset, RECORD.bytes));
  if (signature !== SIGNATURE) return undefined;
  return {
    diskId,
    entries: [0, 1, 2, 3].map((index) => ENTRY.decode(entries, index * ENTRY.bytes)),
  };
}

/** A filesystem's boot sector has the signature too, with code where the entries would be. */
export function isPartitionTable({ entries }: BootRecord): boolean {
  return entries.every(({ status }) => status === 0 || status === 0x80);
}

export function isProtective(record: BootRecord | undefined): boolean {
  return record?.entries.some(({ type }) => type === PROTECTIVE_TYPE) ?? false;
}

/** Whether the record is itself the disk's table. As for Linux, it then wins over the remains of a GPT. */
export function isPlainMbr(record: BootRecord | undefined): boolean {
  if (!record || isProtective(record)) return false;
  return isPartitionTable(record) && record.entries.some(({ sectors }) => sectors > 0);
}
