// The layouts here also serve the volume kind.

import { guidText } from '../../guid.js';
import { bytes, padding, struct, text, u16, u32, u64, type Field } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { wideLabelOf } from './text.js';

const TYPE = 'BitLocker';
export const MAGIC = '-FVE-FS-';
/** BitLocker To Go starts as a FAT filesystem. */
const TO_GO_NAME = 'MSWIN4.1';
const VISTA_JUMP = '\xeb\x52\x90';
/** The room for one copy of the metadata. */
export const BLOCK_BYTES = 64 * KiB;

/** `count` offsets, end to end. */
export function offsetList(count: number): Field<number[]> {
  return {
    bytes: count * u64.bytes,
    read: (buffer, at, endian) =>
      Array.from({ length: count }, (_, index) => u64.read(buffer, at + index * u64.bytes, endian)),
    write: (buffer, at, values, endian) =>
      values.forEach((value, index) => u64.write(buffer, at + index * u64.bytes, value, endian)),
  };
}

const POINTERS = struct('le', {
  scheme: bytes(16),
  blockOffsets: offsetList(3),
  mapOffsets: offsetList(2),
});
const BOOT_SECTOR = struct('le', {
  jump: text(3),
  name: text(8),
  sectorBytes: u16,
  before: padding(147),
  pointers: bytes(POINTERS.bytes),
  between: padding(208),
  toGoPointers: bytes(POINTERS.bytes),
});
export const BOOT_BYTES = BOOT_SECTOR.bytes;
const SCHEMES: Record<string, BootSector['scheme']> = {
  '4967d63b-2e29-4ad8-8399-f6a339e3d001': 'ordinary',
  '92a84d3b-dd80-4d0e-9e4e-b1e3284eaed8': 'encrypt-on-write',
};

export const BLOCK_HEADER = struct('le', {
  signature: text(8),
  /** In units of 16 bytes, up to the checksum. */
  units: u16,
  version: u16,
  state: u16,
  nextState: u16,
  encryptedBytes: u64,
  /** Of a conversion, at the end of the encrypted bytes. */
  logBytes: u32,
  /** The filesystem's first sectors make way for BitLocker's boot sector. */
  movedSectors: u32,
  blockOffsets: offsetList(3),
  movedOffset: u64,
});
/** It follows a block's header, and starts a key file. Entries follow it. */
export const METADATA_HEADER = struct('le', {
  size: u32,
  version: u32,
  headerBytes: u32,
  usedBytes: u32,
  id: bytes(16),
  nextNonce: padding(4),
  method: u16,
  rest: padding(10),
});
const ENTRY = struct('le', { size: u16, role: u16, type: u16, flags: u16 });
const DESCRIPTION = 7;
const STRING = 2;

export interface BootSector {
  readonly scheme: 'vista' | 'ordinary' | 'encrypt-on-write' | undefined;
  readonly isToGo: boolean;
  /** It is 0 in front of exFAT. */
  readonly sectorBytes: number;
  readonly blockOffsets: readonly number[];
  /** Of the two copies of the map, with encrypt-on-write. */
  readonly mapOffsets: readonly number[];
}

export function bootSectorIn(sector: Buffer): BootSector {
  const { jump, name, sectorBytes, pointers, toGoPointers } = BOOT_SECTOR.decode(sector);
  const isToGo = name === TO_GO_NAME;
  const { scheme, ...offsets } = POINTERS.decode(isToGo ? toGoPointers : pointers);
  const older = !isToGo && jump === VISTA_JUMP ? 'vista' : undefined;
  return { scheme: SCHEMES[guidText(scheme)] ?? older, isToGo, sectorBytes, ...offsets };
}

export interface Entry {
  /** What it is for. */
  readonly role: number;
  /** What its `value` is. */
  readonly type: number;
  readonly value: Buffer;
}

/** The list ends before an entry that does not fit. */
export function entriesIn(list: Buffer): Entry[] {
  const entries: Entry[] = [];
  for (let at = 0; at + ENTRY.bytes <= list.length;) {
    const { size, role, type } = ENTRY.decode(list, at);
    if (size < ENTRY.bytes || at + size > list.length) break;
    entries.push({ role, type, value: list.subarray(at + ENTRY.bytes, at + size) });
    at += size;
  }
  return entries;
}

export const bitLocker: Recogniser = (probe) => {
  if (![MAGIC, TO_GO_NAME].some((name) => probe.has(name, BOOT_SECTOR.offsets.name)))
    return undefined;
  const { scheme, isToGo, blockOffsets } = bootSectorIn(probe.bytes(0, BOOT_BYTES));
  if (scheme === 'vista') return { type: TYPE };
  const offset = blockOffsets.find((one) => probe.has(MAGIC, one));
  // To Go must not pass for its FAT filesystem, whose files lie over the encrypted data.
  if (offset === undefined) return isToGo ? scheme && { type: TYPE } : damaged(TYPE);
  const { size, id } = probe.decode(METADATA_HEADER, offset + BLOCK_HEADER.bytes);
  const metadata = probe.bytes(offset + BLOCK_HEADER.bytes, Math.min(size, BLOCK_BYTES));
  const description = entriesIn(metadata.subarray(METADATA_HEADER.bytes)).find(
    ({ role, type }) => role === DESCRIPTION && type === STRING,
  );
  return { type: TYPE, label: description && wideLabelOf(description.value), uuid: guidText(id) };
};
