import { firstIndex } from '../../disk/sorted.js';
import { endOf, type Blocks } from './blocks.js';

const SHARES_BITMAP = 1;
const OVERLAPS = 2;
const IN_DOUBT = 4;

/**
 * How the blocks lie to each other. They are large and lie at any sector, so their sorted offsets
 * take far less than a bit for each sector would.
 *
 * One overlap is understood. A writer that forgets the bitmap when it counts a block's length, as
 * DOSBox-X once did, packs blocks "tightly": each one's last sector is the next one's bitmap.
 */
export class Placement {
  /** Of the usable blocks, in order. */
  readonly offsets: Float64Array;
  /** Whether any blocks are packed tightly. */
  isTight = false;
  private readonly flags: Uint8Array;

  constructor(private readonly blocks: Blocks) {
    const offsets: number[] = [];
    for (const block of blocks.listed()) if (blocks.isUsable(block)) offsets.push(block.hostOffset);
    this.offsets = Float64Array.from(offsets).sort();
    this.flags = new Uint8Array(offsets.length);
    this.findTightRuns();
    this.findOverlaps();
  }

  /** Whether a block starts here whose bitmap is also the end of the block before. */
  sharesBitmap(hostOffset: number): boolean {
    return this.isTight && this.has(hostOffset, SHARES_BITMAP);
  }

  overlaps(hostOffset: number): boolean {
    return this.has(hostOffset, OVERLAPS);
  }

  /** Whether it overlaps another in such a way that either entry may be the wrong one. */
  isInDoubt(hostOffset: number): boolean {
    return this.has(hostOffset, IN_DOUBT);
  }

  /** Whether unused space lies before a block, where it may really start. */
  followsGap(hostOffset: number): boolean {
    const { metadata, header } = this.blocks;
    const before = this.offsets[this.positionOf(hostOffset) - 1] ?? -Infinity;
    const ends = metadata.filter((range) => range.hostOffset < hostOffset).map(endOf);
    return Math.max(before + header.storedBlockBytes, ...ends) < hostOffset;
  }

  private findTightRuns(): void {
    const { offsets } = this;
    const { blockSize } = this.blocks.header.fields;
    for (let first = 0, last = 0; first < offsets.length; first = ++last) {
      while (this.at(last + 1) === this.at(last) + blockSize) last++;
      if (last === first || (last === first + 1 && this.mayBeOneWrongEntry(first, last))) continue;
      this.flags.fill(SHARES_BITMAP, first + 1, last + 1);
      this.isTight = true;
    }
  }

  /** An entry that is off by a sector also makes a tight pair, but leaves a gap on its other side. */
  private mayBeOneWrongEntry(first: number, last: number): boolean {
    const { header, footers } = this.blocks;
    const next = Math.min(this.at(last + 1), footers.dataEnd);
    const room = next - this.at(last) - header.storedBlockBytes;
    const reachesFooter = room === -header.bitmapBytes && next === footers.dataEnd;
    return !reachesFooter && (room > 0 || this.followsGap(this.at(first)));
  }

  private findOverlaps(): void {
    const { blocks, flags } = this;
    const { storedBlockBytes, fields } = blocks.header;
    // The disk may end inside its last block, and no reader looks at the rest of that.
    const lastIndex = Math.max(
      Math.ceil(blocks.footers.fields.currentSize / fields.blockSize) - 1,
      0,
    );
    const lastOffset = blocks.at(lastIndex)?.hostOffset;
    for (let position = 1; position < flags.length; position++) {
      const before = this.at(position - 1);
      const distance = this.at(position) - before;
      if (distance >= storedBlockBytes) continue;
      const isUnderstood =
        ((flags[position] ?? 0) & SHARES_BITMAP) !== 0 ||
        (before === lastOffset && distance >= blocks.neededBytes(lastIndex));
      const found = isUnderstood ? OVERLAPS : OVERLAPS | IN_DOUBT;
      for (const each of [position - 1, position]) flags[each] = (flags[each] ?? 0) | found;
    }
  }

  private has(hostOffset: number, flag: number): boolean {
    const position = this.positionOf(hostOffset);
    return this.at(position) === hostOffset && ((this.flags[position] ?? 0) & flag) !== 0;
  }

  private positionOf(hostOffset: number): number {
    return firstIndex(this.offsets.length, (position) => this.at(position) >= hostOffset);
  }

  private at(position: number): number {
    return this.offsets[position] ?? Infinity;
  }
}
