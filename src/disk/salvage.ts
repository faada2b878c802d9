import { hasCode } from '../errors.js';
import { alignDown, SECTOR } from '../units.js';
import { DiskFilter, type Allocated, type Disk } from './disk.js';
import { mergeRanges, type GuestRange } from './ranges.js';
import { firstIndex } from './sorted.js';

/** Past this many, the last range grows to hold the rest. */
const MOST_RANGES = 100_000;

/** Whether an error means that some bytes cannot be had, rather than that nothing can go on. */
export function isLoss(error: unknown): boolean {
  return hasCode(error, 'corrupt', 'truncated', 'not-found', 'io');
}

function works(attempt: () => unknown): boolean {
  try {
    attempt();
    return true;
  } catch (error) {
    if (!isLoss(error)) throw error;
    return false;
  }
}

/** Shows what cannot be read as absent, and so as zeros, and keeps a list of it. */
export class Salvage extends DiskFilter {
  private readonly found: GuestRange[] = [];
  private readonly edges: number[];
  private readonly sector = Buffer.alloc(SECTOR);

  /**
   * `suspected` are the ranges that a check has named. Inside a long loss, one sector in every
   * `strideBytes` is tried, so no readable stretch of that length is missed.
   */
  constructor(
    inner: Disk,
    suspected: readonly GuestRange[],
    private readonly strideBytes: number,
  ) {
    super(inner);
    this.edges = mergeRanges(suspected).flatMap(({ offset, length }) => [offset, offset + length]);
  }

  /** What was unreadable so far. */
  get lost(): GuestRange[] {
    return mergeRanges(this.found);
  }

  override allocated(guestOffset: number, length: number): Allocated {
    try {
      return this.inner.allocated(guestOffset, length);
    } catch (error) {
      if (!isLoss(error)) throw error;
      const lost = this.lose(guestOffset, length, (at) => this.inner.allocated(at, 1));
      return { length: lost, zeros: true, absent: true };
    }
  }

  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    for (const { offset, length: count } of this.readAround(buffer, start, length, guestOffset)) {
      const at = start + offset - guestOffset;
      buffer.fill(0, at, at + count);
    }
  }

  /** Reads what it can, and returns the ranges that it could not. */
  readAround(buffer: Buffer, start: number, length: number, guestOffset: number): GuestRange[] {
    const gaps: GuestRange[] = [];
    const readSector = (at: number): void =>
      this.inner.read(this.sector, 0, Math.min(SECTOR, this.size - at), at);
    for (let done = 0, count = length; done < length;) {
      const offset = guestOffset + done;
      if (works(() => this.inner.read(buffer, start + done, count, offset))) {
        done += count;
        count = Math.min(count * 2, length - done);
      } else if (count > SECTOR - (offset % SECTOR)) {
        count = Math.max(
          alignDown(offset + count / 2, SECTOR) - offset,
          SECTOR - (offset % SECTOR),
        );
      } else {
        gaps.push({ offset, length: this.lose(offset, length - done, readSector) });
        done += gaps.at(-1)?.length ?? 0;
        count = length - done;
      }
    }
    return gaps;
  }

  /** Finds and notes how far the loss at `guestOffset` goes, up to `length`. */
  private lose(guestOffset: number, length: number, probe: (at: number) => unknown): number {
    const { edges, found } = this;
    const edge = edges[firstIndex(edges.length, (index) => (edges[index] ?? 0) > guestOffset)];
    let end = Math.min(guestOffset + length, edge ?? Infinity);
    const lastSector = alignDown(end - 1, SECTOR);
    for (let bad = alignDown(guestOffset, SECTOR), step = SECTOR; bad < lastSector; step *= 2) {
      const next = Math.min(bad + (step = Math.min(step, this.strideBytes)), lastSector);
      if (works(() => probe(next))) {
        const between = (next - bad) / SECTOR - 1;
        const from = bad + SECTOR;
        end =
          from + firstIndex(between, (index) => works(() => probe(from + index * SECTOR))) * SECTOR;
        break;
      }
      bad = next;
    }
    const last = found.at(-1);
    if (last && (last.offset + last.length === guestOffset || found.length >= MOST_RANGES)) {
      const offset = Math.min(last.offset, guestOffset);
      found[found.length - 1] = {
        offset,
        length: Math.max(last.offset + last.length, end) - offset,
      };
    } else found.push({ offset: guestOffset, length: end - guestOffset });
    return end - guestOffset;
  }
}
