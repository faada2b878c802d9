import { ImgmountError } from '../errors.js';
import { KiB } from '../units.js';
import type { Driver } from './driver.js';

const CELL_BYTES = 64 * KiB;
/** Cells are looked up in groups, as a layer maps a long run about as fast as a short one. */
const GROUP_CELLS = 64;
const GROUP_BYTES = GROUP_CELLS * CELL_BYTES;
/** Groups that are this many apart share a slot, which makes 64 GiB fit at once. */
const SLOTS = 2 ** 14;
const MOST_SKIPPED = 0xff;

/**
 * Remembers, for each cell of a disk, how many of the nearest parents have nothing in it. So a read
 * through a deep chain asks one parent, not each. The parents must not change.
 */
export class Shortcuts {
  /** For each slot: one more than the number of its group, or 0 if it is unused. */
  private readonly groups = new Float64Array(SLOTS);
  private readonly counts = new Uint8Array(SLOTS * GROUP_CELLS);

  constructor(private readonly parents: readonly Driver[]) {}

  /** How many parents can be skipped at `guestOffset`. */
  skipAt(guestOffset: number): number {
    const group = Math.floor(guestOffset / GROUP_BYTES);
    const slot = group % SLOTS;
    const first = slot * GROUP_CELLS;
    if (this.groups[slot] !== group + 1) {
      this.groups[slot] = group + 1;
      this.countEmpty(
        group * GROUP_BYTES,
        this.counts.subarray(first, first + GROUP_CELLS).fill(0),
      );
    }
    return this.counts[
      first + Math.floor((guestOffset - group * GROUP_BYTES) / CELL_BYTES)
    ] as number;
  }

  /** For how much of a range just that many can be skipped. */
  reach(guestOffset: number, length: number, skipped: number): number {
    let end = (Math.floor(guestOffset / CELL_BYTES) + 1) * CELL_BYTES;
    while (end < guestOffset + length && this.skipAt(end) === skipped) end += CELL_BYTES;
    return Math.min(end - guestOffset, length);
  }

  private countEmpty(groupStart: number, counts: Uint8Array): void {
    const most = Math.min(this.parents.length - 1, MOST_SKIPPED);
    try {
      for (let depth = 0; depth < most && counts.includes(depth); depth++) {
        const parent = this.parents[depth] as Driver;
        // Where a parent has ended, it hides what lies beneath it, so it must be asked.
        const end = Math.min(GROUP_BYTES, parent.size - groupStart);
        for (let at = 0; at < end;) {
          const { kind, length } = parent.map(groupStart + at, end - at);
          const cellsEnd = kind === 'absent' ? Math.floor((at + length) / CELL_BYTES) : 0;
          for (let cell = Math.ceil(at / CELL_BYTES); cell < cellsEnd; cell++)
            if (counts[cell] === depth) counts[cell] = depth + 1;
          at += length;
        }
      }
    } catch (error) {
      // The counts so far are right, and the read that reaches the damage reports it.
      if (!(error instanceof ImgmountError)) throw error;
    }
  }
}
