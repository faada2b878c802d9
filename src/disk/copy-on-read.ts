import { causeOf, ImgmountError } from '../errors.js';
import { alignDown, alignUp, KiB, MiB } from '../units.js';
import { DiskFilter, type Allocated } from './disk.js';
import type { Engine } from './engine.js';
import { splitAtZeros } from './stretches.js';

const BOUNCE_BYTES = 2 * MiB;

/** Keeps in the top layer whatever is read from a parent. */
export class CopyOnRead extends DiskFilter {
  private readonly bounce = Buffer.allocUnsafeSlow(BOUNCE_BYTES);
  private readonly clusterBytes: number;
  /** While this is set, nothing is kept. */
  isPaused = false;
  private readonly failures = new Set<string>();

  constructor(
    private readonly engine: Engine,
    private readonly notice: (message: string) => void,
  ) {
    super(engine);
    // Blocks of many megabytes have bitmaps, or are filled by the engine when first written.
    this.clusterBytes = Math.min(Math.max(engine.top.clusterBytes, 4 * KiB), BOUNCE_BYTES);
  }

  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    const { clusterBytes, size } = this;
    try {
      const end = Math.min(alignUp(guestOffset + length, clusterBytes), size);
      for (let at = alignDown(guestOffset, clusterBytes); length > 0 && at < end && !this.isPaused;)
        at += this.engine.keepingContent(() => this.keepSome(at, end - at));
    } catch (error) {
      // The read itself may still succeed, as when only the top layer's filesystem is full.
      if (!(error instanceof ImgmountError)) throw error;
      if (!this.failures.has(error.errno))
        this.notice(`copy-on-read left data in the parent: ${causeOf(error)}`);
      this.failures.add(error.errno);
    }
    this.engine.read(buffer, start, length, guestOffset);
  }

  override allocated(guestOffset: number, length: number): Allocated {
    return this.engine.allocated(guestOffset, length);
  }

  private keepSome(guestOffset: number, length: number): number {
    const { engine, bounce, clusterBytes } = this;
    const lacking = engine.mapTop(guestOffset, length);
    if (lacking.kind !== 'absent' || !engine.hasParent) return lacking.length;
    const count = Math.min(lacking.length, BOUNCE_BYTES - (guestOffset % clusterBytes));
    engine.read(bounce, 0, count, guestOffset);
    for (const { offset, length, zeros } of splitAtZeros(
      bounce,
      count,
      guestOffset,
      clusterBytes,
    )) {
      // Held, like every copy: until its entry is written, the parent has the same bytes.
      if (zeros) engine.recordZeros(offset, length);
      else engine.write(bounce, offset - guestOffset, length, offset, true);
    }
    return count;
  }
}
