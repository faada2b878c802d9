import { bytes, padding, struct, u32 } from '../../struct.js';
import { isPowerOfTwo, KiB } from '../../units.js';
import type { Recogniser } from './signature.js';
import { hex32, labelOf } from './text.js';

const FIELDS = {
  before: padding(48),
  blockBytes: u32,
  geometry: padding(92),
  idHigh: u32,
  idLow: u32,
  countsAndMountPoint: padding(528),
  volumeName: bytes(32),
  rest: padding(660),
  magic: u32,
};
/** It has the byte order of the machine that wrote it. */
const [LITTLE, BIG] = [struct('le', FIELDS), struct('be', FIELDS)];
const OFFSETS = [0, 8, 64, 256].map((size) => size * KiB);
const UFS2_MAGIC = 0x19540119;
const MAGICS = [UFS2_MAGIC, 0x00011954, 0x00195612, 0x00095014, 0x00612195, 0x05231994];

export const ufs: Recogniser = (probe) => {
  for (const offset of OFFSETS) {
    if (probe.isInPartition(offset)) continue;
    const stored = probe.bytes(offset + LITTLE.offsets.magic, u32.bytes);
    const isLittle = MAGICS.includes(stored.readUInt32LE());
    if (!isLittle && !MAGICS.includes(stored.readUInt32BE())) continue;
    const { magic, blockBytes, volumeName, idHigh, idLow } = probe.decode(
      isLittle ? LITTLE : BIG,
      offset,
    );
    if (!isPowerOfTwo(blockBytes)) continue;
    return {
      type: 'ufs',
      label: magic === UFS2_MAGIC ? labelOf(volumeName) : undefined,
      uuid: idHigh || idLow ? hex32(idHigh) + hex32(idLow) : undefined,
    };
  }
  return undefined;
};
