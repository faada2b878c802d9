import { crc32 } from 'node:zlib';
import { readBytes, type Disk } from '../../disk/disk.js';
import { ImgmountError } from '../../errors.js';
import { u32 } from '../../struct.js';

/** For what has another copy. Undefined if it lies outside the disk, or cannot be read. */
export function tryRead(disk: Disk, offset: number, length: number): Buffer | undefined {
  if (offset + length > disk.size) return undefined;
  try {
    return readBytes(disk, offset, length);
  } catch (error) {
    if (!(error instanceof ImgmountError) || error.code === 'interrupted') throw error;
    return undefined;
  }
}

/** Whether the CRC-32 at `crcAt` is that of `bytes`, with zeros in its place. */
export function isSound(bytes: Buffer, crcAt: number): boolean {
  if (bytes.length < crcAt + u32.bytes) return false;
  const blanked = Buffer.from(bytes).fill(0, crcAt, crcAt + u32.bytes);
  return crc32(blanked) === bytes.readUInt32LE(crcAt);
}
