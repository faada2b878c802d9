import { readBytes } from '../../disk/disk.js';
import { padding, struct, u32, u64 } from '../../struct.js';
import { alignUp, isPowerOfTwo, KiB, SECTOR } from '../../units.js';
import { whole, type SegmentType } from './layers.js';
import { numberAt } from './persistent-data.js';
import { damaged, unsupported } from './problems.js';
import { Remapping } from './remapped.js';

/** An entry for each block follows, and from the next whole block on, the blocks. */
const SUPERBLOCK = struct('le', {
  magic: u32,
  version: u32,
  blockBytes: u32,
  pad: padding(4),
  blocks: u64,
  sequence: u64,
  reserved: padding(32),
});
/** It counts if its sequence number is below the superblock's. A free one has the highest. */
const ENTRY = struct('le', { originalSector: u64, sequence: u64 });
const MAGIC = 0x23489321;
const LARGEST_BLOCK = 64 * KiB;
const ENTRIES_PER_READ = 16 * KiB;

export const writecache: SegmentType = ({ fields, size }, layers) => {
  layers.forbidWriting('it is cached, and a write would leave old data in its cache');
  const origin = layers.open(fields.text('origin'), size);
  const store = layers.open(fields.text('writecache'), SUPERBLOCK.bytes);
  const { magic, version, blockBytes, blocks, sequence } = SUPERBLOCK.decode(
    readBytes(store, 0, SUPERBLOCK.bytes),
  );
  // The kernel has never used it.
  if (magic === 0 && version === 0) return whole(origin);
  const firstBlock = alignUp(SUPERBLOCK.bytes + blocks * ENTRY.bytes, blockBytes) / blockBytes;
  const isValid =
    magic === MAGIC &&
    blockBytes === fields.count('writecache_block_size') &&
    isPowerOfTwo(blockBytes / SECTOR) &&
    blockBytes <= LARGEST_BLOCK &&
    Number.isSafeInteger(sequence) &&
    (firstBlock + blocks) * blockBytes <= store.size;
  if (!isValid) throw damaged('the header of its write cache is damaged');
  if (version !== 1)
    throw unsupported(`its write cache has version ${version}, which is not supported`);

  layers.entries.spend(blocks);
  const remapping = new Remapping(layers, store, blockBytes);
  const sequences = new Float64Array(blocks);
  for (let first = 0; first < blocks; first += ENTRIES_PER_READ) {
    const count = Math.min(ENTRIES_PER_READ, blocks - first);
    const entries = readBytes(store, SUPERBLOCK.bytes + first * ENTRY.bytes, count * ENTRY.bytes);
    for (let index = first, at = 0; at < entries.length; index++, at += ENTRY.bytes) {
      const own = (sequences[index] = numberAt(entries, at + ENTRY.offsets.sequence));
      if (own >= sequence) continue;
      const block = (numberAt(entries, at + ENTRY.offsets.originalSector) * SECTOR) / blockBytes;
      if (!Number.isInteger(block)) throw damaged('its write cache has a block out of line');
      remapping.add(block, firstBlock + index);
    }
  }
  const newer = (earlier: number, later: number): number => {
    const lead =
      (sequences[later - firstBlock] as number) - (sequences[earlier - firstBlock] as number);
    if (lead === 0) throw damaged('its write cache has one block twice');
    return lead > 0 ? later : earlier;
  };
  return whole(remapping.over(origin, size, newer, blockBytes));
};
