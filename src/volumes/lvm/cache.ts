import type { Disk } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import { causeOf, hasCode } from '../../errors.js';
import { padding, struct, u32, u64 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { whole, type Layers, type SegmentType } from './layers.js';
import { BLOCK_BYTES, BlockStore, numberAt } from './persistent-data.js';
import { damaged, unsupported } from './problems.js';
import { Remapping } from './remapped.js';
import type { Section } from './text.js';

const SUPERBLOCK = struct('le', {
  checksum: u32,
  flags: u32,
  blockNumber: u64,
  uuid: padding(16),
  magic: u64,
  version: u32,
  policyNameAndHintSize: padding(20),
  spaceMapRoot: padding(128),
  /** An array with a word for each block of the cache. */
  mappingRoot: u64,
  hintsAndDiscards: padding(32),
  dataBlockSectors: u32,
  metadataBlockSectors: u32,
  cacheBlocks: u32,
  compatFlags: u32,
  compatReadOnlyFlags: u32,
  incompatFlags: u32,
});
const MAGIC = 0o6142003;
const SUPERBLOCK_SALT = 9031977;
const NEWEST_VERSION = 2;
/** A mapping has flags in its lowest bits, and the origin's block above them. */
const FLAG_BITS = 16;
const MAPPING_VALID = 0x1;

/**
 * Every block that the cache has is read from it, as the kernel does. Which of them are dirty
 * does not matter then, and after a crash the marks cannot be trusted anyway.
 */
export const cache: SegmentType = ({ fields, size }, layers) => {
  layers.forbidWriting('it is cached, and a write would leave old data in its cache');
  const origin = layers.open(fields.text('origin'), size);
  const poolName = fields.text('cache_pool');
  const [{ type, fields: pool }] = layers.describe(poolName).segments;
  const hasPool = type === 'cache-pool';
  const mode = (hasPool && !fields.has('cache_mode') ? pool : fields).text('cache_mode', '');
  if (mode === 'passthrough') return whole(origin);

  let parts: Parts;
  try {
    parts = hasPool ? partsOfPool(pool, layers) : partsOfVolume(poolName, fields, layers);
  } catch (error) {
    if (mode !== 'writethrough' || !hasCode(error, 'not-found')) throw error;
    layers.warn(
      `${layers.name} is read without its write-through cache, as ${causeOf(error).replace(/\.$/, '')}`,
    );
    return whole(origin);
  }
  return whole(cached(origin, size, parts, layers));
};

interface Parts {
  readonly blocks: BlockStore;
  readonly data: Disk;
}

function partsOfPool(pool: Section, layers: Layers): Parts {
  return { blocks: layers.blocks(pool.text('metadata')), data: layers.open(pool.text('data')) };
}

/** One volume holds both. */
function partsOfVolume(name: string, fields: Section, layers: Layers): Parts {
  const part = (which: string): Disk => {
    const offset = fields.count(`${which}_start`) * SECTOR;
    const length = fields.count(`${which}_len`) * SECTOR;
    return new Slice(layers.open(name, offset + length), name, offset, length);
  };
  return { blocks: new BlockStore(part('metadata'), name), data: part('data') };
}

function cached(origin: Disk, size: number, { blocks, data }: Parts, layers: Layers): Disk {
  const block = blocks.superblock(SUPERBLOCK_SALT);
  if (!block) return origin;
  const { magic, version, incompatFlags, mappingRoot, cacheBlocks, ...sizes } =
    SUPERBLOCK.decode(block);
  const blockBytes = sizes.dataBlockSectors * SECTOR;
  if (magic !== MAGIC || sizes.metadataBlockSectors * SECTOR !== BLOCK_BYTES || blockBytes === 0)
    throw damaged('the metadata of its cache is not valid');
  if (version > NEWEST_VERSION || incompatFlags !== 0)
    throw unsupported('its cache has features that are not supported');

  layers.entries.spend(cacheBlocks);
  const remapping = new Remapping(layers, data, blockBytes);
  blocks.forEachWord(mappingRoot, cacheBlocks, (words, at, cacheBlock) => {
    if (words.readUInt8(at) & MAPPING_VALID)
      remapping.add(numberAt(words, at, FLAG_BITS), cacheBlock);
  });
  return remapping.over(origin, size, () => {
    throw damaged('its cache has one block twice');
  });
}
