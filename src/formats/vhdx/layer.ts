import { randomUUID } from 'node:crypto';
import { wholeUnits, type Allocation, type Clearing, type Run } from '../../disk/driver.js';
import type { TailSpace } from '../../disk/tail-space.js';
import { corrupt, fileError, truncated } from '../../errors.js';
import type { ZeroMode } from '../../host/file-io.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, NewParent, Resizing } from '../contract/layer.js';
import { Bat, keepsSpace, MOST_ENTRIES_AT_ONCE, offsetOf, STATE, stateOf } from './bat.js';
import { BITMAP_BYTES } from './geometry.js';
import { encodeLocator, readLocator } from './locator.js';
import { Metadata } from './metadata.js';
import { growTables } from './resize.js';
import { findSpace, releaseSpace } from './space.js';
import { missingPart, readStructure, type Structure } from './structure.js';

export class VhdxLayer implements Layer {
  size: number;
  readonly clusterBytes: number;
  readonly granuleBytes: number;
  private readonly structure: Structure;
  private readonly bat: Bat;
  private readonly hasParent: boolean;
  private foundSpace: TailSpace | undefined;
  /** Partly present blocks whose absent sectors are known to hold zeros, as they are new. */
  private readonly cleanBlocks = new Set<number>();

  constructor(
    private readonly file: HostFile,
    private readonly context: OpenContext,
  ) {
    this.structure = readStructure(file);
    const { kind, size, blockBytes, sectorBytes } = this.structure.geometry;
    this.size = size;
    this.hasParent = kind === 'differencing';
    this.clusterBytes = blockBytes;
    this.granuleBytes = this.hasParent ? sectorBytes : blockBytes;
    this.bat = new Bat(file, this.structure, context.tableCache);
    const { lostLog } = this.structure;
    if (lostLog === 'broken') {
      throw fileError(
        'corrupt',
        file,
        'its log lacks entries that must be replayed, so its last writes may be lost. To read it ' +
          'as it is, copy it, and run "imgmount check --repair all" on the copy.',
      );
    }
    if (lostLog === 'empty') {
      context.notice(
        `${file.path}: it was not closed cleanly, and its log has nothing valid to replay. ` +
          'Its last writes may be missing.',
      );
    }
  }

  map(guestOffset: number, length: number): Run {
    const { bat, clusterBytes } = this;
    const block = Math.floor(guestOffset / clusterBytes);
    const intoBlock = guestOffset - block * clusterBytes;
    const index = bat.geometry.blockIndex(block);
    const entry = bat.entry(index);
    const state = stateOf(entry);
    if (state === STATE.partlyPresent && this.hasParent) {
      return this.mapSectors(guestOffset, Math.min(length, clusterBytes - intoBlock), entry);
    }
    if (intoBlock + length > clusterBytes) {
      const step = state === STATE.present ? clusterBytes : 0;
      const wanted = Math.min(this.blocksFor(guestOffset, length), bat.storedEntries - index);
      let count = 1;
      while (count < wanted && bat.entry(index + count) === entry + count * step) count++;
      length = Math.min(length, count * clusterBytes - intoBlock);
    }
    if (state === STATE.present) return this.dataRun(entry, intoBlock, length);
    if (state === STATE.notPresent) return { kind: 'absent', length };
    // The spec allows zeros for undefined and unmapped blocks, but never the parent's data.
    if (state <= STATE.unmapped) return { kind: 'zero', length, keepsSpace: keepsSpace(entry) };
    throw corrupt(
      this.file,
      `the block for guest offset ${guestOffset} has the invalid state ${state}`,
    );
  }

