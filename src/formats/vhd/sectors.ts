import { scanTable } from '../../disk/table-scan.js';
import { SECTOR } from '../../units.js';
import type { GuestRange } from '../contract/findings.js';
import type { Block, Blocks } from './blocks.js';
import { Placement } from './placement.js';

export interface SectorRun {
  /** `lost`: a tightly packed neighbour has taken the place of these sectors, or of their bits. */
  readonly state: 'present' | 'absent' | 'lost';
  readonly count: number;
}

/** Says which sectors a block holds: by its bitmap, unless the blocks are packed tightly. */
export class Sectors {
  private known: Placement | undefined;
  /** For blocks that share their bitmap, by host offset: whether it still is a bitmap. */
  private readonly verdicts = new Map<number, boolean>();
  /** The first sector of a block that the next one's bitmap can lie on. */
  private readonly tailStart: number;

  constructor(private readonly blocks: Blocks) {
    const { fields, bitmapBytes } = blocks.header;
    this.tailStart = (fields.blockSize - bitmapBytes) / SECTOR;
  }

  /** The state of sector `first` of a usable block, and how many share it: one to `most`. */
  run(hostOffset: number, first: number, most: number): SectorRun {
    const { blocks, placement, tailStart } = this;
    const tailOffset = hostOffset + blocks.header.fields.blockSize;
    const sharesBitmap = placement.sharesBitmap(hostOffset);
    const sharesTail =
      placement.sharesBitmap(tailOffset) || (sharesBitmap && tailOffset === blocks.footers.dataEnd);
    const isShared = sharesTail && first >= tailStart;
    if (sharesTail && !isShared) most = Math.min(most, tailStart - first);
    // A dynamic disk holds zeros under clear bits, so it can be read without them.
    if (sharesBitmap && !blocks.hasParent && !isShared) return { state: 'present', count: most };
    if (sharesBitmap && !this.hasBitmap(hostOffset)) return { state: 'lost', count: most };
    const { set, count } = blocks.bitmaps.run(hostOffset, first, most);
    // Even if the data came last, the writer may have set the next block's bits in it since.
    return { state: !set ? 'absent' : isShared ? 'lost' : 'present', count };
  }

  /** The parts of a usable block that a read fails on: lost sectors, and data past the file's end. */
  *unreadable({ index, hostOffset }: Block): Generator<GuestRange> {
    const { blocks } = this;
    const { bitmapBytes, fields } = blocks.header;
    const storedBytes = blocks.footers.dataEnd - hostOffset - bitmapBytes;
    const sectors = Math.floor((blocks.neededBytes(index) - bitmapBytes) / SECTOR);
    for (let sector = 0; sector < sectors;) {
      const { state, count } = this.run(hostOffset, sector, sectors - sector);
      const start = state === 'lost' ? sector * SECTOR : Math.max(sector * SECTOR, storedBytes);
      sector += count;
      const range = blocks.guestRange(index * fields.blockSize + start, sector * SECTOR - start);
      if (range && state !== 'absent') yield range;
    }
  }

  /** New blocks never overlap, so one look at the table serves for good. */
  private get placement(): Placement {
    return (this.known ??= new Placement(this.blocks));
  }

  /**
   * A shared bitmap is still one if it matches its block's data, or if the guest never wrote the
   * end of the block before. Only that block's own bitmap can tell that, and so on backwards.
   */
  private hasBitmap(hostOffset: number): boolean {
    const { blocks, verdicts, tailStart } = this;
    const { blockSize } = blocks.header.fields;
    const tailSectors = blockSize / SECTOR - tailStart;
    const dependent: number[] = [];
    let verdict = verdicts.get(hostOffset);
    for (let at = hostOffset; verdict === undefined; at -= blockSize) {
      dependent.push(at);
      if (!this.placement.sharesBitmap(at) || this.matchesData(at)) verdict = true;
      else {
        const tail = blocks.bitmaps.run(at - blockSize, tailStart, tailSectors);
        verdict = tail.set || tail.count < tailSectors ? false : verdicts.get(at - blockSize);
      }
    }
    for (const at of dependent) verdicts.set(at, verdict);
    return verdict;
  }

  /**
   * Whether every sector with data has its bit, and most bits have data. A child's bits decide over
   * all of its block, so there each one must.
   */
  private matchesData(hostOffset: number): boolean {
    const { file, bitmaps, header, footers, hasParent } = this.blocks;
    const dataOffset = hostOffset + header.bitmapBytes;
    if (dataOffset + this.tailStart * SECTOR > footers.dataEnd) return false;
    let filled = 0;
    for (const { start, bytes } of scanTable(file, dataOffset, this.tailStart * SECTOR)) {
      const count = bytes.length / SECTOR;
      const bits = bitmaps.run(hostOffset, start / SECTOR, count);
      if (!bits.set || bits.count < count) return false;
      filled += count;
    }
    let marked = 0;
    for (let sector = 0; sector < this.tailStart;) {
      const { set, count } = bitmaps.run(hostOffset, sector, this.tailStart - sector);
      if (set) marked += count;
      sector += count;
    }
    return filled > 0 && (hasParent ? filled === marked : filled > marked / 2);
  }
}
