import { ImgmountError } from '../errors.js';
import { KiB } from '../units.js';
import type { Driver } from './driver.js';

const CELL_BYTES = 64 * KiB;
/** Cells that are this many apart share a slot, which makes 64 GiB fit at once. */
const SLOTS = 2 ** 20;
const MOST_SKIPPED = 0xff;

/**
 * Remembers, for each cell of a disk, how many of the nearest parents have nothing in it. So a read
 * through a deep chain asks one parent, not each. The parents must not change.
 */
export class Shortcuts {
  /** For each slot: one more than the cell's number divided by `SLOTS`, or 0 if it is unused. */
  private readonly tags = new Uint32Array(SLOTS);
  private readonly counts = new Uint8Array(SLOTS);

  constructor(private readonly parents: readonly Driver[]) {}

  /** How many parents can be skipped at `guestOffset`. */
  skipAt(guestOffset: number): number {
    const cell = Math.floor(guestOffset / CELL_BYTES);
    const slot = cell % SLOTS;
    const tag = Math.floor(cell / SLOTS) + 1;
    if (this.tags[slot] !== tag) {
      this.counts[slot] = this.countEmpty(cell * CELL_BYTES);
      this.tags[slot] = tag;
    }
    return this.counts[slot] as number;
  }

  /** For how much of a range that many can be skipped. */
  reach(guestOffset: number, length: number, skipped: number): number {
    let end = (Math.floor(guestOffset / CELL_BYTES) + 1) * CELL_BYTES;
    while (end < guestOffset + length && this.skipAt(end) >= skipped) end += CELL_BYTES;
    return Math.min(end - guestOffset, length);
  }

  private countEmpty(guestOffset: number): number {
    const most = Math.min(this.parents.length - 1, MOST_SKIPPED);
    let count = 0;
    try {
      for (; count < most; count++) {
        const parent = this.parents[count] as Driver;
        // A parent that ends here hides what lies beneath it, so it must be asked.
        if (guestOffset + CELL_BYTES > parent.size) break;
        const { kind, length } = parent.map(guestOffset, CELL_BYTES);
        if (kind !== 'absent' || length < CELL_BYTES) break;
      }
    } catch (error) {
      // The read that reaches the damage reports it.
      if (!(error instanceof ImgmountError)) throw error;
    }
    return count;
  }
}
