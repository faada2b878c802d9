import type { Allocation } from '../../disk/driver.js';
import { TailSpace, type Space } from '../../disk/tail-space.js';
import { alignDown } from '../../units.js';
import type { BlockMap } from './block-map.js';

/** Hands out the slots of a block map: first those that a crash has leaked, then new ones. */
export class BlockSpace {
  private tail: TailSpace | undefined;
  private hasFreed = false;

  constructor(private readonly blocks: BlockMap) {}

  /** As `Driver.allocate`. */
  allocate(guestOffset: number, length: number): Allocation {
    const { blocks } = this;
    const { blockBytes, slotBytes } = blocks.geometry;
    const taken = this.take(slotBytes > blockBytes ? 1 : blocks.blocksFor(guestOffset, length));
    const tail = this.reclaim();
    const count = taken.length / slotBytes;
    return {
      guestOffset: alignDown(guestOffset, blockBytes),
      length: count * blockBytes,
      file: blocks.file,
      hostOffset: taken.hostOffset + slotBytes - blockBytes,
      zeroed: taken.zeroed,
      publish: () => blocks.link(Math.floor(guestOffset / blockBytes), count, taken.hostOffset),
      abandon: () => this.free(tail, taken.hostOffset, taken.length),
    };
  }

  /** Between one and `count` neighbouring slots, which no waiting allocation has. */
  take(count = 1): Space {
    const tail = this.reclaim();
    // Freed slots wait for a barrier, and a VDI that is nearly full has no others.
    if (this.hasFreed) this.blocks.file.sync();
    this.hasFreed = false;
    return tail.take(this.blocks.geometry.slotBytes, count);
  }

  /** Cuts a leaked tail off and takes the other unused slots back. Only the first call works. */
  reclaim(): TailSpace {
    if (this.tail) return this.tail;
    const { blocks } = this;
    const { census, end } = blocks.surveyOrRefuse();
    blocks.setEnd(end);
    const tail = new TailSpace(blocks.file, {
      findEnd: () => end,
      limit: blocks.limit,
      resize: (newEnd) => blocks.setEnd(newEnd),
    });
    for (const gap of census.unclaimed(end)) this.free(tail, gap.hostOffset, gap.length);
    return (this.tail = tail);
  }

  /** Gives the reserved slots back. Everything else must be durable, and nothing unpublished. */
  finish(): void {
    this.tail?.finish();
    this.tail = undefined;
  }

  private free(tail: TailSpace, hostOffset: number, length: number): void {
    this.hasFreed = true;
    tail.free(hostOffset, length);
  }
}
