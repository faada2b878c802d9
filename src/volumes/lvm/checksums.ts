import { crc32c, inverted, seededCrc32 } from '../../checksums.js';

const LVM_SEED = 0xf597a6cf;

/** That of labels and of a group's metadata. */
export function lvmChecksum(bytes: Buffer): number {
  return seededCrc32(bytes, LVM_SEED);
}

/** That of thin and cache metadata, with a salt for each type of block. */
export function blockChecksum(bytes: Buffer, salt: number): number {
  return (inverted(crc32c(bytes)) ^ salt) >>> 0;
}
