// QEMU opens no image in which a bitmap's table has another length than the disk needs, unless the
// bitmap is marked in use. So the bitmaps must change in the same step as the disk's size.

import { fileError } from '../../errors.js';
import { formatSize } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import {
  ALL_ONES,
  BITMAP,
  BITMAPS_EXTENSION,
  LARGEST_BITMAP_BYTES,
  readBitmaps,
  tableSizeFor,
  type Bitmap,
} from './bitmaps.js';
import { planHeaderRewrite } from './header-rewrite.js';
import { EXTENSION, POINTER_BYTES, type Extension } from './header.js';
import type { Subject } from './subject.js';
import type { Volume } from './volume.js';

/** Throws if a bitmap cannot follow the disk to `size`. Writes nothing. */
export function vetBitmapsFor({ file, header }: Subject, size: number): void {
  const bitmaps = readBitmaps(file, header).bitmaps.filter(({ inUse }) => !inUse);
  for (const { name, granularity, hasExtraData } of bitmaps) {
    const bytes = tableSizeFor(header, granularity, size) * header.clusterBytes;
    const problem = [
      hasExtraData && 'has extra data that imgmount does not know',
      size === 0 && 'cannot describe an empty disk',
      bytes > LARGEST_BITMAP_BYTES &&
        `would pass the ${formatSize(LARGEST_BITMAP_BYTES)} that QEMU can load`,
    ].find(Boolean);
    if (!problem) continue;
    throw fileError(
      'unsupported',
      file,
      `its persistent bitmap "${name}" ${problem}. Remove it with "qemu-img bitmap --remove".`,
    );
  }
  if (bitmaps.length > 0) planHeaderRewrite(file, header, header);
}

/**
 * Stores the bitmaps of a disk of `size` beside the present ones, which it leaves as they are.
 * Returns the header extensions that switch to them, or undefined if there is nothing to switch.
 */
export function storeResizedBitmaps(volume: Volume, size: number): Extension[] | undefined {
  const { file, header } = volume;
  const { bitmaps, hostOffset, bytes } = readBitmaps(file, header);
  const valid = bitmaps.filter(({ inUse }) => !inUse);
  if (valid.length === 0 || size === header.fields.size) return undefined;
  const { space } = volume.writer();
  const directory = file.readBytes(hostOffset, bytes);
  for (const bitmap of valid) {
    const table = resizedTable(volume, bitmap, size);
    const place = { tableOffset: space.store(table), tableSize: table.length / POINTER_BYTES };
    BITMAP.patch(directory, place, bitmap.recordOffset - hostOffset);
  }
  const directoryOffset = space.store(directory);
  return header.extensions.map(({ type, data }) => ({
    type,
    data:
      type === EXTENSION.bitmaps
        ? BITMAPS_EXTENSION.patch(Buffer.concat([data], BITMAPS_EXTENSION.bytes), {
            directoryOffset,
          })
        : data,
  }));
}

/**
 * The clusters of the bitmap that do not change pass to the new table. An enabled bitmap counts
 * the added range as written: an older backup, from before the disk shrank, may have data there.
 */
function resizedTable(volume: Volume, bitmap: Bitmap, size: number): Buffer {
  const { file, header } = volume;
  const { clusterBytes } = header;
  const { granularity, auto, tableOffset, tableSize } = bitmap;
  const oldSize = header.fields.size;
  const bits = Math.ceil(size / granularity);
  const keptBits = Math.min(bits, Math.ceil(oldSize / granularity));
  const firstSet = auto && size > oldSize ? Math.floor(oldSize / granularity) : bits;
  const clusterBits = clusterBytes * 8;

  const rewritten = (oldEntry: bigint, firstBit: number): bigint => {
    const content =
      oldEntry > ALL_ONES
        ? file.readBytes(Number(oldEntry), clusterBytes)
        : Buffer.alloc(clusterBytes, oldEntry === ALL_ONES ? 0xff : 0);
    fillBits(content, keptBits - firstBit, clusterBits, false);
    fillBits(content, firstSet - firstBit, bits - firstBit, true);
    return isAllZeros(content) ? 0n : BigInt(volume.writer().space.store(content));
  };

  const oldTable = file.readBytes(tableOffset, tableSize * POINTER_BYTES);
  const table = Buffer.concat([oldTable], tableSizeFor(header, granularity, size) * POINTER_BYTES);
  const firstChanged = Math.floor(Math.min(keptBits, firstSet) / clusterBits);
  for (let index = firstChanged; index * POINTER_BYTES < table.length; index++) {
    const [at, firstBit] = [index * POINTER_BYTES, index * clusterBits];
    if (firstBit >= keptBits && firstSet === bits) break;
    // The last cluster is never given as all ones, since the bits past the disk's end must be 0.
    const isAllSet = firstBit >= firstSet && firstBit + clusterBits <= bits;
    table.writeBigUInt64BE(
      isAllSet ? ALL_ONES : rewritten(table.readBigUInt64BE(at), firstBit),
      at,
    );
  }
  return table;
}

/** As far as the range lies in `bytes`. Bits count from the least significant one. */
function fillBits(bytes: Buffer, first: number, end: number, on: boolean): void {
  [first, end] = [Math.max(first, 0), Math.min(end, bytes.length * 8)];
  const put = (bit: number): void => {
    const [byte, mask] = [bytes[bit >> 3] ?? 0, 1 << (bit & 7)];
    bytes[bit >> 3] = on ? byte | mask : byte & ~mask;
  };
  while (first < end && first % 8 !== 0) put(first++);
  while (first < end && end % 8 !== 0) put(--end);
  if (first < end) bytes.fill(on ? 0xff : 0, first / 8, end / 8);
}
