import type { Disk } from '../../disk/disk.js';
import { padding, struct, u32, u64 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { MappedDisk, type Place } from '../shared/mapped-disk.js';
import { whole, type SegmentType } from './layers.js';
import { BLOCK_BYTES, type BlockStore } from './persistent-data.js';
import { damaged, quoted, unsupported } from './problems.js';
import type { Section } from './text.js';

const SUPERBLOCK = struct('le', {
  checksum: u32,
  flags: u32,
  blockNumber: u64,
  uuid: padding(16),
  magic: u64,
  version: u32,
  time: u32,
  transactionId: u64,
  heldRoot: u64,
  spaceMapRoots: padding(256),
  /** A tree from each device's id to its own tree, which leads from its blocks to the pool's. */
  dataMappingRoot: u64,
  deviceDetailsRoot: u64,
  dataBlockSectors: u32,
  metadataBlockSectors: u32,
  metadataBlocks: u64,
  compatFlags: u32,
  compatReadOnlyFlags: u32,
  incompatFlags: u32,
});
const MAGIC = 27022010;
const SUPERBLOCK_SALT = 160774;
const NEWEST_VERSION = 2;
const FLAG_NEEDS_CHECK = 0x1;
/** A mapping has a time in its lowest bits, and the pool's block above them. */
const TIME_BITS = 24;

const START_GUEST = 'Activate it once in the guest.';

export const thin: SegmentType = ({ fields, size }, layers) => {
  layers.forbidWriting("it is thin, and a write would have to change its pool's metadata");
  const poolName = fields.text('thin_pool');
  const [{ type, fields: pool, size: poolBytes }] = layers.describe(poolName).segments;
  if (type !== 'thin-pool') throw fields.invalid('thin_pool');
  const data = layers.open(pool.text('pool'), poolBytes);
  const blocks = layers.blocks(pool.text('metadata'));

  const block = blocks.superblock(SUPERBLOCK_SALT);
  if (!block) throw damaged(`its pool ${poolName} has no metadata`, START_GUEST);
  const superblock = SUPERBLOCK.decode(block);
  const { magic, version, incompatFlags, dataBlockSectors, metadataBlockSectors } = superblock;
  if (magic !== MAGIC || metadataBlockSectors * SECTOR !== BLOCK_BYTES)
    throw damaged(`the metadata of its pool ${poolName} is not valid`);
  if (version > NEWEST_VERSION || incompatFlags !== 0)
    throw unsupported(`its pool ${poolName} has features that are not supported`);
  if (dataBlockSectors === 0 || dataBlockSectors !== pool.count('chunk_size'))
    throw pool.invalid('chunk_size');
  requireAgreement(pool, superblock.transactionId, layers.volume.name);
  if (superblock.flags & FLAG_NEEDS_CHECK)
    layers.warn(`the guest's kernel has marked the thin pool ${poolName} as in need of a check`);

  const root = blocks.lookUp(superblock.dataMappingRoot, fields.count('device_id'));
  if (root === undefined) throw damaged(`its pool ${poolName} does not have it`);
  const origin = fields.has('external_origin')
    ? layers.open(fields.text('external_origin'))
    : undefined;
  const tree = { blocks, root, blockBytes: dataBlockSectors * SECTOR };
  return whole(new ThinDisk(layers.name, size, tree, data, origin));
};

/** Ids are used again. Unless both sides are at the same step, one may be another volume's. */
function requireAgreement(pool: Section, transactionId: number, name: string): void {
  const expected = pool.count('transaction_id');
  if (transactionId === expected) return;
  const messages = pool.sections();
  if (transactionId + 1 !== expected || messages.length === 0)
    throw damaged(`its pool is at transaction ${transactionId}, and the group at ${expected}`);
  if (messages.some((message) => message.text('create', '') === name))
    throw damaged(`its pool has not made ${quoted(name)} yet`, START_GUEST);
}

interface Tree {
  readonly blocks: BlockStore;
  readonly root: number;
  readonly blockBytes: number;
}

class ThinDisk extends MappedDisk {
  constructor(
    name: string,
    size: number,
    private readonly tree: Tree,
    private readonly data: Disk,
    /** Shows where the pool has nothing. */
    private readonly origin: Disk | undefined,
  ) {
    super(name, size, origin ? [data, origin] : [data]);
  }

  override get writable(): boolean {
    return false;
  }

  protected map(guestOffset: number, length: number): Place {
    const { blocks, root, blockBytes } = this.tree;
    const into = guestOffset % blockBytes;
    const block = (guestOffset - into) / blockBytes;
    const { node, index, end } = blocks.search(root, block);
    if (index < 0 || node.key(index) !== block) {
      const nextOffset = Math.min(node.key(index + 1), end) * blockBytes;
      return this.unmapped(guestOffset, Math.min(length, nextOffset - guestOffset));
    }
    const target = node.value(index, TIME_BITS);
    const inPool = Math.floor(this.data.size / blockBytes) - target;
    if (inPool < 1) throw damaged(`${this.name} names a block past the end of its pool`);
    const most = Math.min(Math.ceil((into + length) / blockBytes), end - block, inPool);
    let run = 1;
    while (
      run < most &&
      node.key(index + run) === block + run &&
      node.value(index + run, TIME_BITS) === target + run
    )
      run++;
    const count = Math.min(length, run * blockBytes - into);
    return this.place(this.data, target * blockBytes + into, count);
  }

  private unmapped(guestOffset: number, length: number): Place {
    const { origin } = this;
    return origin && guestOffset < origin.size
      ? this.place(origin, guestOffset, Math.min(length, origin.size - guestOffset))
      : this.place(undefined, 0, length);
  }
}
