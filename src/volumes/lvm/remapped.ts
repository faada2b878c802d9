import { endianness } from 'node:os';
import type { Disk } from '../../disk/disk.js';
import { firstIndex } from '../../disk/sorted.js';
import { MappedDisk, type Place } from '../shared/mapped-disk.js';
import type { Layers } from './layers.js';
import { damaged } from './problems.js';

// An entry is one 64-bit word, so that the native sort can order millions: the origin's block,
// and below it the entry's own number.
const NUMBER_BITS = 24;
const MOST_ORIGIN_BLOCKS = 2 ** (64 - NUMBER_BITS);
const BLOCKS_IN_LOW_HALF = 2 ** (32 - NUMBER_BITS);
const LOW = endianness() === 'LE' ? 0 : 1;
const HIGH = 1 - LOW;

/** Collects which blocks of an origin lie in a store, and where. The caller limits how many. */
export class Remapping {
  private halves = new Uint32Array(1024);
  private storeBlocks = new Float64Array(512);
  private count = 0;

  constructor(
    private readonly layers: Layers,
    private readonly store: Disk,
    private readonly blockBytes: number,
  ) {}

  add(originBlock: number, storeBlock: number): void {
    if ((storeBlock + 1) * this.blockBytes > this.store.size)
      throw damaged('its table names a block past the end of its store');
    if (originBlock >= MOST_ORIGIN_BLOCKS)
      throw damaged(`its table names a block past the limit of ${MOST_ORIGIN_BLOCKS}`);
    if (this.count === this.storeBlocks.length) this.grow();
    const number = this.count++;
    this.halves[2 * number + HIGH] = Math.floor(originBlock / BLOCKS_IN_LOW_HALF);
    this.halves[2 * number + LOW] = (originBlock % BLOCKS_IN_LOW_HALF) * 2 ** NUMBER_BITS + number;
    this.storeBlocks[number] = storeBlock;
  }

  /** `choose` picks between two blocks of the store that stand for the same one of the origin. */
  over(
    origin: Disk,
    size: number,
    choose: (earlier: number, later: number) => number,
    leastSectorBytes?: number,
  ): Disk {
    const { halves, storeBlocks, store, blockBytes } = this;
    new BigUint64Array(halves.buffer, 0, this.count).sort();
    const keys = new Float64Array(this.count);
    const targets = new Float64Array(this.count);
    let count = 0;
    for (let at = 0; at < 2 * this.count; at += 2) {
      const low = halves[at + LOW] as number;
      const key = (halves[at + HIGH] as number) * BLOCKS_IN_LOW_HALF + (low >>> NUMBER_BITS);
      const target = storeBlocks[low % 2 ** NUMBER_BITS] as number;
      if (count > 0 && key === keys[count - 1]) {
        targets[count - 1] = choose(targets[count - 1] as number, target);
      } else {
        keys[count] = key;
        targets[count++] = target;
      }
    }
    const table = { blockBytes, keys: keys.subarray(0, count), targets };
    return new RemappedDisk(this.layers.name, size, origin, store, table, leastSectorBytes);
  }

  private grow(): void {
    const { halves, storeBlocks } = this;
    (this.halves = new Uint32Array(2 * halves.length)).set(halves);
    (this.storeBlocks = new Float64Array(2 * storeBlocks.length)).set(storeBlocks);
  }
}

interface Table {
  readonly blockBytes: number;
  /** Blocks of the origin in ascending order, and for each its block in the store. */
  readonly keys: Float64Array;
  readonly targets: Float64Array;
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
    const index = firstIndex(keys.length, (at) => (keys[at] as number) >= block);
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
