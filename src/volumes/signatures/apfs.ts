import { bytes, padding, struct, text, u16, u32 } from '../../struct.js';
import { isPowerOfTwo, KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { uuidOf } from './text.js';

const CONTAINER = struct('le', {
  checksumLow: u32,
  checksumHigh: u32,
  ids: padding(16),
  type: u16,
  flagsAndSubtype: padding(6),
  magic: text(4),
  blockBytes: u32,
  countAndFeatures: padding(32),
  uuid: bytes(16),
});
const CONTAINER_TYPE = 1;
const FLETCHER_MODULUS = 0xffffffff;

/** Fletcher's checksum is chosen so that both sums come to zero when it is added last. */
function hasRightChecksum(block: Buffer): boolean {
  let [sum, sumOfSums] = [0, 0];
  for (let done = 0; done < block.length; done += u32.bytes) {
    const word = block.readUInt32LE((CONTAINER.offsets.ids + done) % block.length);
    sum = (sum + word) % FLETCHER_MODULUS;
    sumOfSums = (sumOfSums + sum) % FLETCHER_MODULUS;
  }
  return sum === 0 && sumOfSums === 0;
}

export const apfs: Recogniser = (probe) => {
  if (!probe.has('NXSB', CONTAINER.offsets.magic)) return undefined;
  const { type, blockBytes, uuid } = probe.decode(CONTAINER);
  if (type !== CONTAINER_TYPE) return undefined;
  const isSane = isPowerOfTwo(blockBytes) && blockBytes >= 4 * KiB && blockBytes <= 64 * KiB;
  if (!isSane || !hasRightChecksum(probe.bytes(0, blockBytes))) return damaged('apfs');
  return { type: 'apfs', uuid: uuidOf(uuid) };
};
