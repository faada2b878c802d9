import { crc32c, inverted } from '../../checksums.js';
import { bytes, padding, struct, u16, u32, type Decoded } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

export const OFFSET = KiB;
export const SUPERBLOCK = struct('le', {
  inodesCount: u32,
  blocksCount: u32,
  otherCounts: padding(16),
  logBlockSize: u32,
  groupsAndTimes: padding(28),
  magic: u16,
  state: u16,
  revision: padding(30),
  blockGroup: u16,
  featureCompat: u32,
  featureIncompat: u32,
  featureRoCompat: u32,
  uuid: bytes(16),
  volumeName: bytes(16),
  lastMount: padding(72),
  journalUuid: bytes(16),
  journalInode: u32,
  hashAndBackup: padding(108),
  blocksCountHigh: u32,
  otherHighCounts: padding(12),
  flags: u32,
  rest: padding(664),
  checksum: u32,
});
const MAGIC = '\x53\xef';
const LARGEST_LOG_BLOCK_SIZE = 6;
export const COMPAT_HAS_JOURNAL = 0x4;
const INCOMPAT_JOURNAL_DEVICE = 0x8;
const INCOMPAT_64_BIT = 0x80;
const RO_COMPAT_METADATA_CHECKSUM = 0x400;
const FLAG_TEST_FILESYSTEM = 0x4;
/** The features that ext3 has. Any other one makes it ext4. */
const EXT3_INCOMPAT = 0x16;
const EXT3_RO_COMPAT = 0x7;

function typeOf(block: Decoded<typeof SUPERBLOCK>): string {
  if (block.featureIncompat & INCOMPAT_JOURNAL_DEVICE) return 'jbd';
  if (block.featureIncompat & ~EXT3_INCOMPAT || block.featureRoCompat & ~EXT3_RO_COMPAT)
    return block.flags & FLAG_TEST_FILESYSTEM ? 'ext4dev' : 'ext4';
  return block.featureCompat & COMPAT_HAS_JOURNAL ? 'ext3' : 'ext2';
}

/** The checksum that belongs into a superblock, or undefined if it keeps none. */
export function checksumFor(stored: Buffer): number | undefined {
  return SUPERBLOCK.decode(stored).featureRoCompat & RO_COMPAT_METADATA_CHECKSUM
    ? inverted(crc32c(stored.subarray(0, SUPERBLOCK.offsets.checksum)))
    : undefined;
}

export const ext: Recogniser = (probe) => {
  if (!probe.has(MAGIC, OFFSET + SUPERBLOCK.offsets.magic)) return undefined;
  const stored = probe.bytes(OFFSET, SUPERBLOCK.bytes);
  const block = SUPERBLOCK.decode(stored);
  // One encrypted volume in 65,536 has the two bytes of the magic by chance.
  if (block.logBlockSize > LARGEST_LOG_BLOCK_SIZE) return undefined;
  const type = typeOf(block);
  if ((checksumFor(stored) ?? block.checksum) !== block.checksum) return damaged(type);
  const high = block.featureIncompat & INCOMPAT_64_BIT ? block.blocksCountHigh : 0;
  return {
    type,
    label: labelOf(block.volumeName),
    uuid: uuidOf(block.uuid),
    isBackup: block.blockGroup !== 0,
    size: (high * 2 ** 32 + block.blocksCount) * KiB * 2 ** block.logBlockSize,
  };
};