  allocate(guestOffset: number, length: number): Allocation {
    const { clusterBytes } = this;
    const block = Math.floor(guestOffset / clusterBytes);
    const state = stateOf(this.entryOf(block));
    // A block that hides the parent with zeros becomes present as a whole, and mostly a hole.
    if (!this.hasParent || (state !== STATE.notPresent && state !== STATE.partlyPresent)) {
      return this.allocateBlocks(block, this.blocksFor(guestOffset, length));
    }
    if (state === STATE.notPresent) {
      const whole = wholeUnits(guestOffset, length, clusterBytes, this.size);
      if (whole.done) return this.allocateBlocks(block, this.blocksFor(guestOffset, whole.length));
      this.linkPartialBlock(block);
    }
    return this.allocateSectors(block, guestOffset, length);
  }

  publishTogether(publish: () => void): void {
    this.bat.grouped('batch', publish);
  }

  clear(guestOffset: number, length: number, mode: ZeroMode): Clearing {
    const { bat, clusterBytes } = this;
    // A fixed image keeps its blocks, so they are zeroed in place.
    if (bat.geometry.kind === 'fixed') return { done: false, length };
    const whole = wholeUnits(guestOffset, length, clusterBytes, this.size);
    if (!whole.done) return whole;
    const block = guestOffset / clusterBytes;
    const wanted = this.blocksFor(guestOffset, whole.length);
    const freed: number[] = [];
    let count = 0;
    for (; count < wanted; count++) {
      const entry = this.entryOf(block + count);
      if (stateOf(entry) <= STATE.unmapped) continue;
      if (mode === 'keep') break;
      freed.push(offsetOf(entry));
    }
    if (count === 0) return { done: false, length: Math.min(length, clusterBytes) };
    const space = this.space();
    bat.set(bat.geometry.blockIndex(block), count, () => STATE.zero);
    // If a hole outruns the entry, the block's sectors read as zeros or as they did: both will do.
    for (const hostOffset of freed) space.free(hostOffset, clusterBytes);
    return { done: true, length: Math.min(length, count * clusterBytes) };
  }

  startWriting(): void {
    const missing = missingPart(this.structure);
    if (missing) throw truncated(this.file, missing);
    this.bat.startWriting();
  }

  startChanging(): void {
    // Durable before any change, or a child could take a changed parent for its own.
    if (!this.context.keepId) this.renewId();
  }

  sync(): void {
    this.bat.journal.sync();
  }

  finishWriting(): void {
    if (this.foundSpace) this.releaseSpace();
    else this.bat.journal.close();
  }

  prepareResize(size: number): Resizing {
    const { bat } = this;
    growTables(bat, this.space(), size);
    this.size = size;
    return { commit: () => this.metadata().writeSize(bat.journal, size) };
  }

  renewId(): void {
    this.structure.headers.update({ dataWriteGuid: randomUUID() });
  }

  empty(): void {
    const { bat } = this;
    const { geometry } = bat;
    const chunks = new Set<number>();
    for (const { index } of bat.entriesSet()) chunks.add(geometry.chunkAt(index));
    // A chunk's blocks and its bitmap go in one log entry, so that neither outlives the other.
    for (const chunk of chunks) {
      const first = geometry.blockIndex(chunk * geometry.chunkBlocks);
      bat.set(first, geometry.chunkBlocks + 1, () => STATE.notPresent);
    }
    bat.reload();
    this.releaseSpace();
  }

  relink(parent: NewParent): void {
    const { file, bat } = this;
    const metadata = this.metadata();
    const locator = encodeLocator(file, parent, readLocator(file, metadata));
    bat.grouped('atomically', () => metadata.writeLocator(bat.journal, locator));
  }

  private entryOf(block: number): number {
    return this.bat.entry(this.bat.geometry.blockIndex(block));
  }

  /** How many blocks a range touches, as far as one call goes. */
  private blocksFor(guestOffset: number, length: number): number {
    const { clusterBytes } = this;
    return Math.min(
      Math.ceil(((guestOffset % clusterBytes) + length) / clusterBytes),
      this.bat.geometry.leftInChunk(Math.floor(guestOffset / clusterBytes)),
      MOST_ENTRIES_AT_ONCE,
    );
  }

