import { NotAtHand } from '../at-hand.js';
import { runAll } from '../errors.js';
import { ClearFilter, type Disk, type ZeroMode } from './disk.js';

/** How long a table entry may be held, and how long after the last write everything is flushed. */
const DELAY_MS = 5000;

/**
 * Finishes what nobody asks for. Held entries are written five seconds after the first of them.
 * The disk is flushed five seconds after its last write, as `sync` never reaches a FUSE file.
 * A timer does both; a loop that keeps timers from running calls `patience` and `tend` itself.
 */
export class WritePolicy extends ClearFilter {
  /** The first change that failed. A guest's cache has acknowledged it long before. */
  failure: unknown;
  /** A change or a flush has failed, so the image may lack something that was written. */
  hasFailed = false;
  private readonly restWork = new Set<() => void>();
  private lostInBarrier: { error: unknown } | undefined;
  private restAt = Infinity;
  private settleAt = Infinity;
  private flushAt = Infinity;
  private timer: NodeJS.Timeout | undefined;

  /** A failure that `onError` hears is met again, and thrown, by the next flush. */
  constructor(
    inner: Disk,
    private readonly onError: (error: unknown) => void,
  ) {
    super(inner);
  }

  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.inner.read(buffer, start, length, guestOffset);
    // Under copy-on-read, a read writes too.
    if (this.settleAt === Infinity && this.inner.holding) this.noteChange();
  }

  override write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void {
    try {
      this.inner.write(buffer, start, length, guestOffset, hold);
    } catch (error) {
      this.fail(error);
    } finally {
      this.noteChange();
    }
  }

  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    try {
      this.inner.zero(guestOffset, length, mode);
    } catch (error) {
      this.fail(error);
    } finally {
      this.noteChange();
    }
  }

  override settle(): void {
    try {
      this.inner.settle();
      this.reportBarrier();
    } catch (error) {
      this.fail(error);
    }
    this.settleAt = Infinity;
  }

  override flush(): void {
    this.flushInner();
    this.reportBarrier();
  }

  /**
   * A flush that a volume needs in the middle of a write. If it loses the entries that other
   * writes hold, the `settle` or `flush` that those wait for fails too.
   */
  barrier(): void {
    const { holding } = this.inner;
    try {
      this.flushInner();
    } catch (error) {
      if (holding && !this.inner.holding) this.lostInBarrier = { error };
      throw error;
    }
  }

  /** Runs `work` once: five seconds after the last write, or before the disk is closed. */
  whenAtRest(work: () => void): void {
    this.restWork.add(work);
  }

  override close(): void {
    runAll([
      () => this.rest(),
      () => {
        clearTimeout(this.timer);
        this.settleAt = this.flushAt = Infinity;
        this.inner.close();
      },
    ]);
  }

  /** The milliseconds until `tend` has work; Infinity when idle. */
  patience(): number {
    const due = Math.min(this.settleAt, this.flushAt, this.restAt);
    return due === Infinity ? due : Math.max(due - performance.now(), 0);
  }

  /** Does what is due. */
  tend(): void {
    if (this.patience() > 0) return;
    try {
      const now = performance.now();
      if (this.flushAt <= now) this.flush();
      else if (this.settleAt <= now) this.settle();
      if (this.restAt <= now) this.rest();
    } catch (error) {
      this.settleAt = this.flushAt = this.restAt = Infinity;
      // Entries that are still held, as on a full filesystem, get another try.
      if (this.inner.holding) this.noteChange();
      this.onError(error);
    }
  }

  private flushInner(): void {
    try {
      this.inner.flush();
    } catch (error) {
      this.hasFailed = true;
      throw error;
    }
    this.settleAt = this.flushAt = Infinity;
  }

  private reportBarrier(): void {
    const lost = this.lostInBarrier;
    this.lostInBarrier = undefined;
    if (lost) throw lost.error;
  }

  /** One volume's work may write to another beneath it, which then asks for its own again. */
  private rest(): void {
    const { restWork } = this;
    function* due(): Generator<() => void> {
      for (const work of restWork) if (restWork.delete(work)) yield work;
    }
    try {
      runAll(due());
    } finally {
      this.restAt = Infinity;
    }
  }

  private fail(error: unknown): never {
    if (error instanceof NotAtHand) throw error;
    this.hasFailed = true;
    this.failure ??= error;
    throw error;
  }

  private noteChange(): void {
    this.flushAt = performance.now() + DELAY_MS;
    if (this.restWork.size > 0) this.restAt = this.flushAt;
    this.settleAt = this.inner.holding ? Math.min(this.settleAt, this.flushAt) : Infinity;
    if (!this.timer) this.setTimer();
  }

  private setTimer(): void {
    const ring = (): void => {
      this.tend();
      this.timer = undefined;
      if (this.patience() < Infinity) this.setTimer();
    };
    this.timer = setTimeout(ring, Math.ceil(this.patience())).unref();
  }
}

/** What a request loop needs of all the disks that it serves. */
export type Pacing = Pick<WritePolicy, 'holding' | 'settle' | 'flush' | 'patience' | 'tend'>;

export function pacingOf(policies: readonly WritePolicy[]): Pacing {
  const [only, another] = policies;
  if (only && !another) return only;
  const each = (call: 'settle' | 'flush' | 'tend') => (): void =>
    runAll(policies.map((policy) => () => policy[call]()));
  return {
    get holding() {
      return policies.some(({ holding }) => holding);
    },
    settle: each('settle'),
    flush: each('flush'),
    tend: each('tend'),
    patience: () => Math.min(...policies.map((policy) => policy.patience())),
  };
}
