// A region of encrypt-on-write has a bitmap of its encrypted chunks, and a log that names the chunk
// which is being converted. Both have two versions, which Windows overwrites in turn.

import { crc32 } from 'node:zlib';
import type { Disk } from '../../disk/disk.js';
import type { GuestRange } from '../../disk/ranges.js';
import { big64, padding, struct, text, u16, u32, u64, type Decoded } from '../../struct.js';
import { formatSize, MiB } from '../../units.js';
import { damaged } from './problems.js';
import { isSound, tryRead } from './read.js';

const REGION = struct('le', {
  signature: text(10),
  headerBytes: u16,
  /** With both bitmaps. */
  size: u32,
  index: u32,
  offset: u64,
  length: u64,
  logOffset: u64,
  /** From the start of this header. */
  firstBitmapAt: u32,
  secondBitmapAt: u32,
  bitmapBytes: u32,
  crc: u32,
});
/** The bits follow it, the least significant first. */
const BITMAP = struct('le', {
  signature: text(10),
  headerBytes: u16,
  size: u32,
  chunks: u32,
  sequence: big64,
  flags: u32,
  crc: u32,
});
/** A log has two of these, between two copies of its header. */
const LOG_ENTRY = struct('le', {
  sizeAndVersion: padding(4),
  sequence: big64,
  /** 0 when no chunk is being converted. */
  chunkOffset: u64,
  samples: padding(8),
  crc: u32,
});

/** For the headers and bitmaps of all regions together. Each bit stands for some MiB. */
const MOST_BITMAP_BYTES = 16 * MiB;

type Header = Decoded<typeof REGION>;

/** What all regions have in common. */
export interface Geometry {
  readonly chunkBytes: number;
  readonly logBytes: number;
  readonly logEntryBytes: number;
}

export interface Region extends GuestRange {
  /** One for each chunk, and the rest are clear. Undefined if they cannot be trusted. */
  readonly bits: Buffer | undefined;
  /** Windows was stopped while it converted the chunk here, which may now be half of each. */
  readonly busyOffset: number | undefined;
  /** Where its header, bitmaps and log lie. */
  readonly metadata: readonly GuestRange[];
}

export function readRegions(disk: Disk, offsets: readonly number[], geometry: Geometry): Region[] {
  let total = 0;
  return offsets.map((offset) => {
    const head = tryRead(disk, offset, REGION.bytes);
    const header = head && REGION.decode(head);
    const lost = `the region at offset ${offset} of its map is lost`;
    if (header?.signature !== 'FVE-EOWBM') throw damaged(lost);
    total += header.size;
    if (total > MOST_BITMAP_BYTES)
      throw damaged(`its bitmaps are larger than the limit of ${formatSize(MOST_BITMAP_BYTES)}`);
    const bytes = tryRead(disk, offset, header.size);
    if (!bytes || !isSound(bytes.subarray(0, header.firstBitmapAt), REGION.offsets.crc))
      throw damaged(lost);
    const busy = readLog(disk, header, geometry);
    return {
      offset: header.offset,
      length: header.length,
      bits: busy === undefined ? undefined : bitsIn(bytes, header, geometry),
      busyOffset: busy || undefined,
      metadata: [
        { offset, length: header.size },
        { offset: header.logOffset, length: geometry.logBytes },
      ],
    };
  });
}

/** Undefined if either is damaged, as that may be the newer one. */
function newerOf<Version extends { sequence: bigint }>([one, other]: (Version | undefined)[]):
  Version | undefined {
  return one && other && (other.sequence > one.sequence ? other : one);
}

function bitsIn(region: Buffer, header: Header, { chunkBytes }: Geometry): Buffer | undefined {
  const chunks = Math.ceil(header.length / chunkBytes);
  const end = BITMAP.bytes + Math.ceil(chunks / 8);
  const versions = [header.firstBitmapAt, header.secondBitmapAt].map((at) => {
    const bytes = region.subarray(at, at + header.bitmapBytes);
    if (bytes.length < end || !isSound(bytes, BITMAP.offsets.crc)) return undefined;
    const bitmap = { ...BITMAP.decode(bytes), bits: bytes.subarray(BITMAP.bytes, end) };
    const fits = bitmap.headerBytes === BITMAP.bytes && bitmap.chunks === chunks;
    return bitmap.signature === 'FVE-EOWBR' && fits ? bitmap : undefined;
  });
  const bits = newerOf(versions)?.bits;
  // Windows may set the bits past the last chunk.
  if (bits && chunks % 8 > 0) (bits[bits.length - 1] as number) %= 2 ** (chunks % 8);
  return bits;
}

/** The offset of the chunk that is being converted, or 0. Undefined if the log is damaged. */
function readLog(disk: Disk, header: Header, geometry: Geometry): number | undefined {
  const { chunkBytes, logBytes, logEntryBytes } = geometry;
  const headerBytes = Math.floor(logBytes / 2) - logEntryBytes;
  if (headerBytes < 0) return undefined;
  const versions = [headerBytes, headerBytes + logEntryBytes].map((at) => {
    const bytes = tryRead(disk, header.logOffset + at, LOG_ENTRY.bytes);
    if (!bytes) return undefined;
    const entry = LOG_ENTRY.decode(bytes);
    return entry.crc === crc32(bytes.subarray(0, LOG_ENTRY.offsets.crc)) ? entry : undefined;
  });
  const offset = newerOf(versions)?.chunkOffset;
  if (!offset) return offset;
  const into = offset - header.offset;
  return into >= 0 && into < header.length && into % chunkBytes === 0 ? offset : undefined;
}
