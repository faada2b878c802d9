import { crc32c } from '../../checksums.js';
import { bytes, padding, struct, text, u16, u32, u64 } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

export const OFFSET = 64 * KiB;
export const SUPERBLOCK = struct('le', {
  crc: u32,
  longerChecksum: padding(28),
  fsid: bytes(16),
  ownOffset: u64,
  flags: padding(8),
  magic: text(8),
  rootsAndSizes: padding(64),
  deviceCount: u64,
  sizesAndFeatures: padding(44),
  incompatFlags: u32,
  higherFlags: padding(4),
  checksumType: u16,
  levels: padding(3),
  deviceId: u64,
  deviceBytes: u64,
  restOfDevice: padding(82),
  label: bytes(256),
  generations: padding(16),
  metadataUuid: bytes(16),
  rest: padding(3509),
});
export const CHECKSUM_CRC32C = 0;

export const btrfs: Recogniser = (probe) => {
  if (!probe.has('_BHRfS_M', OFFSET + SUPERBLOCK.offsets.magic)) return undefined;
  const stored = probe.bytes(OFFSET, SUPERBLOCK.bytes);
  const block = SUPERBLOCK.decode(stored);
  if (block.ownOffset !== OFFSET) return undefined;
  if (
    block.checksumType === CHECKSUM_CRC32C &&
    crc32c(stored.subarray(SUPERBLOCK.offsets.fsid)) !== block.crc
  )
    return damaged('btrfs');
  const size = block.deviceBytes;
  return { type: 'btrfs', label: labelOf(block.label), uuid: uuidOf(block.fsid), size };
};
