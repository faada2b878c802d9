import { readBytes, type Disk } from '../disk/disk.js';
import { padding, struct, u16, u32, u8 } from '../struct.js';
import { SECTOR } from '../units.js';
import type { Partition } from './partitions.js';

const HEADER = struct('le', {
  magic: u32,
  typeAndNames: padding(36),
  sectorBytes: u32,
  geometry: padding(70),
  /** Spare, except in OpenBSD. */
  version: u16,
  spare: padding(16),
  magic2: u32,
  checksum: u16,
  partitionCount: u16,
  bootSizes: padding(8),
});
const ENTRY = struct('le', {
  sectors: u32,
  firstSector: u32,
  /** These two are the fragment size, except in OpenBSD's version 1. */
  firstSectorHigh: u16,
  sectorsHigh: u16,
  type: u8,
  fragmentsAndCylinders: padding(3),
});
const MAGIC = 0x82564557;
const WIDE_VERSION = 1;
const MOST_ENTRIES = 64;
/** The entry `c`, which is all that the label describes. */
const WHOLE_ENTRY = 2;
/** The types on which the BSDs agree, as `disklabel` prints them. */
const TYPE_NAMES: Record<number, string> = { 0: 'unused', 1: 'swap', 7: '4.2BSD', 8: 'MSDOS' };

export interface DisklabelEntry extends Omit<Partition, 'number'> {
  /** It reaches past 2 TiB, where Linux reads wrong numbers. */
  readonly isTooFar: boolean;
}

export interface Disklabel {
  /** One for each letter, used or not. The offsets are as stored, and may be relative. */
  readonly entries: readonly DisklabelEntry[];
  /** Where `c` starts. */
  readonly start: number;
  /** Why its entries cannot be trusted, to follow "the BSD disklabel". */
  readonly fault: string | undefined;
}

function xorOfWords(data: Buffer): number {
  let sum = 0;
  for (let at = 0; at < data.length; at += u16.bytes) sum ^= data.readUInt16LE(at);
  return sum;
}

/** The BSD disklabel at `offset`, if there is one. */
export function readDisklabel(disk: Disk, offset: number, isSummed = true): Disklabel | undefined {
  if (offset + HEADER.bytes > disk.size) return undefined;
  const header = HEADER.decode(readBytes(disk, offset, HEADER.bytes));
  if (header.magic !== MAGIC) return undefined;
  const count = Math.min(header.partitionCount, MOST_ENTRIES);
  const length = HEADER.bytes + count * ENTRY.bytes;
  if (offset + length > disk.size) return undefined;
  const label = readBytes(disk, offset, length);
  const entries = Array.from({ length: count }, (_, index): DisklabelEntry => {
    const entry = ENTRY.decode(label, HEADER.bytes + index * ENTRY.bytes);
    return {
      offset: entry.firstSector * SECTOR,
      size: entry.sectors * SECTOR,
      type: TYPE_NAMES[entry.type] ?? `bsd-${entry.type}`,
      name: String.fromCharCode('a'.charCodeAt(0) + index),
      isTooFar: header.version === WIDE_VERSION && entry.firstSectorHigh + entry.sectorsHigh > 0,
    };
  });
  const start = entries[WHOLE_ENTRY]?.offset ?? 0;
  if (header.magic2 !== MAGIC || (isSummed && xorOfWords(label) !== 0))
    return { entries, start, fault: 'fails its checksum' };
  // Linux takes any label's sectors for 512 bytes, and so shows the wrong places.
  if (header.sectorBytes > SECTOR)
    return { entries, start, fault: `counts in sectors of ${header.sectorBytes} bytes` };
  return { entries, start, fault: undefined };
}

/** Those of a label's `numbered` entries that can be served. The others keep their numbers free. */
export function trustedPartitions(
  { fault }: Disklabel,
  numbered: readonly (DisklabelEntry & Partition)[],
  warn: (message: string) => void,
): Partition[] {
  if (fault) warn(`a BSD disklabel ${fault}, so its partitions are left out`);
  if (fault) return [];
  return numbered.flatMap(({ isTooFar, ...partition }) => {
    if (isTooFar) warn(`BSD partition ${partition.name} reaches past 2 TiB, and is left out`);
    return isTooFar || partition.size === 0 ? [] : [partition];
  });
}
