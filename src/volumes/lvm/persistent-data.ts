// The kernel's library of B-trees and arrays in blocks of 4 KiB, which thin pools and caches use.
import { readBytes, type Disk } from '../../disk/disk.js';
import { firstIndex } from '../../disk/sorted.js';
import type { ImgmountError } from '../../errors.js';
import { padding, struct, u32, u64 } from '../../struct.js';
import { KiB } from '../../units.js';
import { blockChecksum } from './checksums.js';
import { damaged } from './problems.js';

export const BLOCK_BYTES = 4 * KiB;
/** Every block starts so. The checksum covers the rest. */
const SEAL = struct('le', { checksum: u32 });

/** Room for `maxEntries` keys follows, and then the values. */
const NODE = struct('le', {
  checksum: u32,
  flags: u32,
  blockNumber: u64,
  entries: u32,
  maxEntries: u32,
  valueBytes: u32,
  padding: padding(4),
});
const NODE_SALT = 121107;
const INTERNAL_NODE = 0x1;
const LEAF_NODE = 0x2;
const WORD_BYTES = 8;

const ARRAY_BLOCK = struct('le', {
  checksum: u32,
  maxEntries: u32,
  entries: u32,
  valueBytes: u32,
  blockNumber: u64,
});
const ARRAY_SALT = 595846735;
const WORDS_IN_ARRAY_BLOCK = Math.floor((BLOCK_BYTES - ARRAY_BLOCK.bytes) / WORD_BYTES);

/** Seven levels hold more than any pool can. */
const DEEPEST_TREE = 16;
const MOST_CACHED_NODES = 512;

/** A little-endian 64-bit word without its lowest bits, and without the cost of a BigInt. */
export function numberAt(bytes: Buffer, at: number, droppedBits = 0): number {
  const high = bytes.readUInt32LE(at + 4) * 2 ** (32 - droppedBits);
  return high + (bytes.readUInt32LE(at) >>> droppedBits);
}

/** A node whose values are 64-bit words, as they are in every tree that is read here. */
export class TreeNode {
  constructor(
    private readonly block: Buffer,
    readonly isLeaf: boolean,
    readonly count: number,
    private readonly valuesOffset: number,
  ) {}

  /** Infinity past the last one. */
  key(index: number): number {
    return index < this.count ? numberAt(this.block, NODE.bytes + index * WORD_BYTES) : Infinity;
  }

  value(index: number, droppedBits?: number): number {
    return numberAt(this.block, this.valuesOffset + index * WORD_BYTES, droppedBits);
  }

  /** The last entry whose key is at most `key`, or -1. */
  floor(key: number): number {
    return firstIndex(this.count, (index) => this.key(index) > key) - 1;
  }
}

/** Where a search ended. No key from `end` on belongs to the node. */
export interface Found {
  readonly node: TreeNode;
  /** As `floor` gives it. It is -1 if the node is not a leaf. */
  readonly index: number;
  readonly end: number;
}

export class BlockStore {
  private readonly nodes = new Map<number, TreeNode>();

  constructor(
    private readonly disk: Disk,
    private readonly name: string,
  ) {}

  /** Undefined if it is all zeros, as it is until the kernel first uses it. */
  superblock(salt: number): Buffer | undefined {
    const block = this.readBlock(0);
    return block.some((byte) => byte !== 0) ? this.verified(block, 0, salt) : undefined;
  }

  search(root: number, key: number): Found {
    let node = this.node(root);
    for (let end = Infinity, depth = 1; depth <= DEEPEST_TREE; depth++) {
      const index = node.floor(key);
      if (node.isLeaf || index < 0) return { node, index, end };
      end = Math.min(end, node.key(index + 1));
      node = this.node(node.value(index));
    }
    throw this.damage(root, 'starts a tree that has a loop');
  }

  lookUp(root: number, key: number): number | undefined {
    const { node, index } = this.search(root, key);
    return index >= 0 && node.key(index) === key ? node.value(index) : undefined;
  }

  /** Visits an array of 64-bit words, which is a tree of blocks full of them. */
  forEachWord(
    root: number,
    count: number,
    visit: (block: Buffer, at: number, index: number) => void,
  ): void {
    for (let first = 0; first < count; first += WORDS_IN_ARRAY_BLOCK) {
      const number = this.lookUp(root, first / WORDS_IN_ARRAY_BLOCK);
      if (number === undefined) throw this.damage(root, 'starts an array that is too short');
      const block = this.verified(this.readBlock(number), number, ARRAY_SALT);
      const { maxEntries, entries, valueBytes, blockNumber } = ARRAY_BLOCK.decode(block);
      const wanted = Math.min(count - first, WORDS_IN_ARRAY_BLOCK);
      const hasWords = valueBytes === WORD_BYTES && maxEntries === WORDS_IN_ARRAY_BLOCK;
      if (blockNumber !== number || !hasWords || entries < wanted)
        throw this.damage(number, 'is not a valid part of an array');
      for (let index = 0; index < wanted; index++)
        visit(block, ARRAY_BLOCK.bytes + index * WORD_BYTES, first + index);
    }
  }

  private node(number: number): TreeNode {
    let node = this.nodes.get(number);
    if (node) return node;
    node = this.readNode(number);
    if (this.nodes.size === MOST_CACHED_NODES)
      this.nodes.delete(this.nodes.keys().next().value as number);
    this.nodes.set(number, node);
    return node;
  }

  private readNode(number: number): TreeNode {
    const block = this.verified(this.readBlock(number), number, NODE_SALT);
    const { flags, blockNumber, entries, maxEntries, valueBytes } = NODE.decode(block);
    const valuesOffset = NODE.bytes + maxEntries * WORD_BYTES;
    const node = new TreeNode(block, flags === LEAF_NODE, entries, valuesOffset);
    let isValid =
      blockNumber === number &&
      (node.isLeaf || (flags === INTERNAL_NODE && entries > 0)) &&
      valueBytes === WORD_BYTES &&
      entries <= maxEntries &&
      valuesOffset + maxEntries * WORD_BYTES <= BLOCK_BYTES;
    for (let index = 0; isValid && index < entries; index++)
      isValid = node.key(index) < node.key(index + 1);
    if (!isValid) throw this.damage(number, 'is not a valid node of a tree');
    return node;
  }

  private readBlock(number: number): Buffer {
    if ((number + 1) * BLOCK_BYTES > this.disk.size) throw this.damage(number, 'lies past its end');
    return readBytes(this.disk, number * BLOCK_BYTES, BLOCK_BYTES);
  }

  private verified(block: Buffer, number: number, salt: number): Buffer {
    if (SEAL.decode(block).checksum !== blockChecksum(block.subarray(SEAL.bytes), salt))
      throw this.damage(number, 'has a wrong checksum');
    return block;
  }

  private damage(number: number, what: string): ImgmountError {
    return damaged(
      `block ${number} of ${this.name} ${what}`,
      'Repair the pool with "lvconvert --repair", on a copy of the disk.',
    );
  }
}
