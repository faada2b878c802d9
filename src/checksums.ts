import { crc32 } from 'node:zlib';

/** Castagnoli's polynomial, with its bits reversed. */
const POLYNOMIAL = 0x82f63b78;
const FIELD_BYTES = 4;
const STRIDE = 8;

/** Row n holds what each byte value adds to the remainder when n more bytes follow it. */
const ROWS = new Int32Array(STRIDE * 256);
for (let value = 0; value < 256; value++) {
  let remainder = value;
  for (let row = 0; row < STRIDE; row++) {
    for (let bit = 0; bit < 8; bit++)
      remainder = (remainder >>> 1) ^ (remainder & 1 ? POLYNOMIAL : 0);
    ROWS[row * 256 + value] = remainder;
  }
}

function fold(word: number, firstRow: number): number {
  const row = firstRow * 256;
  return (
    (ROWS[row + 768 + (word & 0xff)] as number) ^
    (ROWS[row + 512 + ((word >>> 8) & 0xff)] as number) ^
    (ROWS[row + 256 + ((word >>> 16) & 0xff)] as number) ^
    (ROWS[row + (word >>> 24)] as number)
  );
}

function extended(crc: number, data: Buffer): number {
  const view = new DataView(data.buffer, data.byteOffset, data.length);
  let at = 0;
  for (; at + STRIDE <= data.length; at += STRIDE)
    crc = fold(crc ^ view.getInt32(at, true), 4) ^ fold(view.getInt32(at + 4, true), 0);
  for (; at < data.length; at++)
    crc = (crc >>> 8) ^ (ROWS[(crc ^ view.getUint8(at)) & 0xff] as number);
  return crc;
}

/** The CRC-32C of `data`, with the checksum's own field at `fieldAt` taken as zeros. */
export function crc32c(data: Buffer, fieldAt = data.length): number {
  const field = Buffer.alloc(data.subarray(fieldAt, fieldAt + FIELD_BYTES).length);
  const parts = [data.subarray(0, fieldAt), field, data.subarray(fieldAt + FIELD_BYTES)];
  return inverted(parts.reduce(extended, -1));
}

/** Linux's own CRC functions leave out the last inversion. */
export function inverted(crc: number): number {
  return ~crc >>> 0;
}

/** A CRC-32 that starts from `seed`, and is not inverted at the end. */
export function seededCrc32(data: Buffer, seed: number): number {
  return inverted(crc32(data, inverted(seed)));
}

/** The sum of little-endian words of `width` bytes, cut to that width. */
export function wordSum(data: Buffer, width: number): number {
  let sum = 0;
  for (let at = 0; at + width <= data.length; at += width) sum += data.readUIntLE(at, width);
  return sum % 256 ** width;
}

const ADLER_MODULUS = 65521;
/** The sums stay below 2^31 for this many bytes. */
const ADLER_STRETCH = 3800;

export function adler32(data: Uint8Array): number {
  let low = 1;
  let high = 0;
  for (let at = 0; at < data.length;) {
    for (const end = Math.min(at + ADLER_STRETCH, data.length); at < end; at++) {
      low = (low + (data[at] as number)) | 0;
      high = (high + low) | 0;
    }
    low %= ADLER_MODULUS;
    high %= ADLER_MODULUS;
  }
  return high * 2 ** 16 + low;
}

export function adler32OfZeros(length: number): number {
  return (length % ADLER_MODULUS) * 2 ** 16 + 1;
}
