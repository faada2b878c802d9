import { NotAtHand } from '../at-hand.js';
import { fileError, hasCode } from '../errors.js';
import { MiB } from '../units.js';
import { ClusterCache } from './cluster-cache.js';
import type { Allocated, Disk, HostRange } from './disk.js';
import { readsAsZeros, type Driver, type Run } from './driver.js';
import { HeldAllocations } from './held-allocations.js';
import { ReadAhead } from './read-ahead.js';
import { Shortcuts } from './shortcuts.js';

/** A stretch of a chain with one source. `absent` means that no layer has it. */
export interface Extent {
  readonly run: Run;
  /** The layer that it comes from; 0 is the top. */
  readonly depth: number;
}

interface Link {
  readonly driver: Driver;
  /** The last range found absent, so that a walk over its parents does not scan it again. */
  absentStart: number;
  absentEnd: number;
}

export interface ChainOptions {
  /** Other threads may be started, to expand compressed clusters ahead. */
  readonly helperThreads?: boolean;
  /** Nothing writes to the parents while this is open. */
  readonly parentsAreStable?: boolean;
  /** A disk of any kind beneath the last parent. It is only read, and shows in place of zeros. */
  readonly floor?: Disk;
}

const LEAST_PARENTS_TO_SKIP = 3;
/** A walk over a whole disk is better served by the long runs of each layer. */
const LONGEST_SHORTCUT = MiB;

/** Reads through a layer and its parents. */
export class Chain {
  readonly held: HeldAllocations;
  readonly ahead: ReadAhead | undefined;
  private readonly clusters = new ClusterCache();
  private readonly links: Link[];
  private readonly floor: Disk | undefined;
  private readonly shortcuts: Shortcuts | undefined;
  /** What `locate` or `allocated` last mapped, which the next call is likely to want again. */
  private recent: Extent | undefined;
  private recentOffset = 0;

  constructor(
    readonly top: Driver,
    parents: readonly Driver[],
    { helperThreads, parentsAreStable, floor }: ChainOptions = {},
  ) {
    this.floor = floor;
    if (parentsAreStable && parents.length >= LEAST_PARENTS_TO_SKIP)
      this.shortcuts = new Shortcuts(parents);
    this.held = new HeldAllocations(top);
    if (helperThreads) {
      this.ahead = new ReadAhead((offset, length) =>
        offset < top.size
          ? this.extent(offset, Math.min(length, top.size - offset)).run
          : undefined,
      );
    }
    this.links = [top, ...parents].map((driver) => ({ driver, absentStart: 0, absentEnd: 0 }));
  }

  /** The top layer's run, with the allocations that it has not published yet. */
  mapTop(guestOffset: number, length: number): Run {
    const held = this.held.count > 0 ? this.held.next(guestOffset) : undefined;
    if (!held) return this.top.map(guestOffset, length);
    const into = guestOffset - held.guestOffset;
    if (into < 0) return this.top.map(guestOffset, Math.min(length, -into));
    return {
      kind: 'data',
      length: Math.min(length, held.length - into),
      file: held.file,
      hostOffset: held.hostOffset + into,
      inPlace: true,
    };
  }

  /** Call whenever the top layer's map changes. */
  topChanged(): void {
    (this.links[0] as Link).absentEnd = 0;
    this.recent = undefined;
  }

  extent(guestOffset: number, length: number): Extent {
    const { links } = this;
    let depth = 0;
    for (; depth < links.length; depth++) {
      if (depth === 1 && this.shortcuts && length <= LONGEST_SHORTCUT) {
        const skipped = this.shortcuts.skipAt(guestOffset);
        length = this.shortcuts.reach(guestOffset, length, skipped);
        depth += skipped;
      }
      const link = links[depth] as Link;
      if (guestOffset >= link.absentStart && guestOffset < link.absentEnd) {
        length = Math.min(length, link.absentEnd - guestOffset);
        continue;
      }
      // A shorter parent reads as zeros past its end, whatever lies beneath it.
      const remaining = link.driver.size - guestOffset;
      if (remaining <= 0) break;
      const run =
        depth === 0
          ? this.mapTop(guestOffset, length)
          : link.driver.map(guestOffset, Math.min(length, remaining));
      if (run.kind !== 'absent') return { run, depth };
      length = run.length;
      link.absentStart = guestOffset;
      link.absentEnd = guestOffset + length;
    }
    return { run: { kind: 'absent', length }, depth: Math.max(depth - 1, 0) };
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    let miss: NotAtHand | undefined;
    for (let done = 0; done < length;) {
      const { run } = this.recall(guestOffset + done, length - done);
      try {
        this.readRun(run, buffer, start + done, guestOffset + done);
      } catch (error) {
        // Going on starts the fetches for the other runs too, so that they are under way together.
        if (!(error instanceof NotAtHand)) throw error;
        miss = error;
      }
      done += run.length;
    }
    if (miss) throw miss;
  }

