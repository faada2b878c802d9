import type { Allocation, Clearing, Run } from '../../disk/driver.js';
import { corrupt, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp, SECTOR } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, NewParent, Resizing } from '../contract/layer.js';
import { isDisplaced } from './batmap-audit.js';
import { BlockSpace } from './block-space.js';
import { Blocks, type Block } from './blocks.js';
import type { Footers } from './footers.js';
import { SMALLEST_BLOCK, UNUSED } from './header.js';
import { relink } from './relink.js';
import { growTable, sizeFields } from './resize.js';
import { Sectors } from './sectors.js';
import { confirmsHeader, settleFooters, survey } from './survey.js';
import { storeClaims } from './xen-metadata.js';

/** Bounds the work of one call, as a table may have millions of entries. */
const MOST_BLOCKS_AT_ONCE = 8192;

/** A dynamic or differencing disk. */
export class SparseLayer implements Layer {
  size: number;
  readonly clusterBytes: number;
  /** Whole bitmap bytes: some releases of libvhdi misread one that is partly set. */
  readonly granuleBytes = SMALLEST_BLOCK;
  private blocks: Blocks;
  private space: BlockSpace;
  private sectors: Sectors;
  /** For a child's blocks, by host offset: how many writes may lie under bits that are clear. */
  private readonly unpublished = new Map<number, number>();

  constructor(
    private readonly file: HostFile,
    private readonly footers: Footers,
    private readonly context: OpenContext,
  ) {
    this.blocks = new Blocks(file, footers, context.tableCache);
    this.space = new BlockSpace(this.blocks);
    this.sectors = new Sectors(this.blocks);
    this.size = this.blocks.size;
    this.clusterBytes = this.blocks.header.fields.blockSize;
    if (!this.blocks.header.intact && !confirmsHeader(this.blocks)) {
      throw corrupt(file, 'the checksum of its header is wrong');
    }
    if (footers.end === 'missing' && file.regular) {
      context.notice(
        `${file.path}: its footer is damaged or missing, so the copy at its start is used. ` +
          'The file may be incomplete: run "imgmount check" on it.',
      );
    }
  }

  map(guestOffset: number, length: number): Run {
    const { blocks, clusterBytes, file } = this;
    const index = Math.floor(guestOffset / clusterBytes);
    const intoBlock = guestOffset - index * clusterBytes;
    const blockOffset = this.blockOffset(index);
    if (blockOffset === undefined) {
      const count = this.unusedBlocks(index, Math.ceil((intoBlock + length) / clusterBytes));
      return { kind: 'absent', length: Math.min(length, count * clusterBytes - intoBlock) };
    }
    const first = Math.floor(intoBlock / SECTOR);
    const last = Math.ceil(Math.min(intoBlock + length, clusterBytes) / SECTOR);
    const { state, count } = this.sectors.run(blockOffset, first, last - first);
    if (state === 'lost') {
      throw corrupt(
        file,
        `its blocks overlap, and the data at guest offset ${guestOffset} is lost`,
      );
    }
    length = Math.min(length, (first + count) * SECTOR - intoBlock);
    if (state === 'absent') return { kind: 'absent', length, keepsSpace: !blocks.hasParent };
    const hostOffset = blockOffset + blocks.header.bitmapBytes + intoBlock;
    const available = this.footers.dataEnd - hostOffset;
    if (available <= 0) throw truncated(file, `the data at byte ${hostOffset}`);
    return { kind: 'data', length: Math.min(length, available), file, hostOffset, inPlace: true };
  }

  allocate(guestOffset: number, length: number): Allocation {
    const { blocks, clusterBytes, granuleBytes } = this;
    const index = Math.floor(guestOffset / clusterBytes);
    const listedOffset = this.blockOffset(index);
    if (listedOffset === undefined && !blocks.hasParent) return this.allocateBlock(index);
    const block = { index, hostOffset: listedOffset ?? this.space.take() };
    if (listedOffset === undefined) blocks.link(block);
    // What lies between a geometry's end and the stated size is some other product's to see.
    const diskEnd = this.size < this.footers.fields.currentSize ? this.size : Infinity;
    const start = alignDown(guestOffset, granuleBytes);
    const end = Math.min(
      alignUp(guestOffset + length, granuleBytes),
      (index + 1) * clusterBytes,
      diskEnd,
    );
    const hostOffset = this.dataOffset(block, start);
    const hostEnd = Math.max(
      hostOffset + end - start,
      block.hostOffset + blocks.neededBytes(index),
    );
    if (hostEnd > this.footers.dataEnd) {
      throw truncated(this.file, `the end of the block at byte ${block.hostOffset}`);
    }
    const range = { guestOffset: start, length: end - start, file: this.file, hostOffset };
    if (blocks.hasParent) return this.allocateSectors(block, range);
    this.fillBitmap(block);
    return { ...range, zeroed: false, publish: () => undefined, abandon: () => undefined };
  }

  /** There is no free list, so a block keeps its entry, and the engine punches its data. */
  clear(guestOffset: number, length: number): Clearing {
    const run = this.map(guestOffset, length);
    if (run.kind !== 'absent' || !run.keepsSpace) return { done: false, length: run.length };
    const index = Math.floor(guestOffset / this.clusterBytes);
    const block = { index, hostOffset: this.blocks.entry(index) * SECTOR };
    const hostOffset = this.dataOffset(block, guestOffset);
    const storedBytes = Math.min(run.length, this.footers.dataEnd - hostOffset);
    if (storedBytes > 0) this.file.zero(hostOffset, storedBytes, 'punch');
    return { done: true, length: run.length };
  }

