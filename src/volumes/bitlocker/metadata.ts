// BitLocker keeps three copies of its metadata, each in a block of its own amid the encrypted data.

import { crc32 } from 'node:zlib';
import { readBytes, type Disk } from '../../disk/disk.js';
import type { GuestRange } from '../../disk/ranges.js';
import { struct, u16, u32, u64, type Decoded } from '../../struct.js';
import { SECTOR } from '../../units.js';
import {
  BLOCK_BYTES,
  BLOCK_HEADER,
  BOOT_BYTES,
  bootSectorIn,
  entriesIn,
  MAGIC,
  METADATA_HEADER,
  type BootSector,
  type Entry,
} from '../signatures/bitlocker.js';
import { cutOff, damaged, unsupported } from './problems.js';
import { tryRead } from './read.js';

const VERSION = 2;
const UNIT_BYTES = 16;
const SECTOR_SIZES = [512, 4096];
/** It follows what it checks. An entry with the encrypted SHA-256 of the same bytes follows it. */
const VALIDATION = struct('le', { size: u16, version: u16, crc: u32 });
const MOVED_SECTORS = { type: 15, layout: struct('le', { offset: u64, length: u64 }) };
const ENTRIES_AT = BLOCK_HEADER.bytes + METADATA_HEADER.bytes;

interface Copy {
  readonly header: Decoded<typeof BLOCK_HEADER>;
  /** The number of the cipher. */
  readonly method: number;
  readonly entries: readonly Entry[];
  /** The bytes that `seal` vouches for. */
  readonly sealed: Buffer;
  readonly seal: Entry | undefined;
}

export interface Metadata extends Copy {
  readonly sectorBytes: number;
  /** Where the first sectors of the filesystem are kept. */
  readonly moved: GuestRange;
  /** Undefined without encrypt-on-write. */
  readonly mapOffsets: readonly number[] | undefined;
}

export function readMetadata(disk: Disk, warn: (message: string) => void): Metadata {
  const boot = bootSectorIn(readBytes(disk, 0, BOOT_BYTES));
  if (boot.scheme === 'vista')
    throw unsupported(
      'it is encrypted with the BitLocker of Windows Vista, which is not supported',
      'Open it with dislocker.',
    );
  if (!boot.scheme) throw unsupported('it is encrypted with an unknown kind of BitLocker');
  const copy = chosenCopy(disk, boot, warn);
  const { version, movedOffset, movedSectors } = copy.header;
  if (version !== VERSION) throw unsupported(`its BitLocker metadata has version ${version}`);
  if (movedSectors === 0) throw damaged('it does not say where the boot sector is kept');
  const sectorBytes = sectorBytesOf(copy, boot);
  return {
    ...copy,
    sectorBytes,
    moved: { offset: movedOffset, length: movedSectors * sectorBytes },
    mapOffsets: boot.scheme === 'encrypt-on-write' ? boot.mapOffsets : undefined,
  };
}

/** The first that is sound, as for cryptsetup. */
function chosenCopy(disk: Disk, boot: BootSector, warn: (message: string) => void): Copy {
  const isInside = (offset: number): boolean => offset + BLOCK_BYTES <= disk.size;
  const copies = boot.blockOffsets.map((offset, index) => {
    const block = tryRead(disk, offset, BLOCK_BYTES);
    const copy = block && copyIn(block);
    return copy?.header.blockOffsets[index] === offset ? copy : undefined;
  });
  const [first, ...others] = copies.filter((copy) => copy !== undefined);
  if (!first)
    throw boot.blockOffsets.some(isInside)
      ? damaged('none of its three copies is sound')
      : cutOff('its BitLocker metadata');
  if (others.some((other) => layoutOf(other) !== layoutOf(first)))
    throw unsupported(
      'the copies of its BitLocker metadata disagree on what is encrypted, as Windows was stopped while it changed them',
    );
  for (const [index, offset] of first.header.blockOffsets.entries())
    if (!copies[index] && isInside(offset))
      warn(`copy ${index + 1} of the BitLocker metadata is damaged, so another is used`);
  return first;
}

/** All that decides which bytes the volume has. The protectors do not. */
function layoutOf({ header, method }: Copy): string {
  return JSON.stringify({ ...header, units: undefined, method });
}

function copyIn(block: Buffer): Copy | undefined {
  const header = BLOCK_HEADER.decode(block);
  const end = header.units * UNIT_BYTES;
  if (header.signature !== MAGIC || end < ENTRIES_AT || end + VALIDATION.bytes > block.length)
    return undefined;
  const sealed = block.subarray(0, end);
  const { size, method } = METADATA_HEADER.decode(block, BLOCK_HEADER.bytes);
  if (VALIDATION.decode(block, end).crc !== crc32(sealed) || BLOCK_HEADER.bytes + size > end)
    return undefined;
  const entries = entriesIn(block.subarray(ENTRIES_AT, BLOCK_HEADER.bytes + size));
  const [seal] = entriesIn(block.subarray(end + VALIDATION.bytes));
  return { header, method, entries, sealed, seal };
}

/** The boot sector has no checksum, so its word is tested against the metadata where possible. */
function sectorBytesOf({ header, entries }: Copy, boot: BootSector): number {
  const { type, layout } = MOVED_SECTORS;
  const entry = entries.find((one) => one.type === type && one.value.length >= layout.bytes);
  const moved = entry && layout.decode(entry.value);
  if (moved && moved.offset !== header.movedOffset)
    throw damaged('it gives two places for the boot sector');
  const implied = moved && moved.length / header.movedSectors;
  const sectorBytes = boot.sectorBytes || (implied ?? SECTOR);
  if (implied !== undefined && implied !== sectorBytes)
    throw damaged(`it does not fit the ${sectorBytes}-byte sectors that the boot sector states`);
  if (SECTOR_SIZES.includes(sectorBytes)) return sectorBytes;
  throw unsupported(`it is encrypted with BitLocker in sectors of ${sectorBytes} bytes`);
}
