import { crc32 } from 'node:zlib';

/** Castagnoli's polynomial, with its bits reversed. */
const POLYNOMIAL = 0x82f63b78;
const FIELD_BYTES = 4;
let remainders: Int32Array | undefined;

function remainderOf(value: number): number {
  for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? POLYNOMIAL : 0);
  return value;
}

/** The CRC-32C of `data`, with the checksum's own field at `fieldAt` taken as zeros. */
export function crc32c(data: Buffer, fieldAt = data.length): number {
  remainders ??= new Int32Array(256).map((_, value) => remainderOf(value));
  let crc = -1;
  for (let at = 0; at < data.length; at++) {
    const byte = at >= fieldAt && at < fieldAt + FIELD_BYTES ? 0 : (data[at] as number);
    crc = (crc >>> 8) ^ (remainders[(crc ^ byte) & 0xff] as number);
  }
  return inverted(crc);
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