  startWriting(): void {
    const found = survey(this.blocks);
    if (found.overlapping > 0) {
      throw corrupt(this.file, 'some of its blocks overlap each other or its metadata');
    }
    // A file that is cut off keeps its length, and takes only the writes that fit in it.
    if (found.findings.corruptions > 0) return;
    settleFooters(this.blocks, found);
    this.settleBatmap();
  }

  sync(): void {
    this.file.sync();
  }

  finishWriting(): void {
    this.space.finish();
  }

  prepareResize(size: number): Resizing {
    this.restructure(() => growTable(this.blocks, size));
    this.size = size;
    return { commit: () => this.footers.update(sizeFields(this.footers.fields, size)) };
  }

  relink(parent: NewParent): void {
    this.restructure(() => relink(this.blocks, parent));
  }

  empty(): void {
    survey(this.blocks).findings.refuseGrowthIfDamaged(this.file);
    const { batmap } = this.blocks;
    // First, so that Xen's map never calls a block full that is gone.
    if (batmap && !(batmap.bits && batmap.fullBlocks().next().done)) {
      this.restructure(() => storeClaims(this.blocks, batmap, []));
    }
    this.restructure(() => {
      const { blocks } = this;
      blocks.unlink(0, blocks.header.fields.maxTableEntries);
      // The entries must be gone for good before the space that they pointed to is.
      this.file.sync();
      settleFooters(blocks, survey(blocks));
    });
  }

  /** A block that Xen's map calls full must not be allocated anew: Xen would skip its bitmap. */
  private settleBatmap(): void {
    const { blocks } = this;
    const { batmap } = blocks;
    if (!batmap) return;
    const claimed = [...batmap.fullBlocks()];
    const listed = claimed.filter((index) => blocks.at(index));
    if (listed.length === claimed.length && !isDisplaced(blocks)) return;
    this.restructure(() => storeClaims(blocks, batmap, listed));
  }

  /** Runs a change that lays the file out anew, and then reads the result back. */
  private restructure(change: () => void): void {
    this.space.finish();
    try {
      change();
    } finally {
      this.blocks = new Blocks(this.file, this.footers, this.context.tableCache);
      this.space = new BlockSpace(this.blocks);
      this.sectors = new Sectors(this.blocks);
      this.unpublished.clear();
    }
  }

  /** Where a block's bitmap is, checked, or undefined if there is no such block. */
  private blockOffset(index: number): number | undefined {
    const { blocks, file } = this;
    const { dataEnd } = this.footers;
    if (blocks.entryOffset(index + 1) > dataEnd) throw truncated(file, 'its block table');
    const sector = blocks.entry(index);
    if (sector === UNUSED) return undefined;
    const hostOffset = sector * SECTOR;
    if (hostOffset < blocks.metadataEnd) {
      const other = blocks.layout.overlap(hostOffset, blocks.neededBytes(index));
      if (other) throw corrupt(file, `its table puts a block at byte ${hostOffset}, on ${other}`);
    }
    if (hostOffset + blocks.header.bitmapBytes > dataEnd) {
      throw truncated(file, `the block at byte ${hostOffset}`);
    }
    return hostOffset;
  }

  private unusedBlocks(index: number, wanted: number): number {
    const { blocks } = this;
    const most = Math.min(wanted, MOST_BLOCKS_AT_ONCE, blocks.storedEntries - index);
    let count = 1;
    while (count < most && blocks.entry(index + count) === UNUSED) count++;
    return count;
  }

  private dataOffset({ index, hostOffset }: Block, guestOffset: number): number {
    return hostOffset + this.blocks.header.bitmapBytes + guestOffset - index * this.clusterBytes;
  }

  /** A dynamic disk's new block has a full bitmap already, so its entry publishes all of it. */
  private allocateBlock(index: number): Allocation {
    const { blocks, space, clusterBytes } = this;
    const hostOffset = space.take();
    return {
      guestOffset: index * clusterBytes,
      length: clusterBytes,
      file: this.file,
      hostOffset: hostOffset + blocks.header.bitmapBytes,
      zeroed: true,
      publish: () => blocks.link({ index, hostOffset }),
      abandon: () => space.free(hostOffset),
    };
  }

  private allocateSectors(
    { hostOffset: blockOffset }: Block,
    range: Omit<Allocation, 'zeroed' | 'publish' | 'abandon'>,
  ): Allocation {
    const { unpublished } = this;
    const earlier = unpublished.get(blockOffset) ?? 0;
    unpublished.set(blockOffset, earlier + 1);
    return {
      ...range,
      zeroed: earlier === 0 && this.space.handedOut(blockOffset),
      publish: () => {
        const first = (range.guestOffset % this.clusterBytes) / SECTOR;
        this.blocks.bitmaps.fill(blockOffset, first, range.length / SECTOR, true);
        const left = (unpublished.get(blockOffset) ?? 1) - 1;
        if (left > 0) unpublished.set(blockOffset, left);
        else unpublished.delete(blockOffset);
      },
      // It stays counted, so the block is never again taken to be blank.
      abandon: () => undefined,
    };
  }

  /**
   * Sets every bit of a dynamic disk's block before data goes in. QEMU ignores the bits, so data
   * that reached the disk without its bit would show there and nowhere else.
   */
  private fillBitmap(block: Block): void {
    const { blocks, file } = this;
    const leftovers = [...blocks.leftovers(block)];
    for (const { hostOffset, length } of leftovers) file.zero(hostOffset, length, 'punch');
    if (leftovers.length > 0) file.sync();
    blocks.bitmaps.fill(block.hostOffset, 0, this.clusterBytes / SECTOR, true);
    file.sync();
  }
}
