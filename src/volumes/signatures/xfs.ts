import { crc32c } from '../../checksums.js';
import { bytes, padding, struct, text, u16, u32, u64, u8 } from '../../struct.js';
import { damaged, type Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

const SUPERBLOCK = struct('be', {
  magic: text(4),
  blockSize: u32,
  dataBlocks: u64,
  realtime: padding(16),
  uuid: bytes(16),
  logAndInodes: padding(36),
  groupBlocks: u32,
  groupCount: u32,
  bitmapAndLogBlocks: padding(8),
  version: u16,
  sectorSize: u16,
  inodeSizes: padding(4),
  name: bytes(12),
  blockLog: u8,
  sectorLog: u8,
  countsAndFeatures: padding(102),
  /** Unlike the rest, it is little-endian. */
  crc: bytes(4),
});
const VERSION_MASK = 0xf;
const VERSION_WITH_CRC = 5;

export const xfs: Recogniser = (probe) => {
  if (!probe.has('XFSB')) return undefined;
  const block = probe.decode(SUPERBLOCK);
  const { blockSize, sectorSize, dataBlocks } = block;
  const isSane =
    block.sectorLog >= 9 &&
    sectorSize === 2 ** block.sectorLog &&
    blockSize === 2 ** block.blockLog &&
    dataBlocks > (block.groupCount - 1) * block.groupBlocks &&
    dataBlocks <= block.groupCount * block.groupBlocks;
  if (!isSane) return damaged('xfs');
  if (
    (block.version & VERSION_MASK) === VERSION_WITH_CRC &&
    crc32c(probe.bytes(0, sectorSize), SUPERBLOCK.offsets.crc) !== block.crc.readUInt32LE()
  )
    return damaged('xfs');
  const size = dataBlocks * blockSize;
  return { type: 'xfs', label: labelOf(block.name), uuid: uuidOf(block.uuid), size };
};