  locate(guestOffset: number, length: number): HostRange | undefined {
    const extent = this.recall(guestOffset, length);
    const { run } = extent;
    if (run.length === length) {
      if (run.kind === 'data') return run;
      if (run.kind === 'absent' && this.onFloor(guestOffset, length) === length)
        return this.floor?.locate(guestOffset, length);
    }
    this.remember(guestOffset, extent);
    return undefined;
  }

  allocated(guestOffset: number, length: number): Allocated {
    const extent = this.recall(guestOffset, length);
    // A long run may have many holes, and is mapped once for all of them.
    this.remember(guestOffset, extent);
    return this.allocatedIn(guestOffset, extent);
  }

  /** `allocated` for use in the middle of a change, when nothing may be remembered. */
  allocatedNow(guestOffset: number, length: number): Allocated {
    return this.allocatedIn(guestOffset, this.extent(guestOffset, length));
  }

  /** What a damaged layer cannot map counts as data here: it can be overwritten. */
  stretch(guestOffset: number, length: number): Allocated {
    try {
      return this.allocatedNow(guestOffset, length);
    } catch (error) {
      if (!hasCode(error, 'corrupt', 'truncated')) throw error;
      return { zeros: false, length };
    }
  }

  /** How many bytes at the start of a range are known to be zeros without reading them. */
  zeroPrefix(guestOffset: number, length: number): number {
    let done = 0;
    while (done < length) {
      const stretch = this.stretch(guestOffset + done, length - done);
      if (!stretch.zeros) break;
      done += stretch.length;
    }
    return done;
  }

  private readRun(run: Run, buffer: Buffer, at: number, guestOffset: number): void {
    switch (run.kind) {
      case 'data':
        run.file.read(buffer, at, run.length, run.hostOffset);
        break;
      case 'compressed': {
        const { cluster, offsetInCluster: from } = run;
        const ready = this.ahead?.contentOf(cluster, guestOffset, run.length);
        if (ready) buffer.set(ready.subarray(from, from + run.length), at);
        else this.clusters.copy(cluster, from, buffer, at, run.length);
        break;
      }
      case 'zero':
        buffer.fill(0, at, at + run.length);
        break;
      case 'absent': {
        const count = this.onFloor(guestOffset, run.length);
        if (count > 0) this.floor?.read(buffer, at, count, guestOffset);
        buffer.fill(0, at + count, at + run.length);
      }
    }
  }

  private allocatedIn(guestOffset: number, { run }: Extent): Allocated {
    const count = run.kind === 'absent' ? this.onFloor(guestOffset, run.length) : 0;
    return count > 0 && this.floor ? this.floor.allocated(guestOffset, count) : allocatedOf(run);
  }

  /** How much of a range the floor has. */
  private onFloor(guestOffset: number, length: number): number {
    return this.floor ? Math.max(Math.min(length, this.floor.size - guestOffset), 0) : 0;
  }

  private remember(guestOffset: number, extent: Extent): void {
    this.recent = extent;
    this.recentOffset = guestOffset;
  }

  private recall(guestOffset: number, length: number): Extent {
    const { recent } = this;
    const into = guestOffset - this.recentOffset;
    if (!recent || into < 0 || into >= recent.run.length) return this.extent(guestOffset, length);
    this.recent = undefined;
    const { run, depth } = recent;
    if (into === 0 && run.length <= length) return recent;
    if (run.kind !== 'data') return this.extent(guestOffset, length);
    return {
      run: {
        ...run,
        hostOffset: run.hostOffset + into,
        length: Math.min(run.length - into, length),
      },
      depth,
    };
  }
}

/** A hole in the host file counts as zeros. */
export function allocatedOf(run: Run): Allocated {
  if (run.kind !== 'data')
    return { zeros: readsAsZeros(run), length: run.length, absent: run.kind === 'absent' };
  const { hole, length } = run.file.holeAt(run.hostOffset, run.length);
  return { zeros: hole, length };
}

export function checkRange(name: string, size: number, guestOffset: number, length: number): void {
  const valid = Number.isInteger(guestOffset) && Number.isInteger(length);
  if (valid && guestOffset >= 0 && length >= 0 && guestOffset + length <= size) return;
  throw fileError(
    'out-of-range',
    name,
    `${length} bytes at offset ${guestOffset} do not lie inside the disk of ${size} bytes.`,
  );
}