  private dataRun(entry: number, intoBlock: number, wanted: number): Run {
    const { layout, journal } = this.bat;
    const hostOffset = offsetOf(entry) + intoBlock;
    const length = layout.usableData(hostOffset, wanted, intoBlock, this.clusterBytes);
    return { kind: 'data', length, file: journal.source, hostOffset, inPlace: true };
  }

  private mapSectors(guestOffset: number, length: number, entry: number): Run {
    const { bat, granuleBytes, clusterBytes } = this;
    const intoSector = guestOffset % granuleBytes;
    const { set, count } = bat.bitmaps.run(
      this.bitmapFor(Math.floor(guestOffset / clusterBytes)),
      bat.geometry.bitOf(guestOffset),
      Math.ceil((intoSector + length) / granuleBytes),
    );
    length = Math.min(length, count * granuleBytes - intoSector);
    return set
      ? this.dataRun(entry, guestOffset % clusterBytes, length)
      : { kind: 'absent', length };
  }

  private bitmapFor(block: number): number {
    const bitmapOffset = this.bat.bitmapOffset(this.bat.geometry.chunkOf(block));
    if (bitmapOffset !== undefined) return bitmapOffset;
    throw corrupt(this.file, `block ${block} is partly present, and has no sector bitmap`);
  }

  private allocateBlocks(block: number, count: number): Allocation {
    const { bat, clusterBytes } = this;
    const space = this.space();
    const taken = space.take(clusterBytes, count);
    const entryAt = (index: number): number =>
      taken.hostOffset + index * clusterBytes + STATE.present;
    return {
      ...taken,
      guestOffset: block * clusterBytes,
      file: this.file,
      publish: () => bat.set(bat.geometry.blockIndex(block), taken.length / clusterBytes, entryAt),
      abandon: () => space.free(taken.hostOffset, taken.length),
    };
  }

  /** Gives a block its space with every sector still absent, which the guest cannot see. */
  private linkPartialBlock(block: number): void {
    const { bat, clusterBytes } = this;
    const { geometry } = bat;
    const space = this.space();
    const chunk = geometry.chunkOf(block);
    if (bat.bitmapOffset(chunk) === undefined)
      bat.linkBitmap(chunk, space.takeZeroed(BITMAP_BYTES));
    const { hostOffset, zeroed } = space.take(clusterBytes);
    bat.grouped('atomically', () => {
      // The bits of a block that is not partly present may be anything.
      bat.clearBits(block);
      bat.set(geometry.blockIndex(block), 1, () => hostOffset + STATE.partlyPresent);
    });
    if (zeroed) this.cleanBlocks.add(block);
    else this.cleanBlocks.delete(block);
  }

  private allocateSectors(block: number, guestOffset: number, wanted: number): Allocation {
    const { bat, clusterBytes, granuleBytes } = this;
    // The absent sectors of a block were never checked by `map`; the walk for space checks all.
    this.space();
    const start = alignDown(guestOffset, granuleBytes);
    const end = Math.min(alignUp(guestOffset + wanted, granuleBytes), (block + 1) * clusterBytes);
    const bitmapOffset = this.bitmapFor(block);
    return {
      guestOffset: start,
      length: end - start,
      file: this.file,
      hostOffset: offsetOf(this.entryOf(block)) + (start % clusterBytes),
      zeroed: this.cleanBlocks.has(block),
      publish: () =>
        bat.bitmaps.fill(
          bitmapOffset,
          bat.geometry.bitOf(start),
          (end - start) / granuleBytes,
          true,
        ),
      abandon: () => this.cleanBlocks.delete(block),
    };
  }

  private space(): TailSpace {
    return (this.foundSpace ??= findSpace(this.bat));
  }

  private releaseSpace(): void {
    this.foundSpace = undefined;
    releaseSpace(this.bat);
  }

  /** Read anew, as an earlier change may have moved an item. */
  private metadata(): Metadata {
    this.sync();
    return new Metadata(this.file, this.structure.regions.metadata);
  }
}
