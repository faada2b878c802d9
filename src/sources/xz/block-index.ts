import { crc32 } from 'node:zlib';
import { fileError } from '../../errors.js';
import { bytes, struct, text, u16, u32 } from '../../struct.js';
import { alignUp, MiB } from '../../units.js';
import type { Packed } from '../decoding.js';
import type { Compressed } from '../unpacking.js';

/** Each stream of an xz file ends with an index of its blocks, so the file is read backwards. */

const HEADER = struct('le', { magic: bytes(6), flags: u16, crc32: u32 });
const FOOTER = struct('le', { crc32: u32, backwardSize: u32, flags: u16, magic: text(2) });
const HEADER_MAGIC = Buffer.from('\xfd7zXZ\0', 'latin1');
const FOOTER_MAGIC = 'YZ';
const INDEX_INDICATOR = 0;
/** Every part of a stream is padded to this. */
const WORD = 4;
const LEAST_UNPADDED_BYTES = 5;
/** Seven bits each. A longer number would be past every limit. */
const LONGEST_NUMBER = 7;

/** Each costs some reads. */
const MOST_STREAMS = 256;
const MOST_BLOCKS = 2 ** 18;
const MOST_INDEX_BYTES = 4 * MiB;

export interface Block {
  /** Those of its stream, which name the kind of checksum. */
  readonly flags: number;
  readonly hostOffset: number;
  readonly unpaddedBytes: number;
  readonly contentOffset: number;
  readonly contentBytes: number;
}

type IndexRecord = Pick<Block, 'unpaddedBytes' | 'contentBytes'>;

/**
 * The blocks, in order. Undefined if the indexes are past a limit or not sound, in which case
 * reading the file in order will tell what is wrong.
 */
export function blocksOf({ path, file, tail }: Compressed): Block[] | undefined {
  const tailStart = file.size - tail.length;
  const read = (start: number, end: number): Buffer =>
    start >= tailStart
      ? tail.subarray(start - tailStart, end - tailStart)
      : file.readBytes(start, end - start);
  const streams: { flags: number; start: number; records: IndexRecord[] }[] = [];
  let blockCount = 0;
  for (let end = file.size; end > 0;) {
    const before = read(Math.max(0, end - tail.length), end);
    const used = before.findLastIndex((byte) => byte !== 0) + 1;
    if (used < FOOTER.bytes || streams.length === MOST_STREAMS) return undefined;
    const stored = before.subarray(used - FOOTER.bytes, used);
    const { magic, flags, backwardSize } = FOOTER.decode(stored);
    if (magic !== FOOTER_MAGIC && streams.length === 0) throw lacksFooter(path);
    const indexEnd = end - (before.length - used) - FOOTER.bytes;
    const indexBytes = (backwardSize + 1) * WORD;
    if (!stored.equals(footerOf(flags, indexBytes)) || indexEnd % WORD !== 0) return undefined;
    if (indexBytes > Math.min(indexEnd, MOST_INDEX_BYTES)) return undefined;
    const records = recordsIn(read(indexEnd - indexBytes, indexEnd), MOST_BLOCKS - blockCount);
    if (!records) return undefined;
    blockCount += records.length;
    const start = records.reduce((at, one) => at - paddedBytes(one), indexEnd - indexBytes);
    end = start - HEADER.bytes;
    if (end < 0 || !read(end, start).equals(headerOf(flags))) return undefined;
    streams.unshift({ flags, start, records });
  }
  const blocks: Block[] = [];
  let contentOffset = 0;
  for (const { flags, start, records } of streams) {
    let hostOffset = start;
    for (const { unpaddedBytes, contentBytes } of records) {
      blocks.push({ flags, hostOffset, unpaddedBytes, contentOffset, contentBytes });
      hostOffset += paddedBytes({ unpaddedBytes });
      contentOffset += contentBytes;
    }
  }
  return blocks;
}

/** One block as a whole stream, so that liblzma verifies its checksum and both of its sizes. */
export function streamAround(block: Block): Packed['parts'] {
  const index = indexOf([block]);
  return [
    headerOf(block.flags),
    { hostOffset: block.hostOffset, length: paddedBytes(block) },
    Buffer.concat([index, footerOf(block.flags, index.length)]),
  ];
}

function lacksFooter(path: string): Error {
  return fileError(
    'truncated',
    path,
    'the file is truncated, or something was appended to it: it does not end as xz data does.',
    'Copy or download it again.',
  );
}

function paddedBytes({ unpaddedBytes }: Pick<Block, 'unpaddedBytes'>): number {
  return alignUp(unpaddedBytes, WORD);
}

function headerOf(flags: number): Buffer {
  const header = HEADER.encode({ magic: HEADER_MAGIC, flags });
  const covered = header.subarray(HEADER.offsets.flags, HEADER.offsets.crc32);
  return HEADER.patch(header, { crc32: crc32(covered) });
}

function footerOf(flags: number, indexBytes: number): Buffer {
  const footer = FOOTER.encode({ backwardSize: indexBytes / WORD - 1, flags, magic: FOOTER_MAGIC });
  const covered = footer.subarray(FOOTER.offsets.backwardSize, FOOTER.offsets.magic);
  return FOOTER.patch(footer, { crc32: crc32(covered) });
}

function indexOf(records: readonly IndexRecord[]): Buffer {
  const stored = [INDEX_INDICATOR];
  const push = (value: number): void => {
    for (; value >= 0x80; value = Math.floor(value / 0x80)) stored.push(0x80 + (value % 0x80));
    stored.push(value);
  };
  push(records.length);
  for (const { unpaddedBytes, contentBytes } of records) {
    push(unpaddedBytes);
    push(contentBytes);
  }
  const covered = alignUp(stored.length, WORD);
  const index = Buffer.alloc(covered + WORD);
  index.set(stored);
  index.writeUInt32LE(crc32(index.subarray(0, covered)), covered);
  return index;
}

function recordsIn(index: Buffer, most: number): IndexRecord[] | undefined {
  let at = 1;
  const next = (): number => {
    let value = 0;
    for (let place = 0; place < LONGEST_NUMBER; place++) {
      const byte = index[at++] ?? 0;
      value += (byte % 0x80) * 0x80 ** place;
      if (byte < 0x80) break;
    }
    return value;
  };
  const length = next();
  if (length > Math.min(most, index.length)) return undefined;
  const records = Array.from({ length }, () => ({ unpaddedBytes: next(), contentBytes: next() }));
  // Records can be written in one way only, so this verifies the form, the padding and the CRC.
  const isSound =
    indexOf(records).equals(index) &&
    records.every(({ unpaddedBytes }) => unpaddedBytes >= LEAST_UNPADDED_BYTES);
  return isSound ? records : undefined;
}
