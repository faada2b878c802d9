import { crc32c, inverted } from '../../checksums.js';
import { bytes, padding, struct, u32, u8 } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

const OFFSET = KiB;
const SUPERBLOCK = struct('le', {
  magic: u32,
  checksum: u32,
  featureCompat: u32,
  blockShift: u8,
  countsAndAddresses: padding(35),
  uuid: bytes(16),
  volumeName: bytes(16),
});
const MAGIC = '\xe2\xe1\xf5\xe0';
const COMPAT_CHECKSUM = 0x1;

export const erofs: Recogniser = (probe) => {
  if (!probe.has(MAGIC, OFFSET)) return undefined;
  const block = probe.decode(SUPERBLOCK, OFFSET);
  if (block.blockShift < 9 || block.blockShift > 16) return undefined;
  // The checksum reaches the end of the first block.
  const summedBytes = 2 ** block.blockShift - OFFSET;
  if (block.featureCompat & COMPAT_CHECKSUM && summedBytes > 0) {
    const crc = crc32c(probe.bytes(OFFSET, summedBytes), SUPERBLOCK.offsets.checksum);
    if (inverted(crc) !== block.checksum) return damaged('erofs');
  }
  return { type: 'erofs', label: labelOf(block.volumeName), uuid: uuidOf(block.uuid) };
};
