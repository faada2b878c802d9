import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { big64, bytes, padding, struct, text, u16, u32, u64, type Decoded } from '../../struct.js';
import { alignUp, formatSize, isPowerOfTwo, KiB, MiB, SECTOR } from '../../units.js';
import { hasRightChecksum, withChecksum } from './checksum.js';
import { FOOTER, MAJOR_VERSION, type FooterFields } from './footer.js';
import { leastSize } from './geometry.js';

export const HEADER_COOKIE = 'cxsparse';

export const LOCATOR = struct('be', {
  platform: text(4),
  /** In sectors by the specification, and in bytes as Microsoft's products write it. */
  dataSpace: u32,
  dataLength: u32,
  reserved: padding(4),
  dataOffset: u64,
});

export const LOCATOR_COUNT = 8;
export const PARENT_NAME_BYTES = 512;

/** Two sectors under one checksum: only the fields before `parentName` can change atomically. */
export const HEADER = struct('be', {
  cookie: text(8),
  dataOffset: big64,
  tableOffset: u64,
  majorVersion: u16,
  minorVersion: u16,
  maxTableEntries: u32,
  blockSize: u32,
  checksum: u32,
  parentUniqueId: bytes(16),
  parentTimeStamp: u32,
  reserved: padding(4),
  parentName: bytes(PARENT_NAME_BYTES),
  locators: bytes(LOCATOR_COUNT * LOCATOR.bytes),
  reservedEnd: padding(256),
});

export type HeaderFields = Decoded<typeof HEADER>;

export const ENTRY_BYTES = 4;
/** The entry of a block that is not in the file. Any other is a sector number. */
export const UNUSED = 0xffffffff;
/** Twice what the largest disk needs in the smallest blocks that any product makes, 512 KiB. */
export const MOST_ENTRIES = 2 ** 23;
/** The guest bytes of one bitmap byte. */
export const SMALLEST_BLOCK = 4 * KiB;
export const LARGEST_BLOCK = 256 * MiB;

export interface Header {
  readonly hostOffset: number;
  readonly bytes: Buffer;
  readonly fields: HeaderFields;
  readonly intact: boolean;
  /** A block's bitmap, in whole sectors. */
  readonly bitmapBytes: number;
  /** A block's bitmap and data. */
  readonly storedBlockBytes: number;
}

export function isValidBlockSize(blockSize: number): boolean {
  return isPowerOfTwo(blockSize) && blockSize >= SMALLEST_BLOCK && blockSize <= LARGEST_BLOCK;
}

export function readHeader(file: HostFile, footer: FooterFields): Header {
  const hostOffset = Number(footer.dataOffset);
  if (hostOffset < FOOTER.bytes) throw corrupt(file, `its header is at byte ${hostOffset}`);
  const bytes = file.readBytes(hostOffset, HEADER.bytes, 'its header');
  const fields = HEADER.decode(bytes);
  const { cookie, majorVersion, blockSize, maxTableEntries, tableOffset } = fields;
  if (cookie !== HEADER_COOKIE) throw corrupt(file, `it has no header at byte ${hostOffset}`);
  const intact = hasRightChecksum(HEADER, bytes);
  const unsupported = [
    majorVersion !== MAJOR_VERSION && `its header has the unknown version ${majorVersion}`,
    !isValidBlockSize(blockSize) &&
      `its block size, ${blockSize}, is not a power of two from ${formatSize(SMALLEST_BLOCK)} ` +
        `to ${formatSize(LARGEST_BLOCK)}`,
    maxTableEntries > MOST_ENTRIES &&
      `its block table has ${maxTableEntries} entries, more than ${MOST_ENTRIES}`,
  ].find(Boolean);
  if (unsupported && !intact) throw corrupt(file, unsupported);
  if (unsupported) {
    throw fileError('unsupported', file, `${unsupported}. Convert it with the tool that made it.`);
  }
  if (maxTableEntries * blockSize < leastSize(footer)) {
    throw corrupt(file, `its block table cannot map a disk of ${leastSize(footer)} bytes`);
  }
  const tableEnd = tableOffset + maxTableEntries * ENTRY_BYTES;
  const onHeader = tableOffset < hostOffset + HEADER.bytes && tableEnd > hostOffset;
  const isAligned = Number.isSafeInteger(tableEnd) && tableOffset % ENTRY_BYTES === 0;
  if (tableOffset < FOOTER.bytes || onHeader || !isAligned) {
    throw corrupt(file, `its block table is at byte ${tableOffset}`);
  }
  const bitmapBytes = alignUp(blockSize / SMALLEST_BLOCK, SECTOR);
  const storedBlockBytes = bitmapBytes + blockSize;
  return { hostOffset, bytes, fields, intact, bitmapBytes, storedBlockBytes };
}

/** The header's bytes with some fields changed. */
export function changedHeader({ bytes }: Header, values: Partial<HeaderFields>): Buffer {
  return withChecksum(HEADER, HEADER.patch(Buffer.from(bytes), values));
}

/** Changes fields of the first sector, atomically and durably. */
export function updateHeader(
  file: HostFile,
  header: Header,
  values: Partial<Pick<HeaderFields, 'maxTableEntries' | 'parentUniqueId' | 'parentTimeStamp'>>,
): void {
  file.write(changedHeader(header, values), 0, HEADER.offsets.parentName, header.hostOffset);
  file.sync();
}
