import { crc32 } from 'node:zlib';

const LVM_SEED = 0xf597a6cf;

/** LVM's own: a CRC-32 with another seed, and without the inversions that zlib makes. */
export function lvmChecksum(bytes: Buffer): number {
  return ~crc32(bytes, ~LVM_SEED >>> 0) >>> 0;
}

/** Castagnoli's polynomial, with its bits reversed. */
const POLYNOMIAL = 0x82f63b78;
let remainders: Int32Array | undefined;

function remainderOf(value: number): number {
  for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? POLYNOMIAL : 0);
  return value;
}

/** That of thin and cache metadata: a CRC-32C, mixed with a salt for each type of block. */
export function blockChecksum(bytes: Buffer, salt: number): number {
  const table = (remainders ??= new Int32Array(256).map((_, value) => remainderOf(value)));
  let crc = -1;
  for (let at = 0; at < bytes.length; at++)
    crc = (crc >>> 8) ^ (table[(crc ^ (bytes[at] as number)) & 0xff] as number);
  return (crc ^ salt) >>> 0;
}
