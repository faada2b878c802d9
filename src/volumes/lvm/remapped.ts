import type { Disk } from '../../disk/disk.js';
import { firstIndex } from '../../disk/sorted.js';
import { MappedDisk, type Place } from '../shared/mapped-disk.js';
import type { Layers } from './layers.js';
import { damaged } from './problems.js';

/** Collects which blocks of an origin lie in a store, and where. */
export class Remapping {
  private pairs = new Float64Array(1024);
  private count = 0;

  constructor(
    private readonly layers: Layers,
    private readonly store: Disk,
    private readonly blockBytes: number,
  ) {}

  add(originBlock: number, storeBlock: number): void {
    if ((storeBlock + 1) * this.blockBytes > this.store.size)
      throw damaged('its table names a block past the end of its store');
    if (2 * this.count === this.pairs.length) {
      const larger = new Float64Array(2 * this.pairs.length);
      larger.set(this.pairs);
      this.pairs = larger;
    }
    this.pairs[2 * this.count] = originBlock;
    this.pairs[2 * this.count++ + 1] = storeBlock;
  }

  /** `choose` picks between two blocks of the store that stand for the same one of the origin. */
  over(
    origin: Disk,
    size: number,
    choose: (earlier: number, later: number) => number,
    leastSectorBytes?: number,
  ): Disk {
    const { pairs, store, blockBytes } = this;
    const keys = new Float64Array(this.count).map((_, at) => pairs[2 * at] as number).sort();
    let count = 0;
    for (const key of keys) if (count === 0 || key !== keys[count - 1]) keys[count++] = key;
    const targets = new Float64Array(count).fill(-1);
    const table = { blockBytes, keys: keys.subarray(0, count), targets };
    for (let at = 0; at < this.count; at++) {
      const index = indexFrom(table.keys, pairs[2 * at] as number);
      const earlier = targets[index] as number;
      const later = pairs[2 * at + 1] as number;
      targets[index] = earlier < 0 ? later : choose(earlier, later);
    }
    return new RemappedDisk(this.layers.name, size, origin, store, table, leastSectorBytes);
  }
}

interface Table {
  readonly blockBytes: number;
  /** Blocks of the origin in ascending order, and for each its block in the store. */
  readonly keys: Float64Array;
  readonly targets: Float64Array;
}

function indexFrom(keys: Float64Array, block: number): number {
  return firstIndex(keys.length, (index) => (keys[index] as number) >= block);
}

/** An origin of which some blocks lie in a store: a snapshot, or a cached volume. */
class RemappedDisk extends MappedDisk {
  constructor(
    name: string,
    size: number,
    private readonly origin: Disk,
    private readonly store: Disk,
    private readonly table: Table,
    leastSectorBytes: number | undefined,
  ) {
    super(name, size, [origin, store], leastSectorBytes);
  }

  override get writable(): boolean {
    return false;
  }

  protected map(guestOffset: number, length: number): Place {
    const { blockBytes, keys, targets } = this.table;
    const into = guestOffset % blockBytes;
    const block = (guestOffset - into) / blockBytes;
    const index = indexFrom(keys, block);
    const next = keys[index] ?? Infinity;
    if (next > block)
      return this.place(
        this.origin,
        guestOffset,
        Math.min(length, next * blockBytes - guestOffset),
      );
    const target = targets[index] as number;
    const most = Math.min(Math.ceil((into + length) / blockBytes), LONGEST_RUN);
    let run = 1;
    while (run < most && keys[index + run] === block + run && targets[index + run] === target + run)
      run++;
    const count = Math.min(length, run * blockBytes - into);
    return this.place(this.store, target * blockBytes + into, count);
  }
}

/** In blocks. A caller may use only the start of a run, and then ask again. */
const LONGEST_RUN = 1024;
