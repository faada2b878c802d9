import { seededCrc32 } from '../../checksums.js';
import { bytes, padding, struct, u16, u32, u64 } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { uuidOf, wideLabelOf } from './text.js';

const OFFSET = KiB;
const SUPERBLOCK = struct('le', {
  magic: u32,
  majorVersion: u16,
  minorVersion: u16,
  sectorSizes: padding(8),
  logBlockSize: u32,
  segmentSizes: padding(12),
  checksumOffset: u32,
  blockCount: u64,
  countsAndAddresses: padding(64),
  uuid: bytes(16),
  volumeName: bytes(1024),
});
const CHECKSUM = struct('le', { crc: u32 });
const MAGIC = 0xf2f52010;
const BLOCK_BYTES = 4 * KiB;

export const f2fs: Recogniser = (probe) => {
  if (probe.bytes(OFFSET, u32.bytes).readUInt32LE() !== MAGIC) return undefined;
  const block = probe.decode(SUPERBLOCK, OFFSET);
  // Version 1.0 had another layout.
  if (block.majorVersion === 1 && block.minorVersion === 0) return { type: 'f2fs' };
  const { checksumOffset } = block;
  if (checksumOffset >= BLOCK_BYTES) return damaged('f2fs');
  const { crc } = probe.decode(CHECKSUM, OFFSET + checksumOffset);
  if (checksumOffset > 0 && seededCrc32(probe.bytes(OFFSET, checksumOffset), MAGIC) !== crc)
    return damaged('f2fs');
  return {
    type: 'f2fs',
    label: wideLabelOf(block.volumeName),
    uuid: uuidOf(block.uuid),
    size: block.blockCount * 2 ** block.logBlockSize,
  };
};
