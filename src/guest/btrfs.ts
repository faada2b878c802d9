import { crc32c } from '../checksums.js';
import { CHECKSUM_CRC32C, OFFSET, SUPERBLOCK } from '../volumes/signatures/btrfs.js';
import { writeAt } from './guest.js';
import { readAt } from './inside.js';

// The kernel knows a btrfs by its UUID, and joins all devices that have the same one.

const INCOMPAT_METADATA_UUID = 0x400;
export const TOP_LEVEL = 'subvolid=5';

function superblockOf(file: string): Buffer {
  return Buffer.concat([readAt(file, OFFSET, SUPERBLOCK.bytes)], SUPERBLOCK.bytes);
}

export function membershipOf(file: string): { deviceId: number; deviceCount: number } {
  return SUPERBLOCK.decode(superblockOf(file));
}

/** Gives it another UUID, as `btrfstune -m` does. False if its checksum is of a rarer kind. */
export function changeUuid(trialFile: string, fsid: Buffer): boolean {
  const stored = superblockOf(trialFile);
  const block = SUPERBLOCK.decode(stored);
  const checksum = (): number => crc32c(stored.subarray(SUPERBLOCK.offsets.fsid));
  if (block.checksumType !== CHECKSUM_CRC32C || block.crc !== checksum()) return false;
  // The tree blocks keep the first UUID that it ever had.
  const metadataUuid = block.incompatFlags & INCOMPAT_METADATA_UUID ? undefined : block.fsid;
  const incompatFlags = (block.incompatFlags | INCOMPAT_METADATA_UUID) >>> 0;
  SUPERBLOCK.patch(stored, { fsid, metadataUuid, incompatFlags });
  writeAt(trialFile, OFFSET, SUPERBLOCK.patch(stored, { crc: checksum() }));
  return true;
}
