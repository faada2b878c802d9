import { fileError, hasCode, ImgmountError, withRemedies } from '../errors.js';
import { alignDown, alignUp, KiB } from '../units.js';
import { isAllZeros } from '../zeros.js';
import { AllocatingWriter, type Payload } from './allocating-write.js';
import { Chain, checkRange, type ChainOptions, type Extent } from './chain.js';
import type { Allocated, Disk, HostRange, ZeroMode } from './disk.js';
import type { Clearing, Driver, Run } from './driver.js';

export interface EngineOptions extends ChainOptions {
  /** For messages. */
  readonly name: string;
  readonly writable: boolean;
  /** Every write holds its entries until the next `settle` or `flush`. */
  readonly writeback?: boolean;
  readonly sectorBytes?: number;
  /** Flushes every file of the chain, in which a killed daemon may have left unflushed writes. */
  readonly flushInherited?: () => void;
}

/** Bounds the memory of held allocations, and the pause that publishing them makes. */
const MOST_HELD = 8192;
/** Zeros shorter than a host page save nothing when they are left out. */
const LEAST_ZERO_RUN = 4 * KiB;

/** The `Disk` of a chain of layers, for every format. Only the top layer is ever written. */
export class Engine implements Disk {
  readonly writable: boolean;
  readonly sectorBytes: number | undefined;
  readonly hasParent: boolean;
  private readonly chain: Chain;
  private readonly writer: AllocatingWriter;
  private started = false;
  private inheritedIsFlushed = false;
  private changing = false;
  /** The write in progress leaves the guest's bytes as they are. */
  private keepsContent = false;
  /** Why writing has stopped for good: a failed barrier, or a damaged table. */
  private stopped: ImgmountError | undefined;

  constructor(
    readonly top: Driver,
    parents: readonly Driver[],
    private readonly options: EngineOptions,
  ) {
    this.writable = options.writable;
    this.sectorBytes = options.sectorBytes;
    this.hasParent = parents.length > 0;
    this.chain = new Chain(top, parents, options);
    this.writer = new AllocatingWriter(this.chain);
  }

  get size(): number {
    return this.top.size;
  }

  get holding(): boolean {
    return this.chain.held.count > 0;
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    checkRange(this.options.name, this.size, guestOffset, length);
    this.chain.read(buffer, start, length, guestOffset);
  }

  allocated(guestOffset: number, length: number): Allocated {
    checkRange(this.options.name, this.size, guestOffset, length);
    return this.chain.allocated(guestOffset, length);
  }

  locate(guestOffset: number, length: number): HostRange | undefined {
    checkRange(this.options.name, this.size, guestOffset, length);
    return this.chain.locate(guestOffset, length);
  }

  /** Which layer has the bytes at `guestOffset`, and how, for between 1 and `length` of them. */
  extent(guestOffset: number, length: number): Extent {
    checkRange(this.options.name, this.size, guestOffset, length);
    return this.chain.extent(guestOffset, length);
  }

  /** What the top layer alone has at `guestOffset`. */
  mapTop(guestOffset: number, length: number): Run {
    return this.chain.mapTop(guestOffset, length);
  }

  write(buffer: Buffer, start: number, length: number, guestOffset: number, hold = false): void {
    this.checkWrite(guestOffset, length);
    const settleNow = !hold && !this.options.writeback;
    try {
      for (let done = 0; done < length;) {
        done += this.writeSome(buffer, start + done, length - done, guestOffset + done);
      }
    } catch (error) {
      this.fail(error, settleNow);
    }
    if (settleNow && this.holding) this.settle();
  }

  zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.checkWrite(guestOffset, length);
    try {
      for (let done = 0; done < length;) {
        done += this.zeroSome(guestOffset + done, length - done, mode);
      }
    } catch (error) {
      this.fail(error, !this.options.writeback);
    }
    if (!this.options.writeback) this.settle();
  }

  /** Runs writes that only copy, into the top layer, what the guest sees already. */
  keepingContent<Result>(writes: () => Result): Result {
    this.keepsContent = true;
    try {
      return writes();
    } finally {
      this.keepsContent = false;
    }
  }

  /** Notes in the top layer, where its entries can, that a range which reads as zeros does. */
  recordZeros(guestOffset: number, length: number): void {
    this.checkWrite(guestOffset, length);
    this.guarded(() => {
      for (let done = 0; done < length && this.top.clear;) {
        done += this.clear(guestOffset + done, length - done, 'punch').length;
      }
    });
  }

  settle(): void {
    if (!this.holding) return;
    try {
      if (this.stopped?.code === 'sync-failed') throw this.stopped;
      this.guarded(() => this.chain.held.publishAll());
    } catch (error) {
      // In writeback mode these writes were acknowledged, so they stay for the next attempt.
      if (!this.options.writeback) {
        for (const allocation of this.chain.held.takeAll()) this.writer.giveUp(allocation);
      }
      throw error;
    } finally {
      this.chain.topChanged();
    }
  }

  flush(): void {
    if (this.stopped?.code === 'sync-failed') throw this.stopped;
    this.settle();
    if (this.started) this.guarded(() => this.top.sync());
    if (!this.inheritedIsFlushed) this.guarded(() => this.options.flushInherited?.());
    this.inheritedIsFlushed = true;
  }

  /** Runs a change of the top layer's own structure, between two flushes. */
  restructure<Result>(change: () => Result): Result {
    this.checkWrite(0, 0);
    this.guarded(() => this.start());
    this.flush();
    try {
      const result = this.guarded(change);
      this.flush();
      return result;
    } finally {
      this.chain.topChanged();
    }
  }

  close(): void {
    this.chain.ahead?.stop();
    if (this.writable) this.flush();
    if (!this.started || this.stopped) return;
    this.started = this.changing = false;
    this.top.finishWriting?.();
    this.top.sync();
  }

  private writeSome(buffer: Buffer, start: number, length: number, guestOffset: number): number {
    const run = this.onTop(() => this.chain.mapTop(guestOffset, length));
    const inPlace = run.kind === 'data' && run.inPlace;
    if (inPlace && this.changing) {
      run.file.write(buffer, start, run.length, run.hostOffset);
      return run.length;
    }
    const stretch = inPlace
      ? { needless: false, length }
      : this.leadingStretch(buffer, start, run.length, guestOffset);
    if (stretch.needless) return stretch.length;
    // Starting may repair tables, so the range is mapped again afterwards.
    if (this.start()) return 0;
    // Copying into the top layer, which has these bytes already.
    if (inPlace) return run.length;
    return this.allocate({ buffer, start, length, guestOffset }, stretch.length);
  }

  /** Splits a write where it changes between zeros over known zeros and everything else. */
  private leadingStretch(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
  ): { needless: boolean; length: number } {
    const pieceBytes = Math.max(this.top.granuleBytes, LEAST_ZERO_RUN);
    let needless: boolean | undefined;
    let done = 0;
    while (done < length) {
      const at = guestOffset + done;
      const count = Math.min(length - done, pieceBytes - (at % pieceBytes));
      const isNeedless =
        isAllZeros(buffer, start + done, count) && this.chain.zeroPrefix(at, count) === count;
      if (isNeedless !== (needless ??= isNeedless)) break;
      done += count;
    }
    return { needless: needless ?? false, length: done };
  }

  private allocate(payload: Payload, length: number): number {
    if (this.chain.held.count >= MOST_HELD) this.chain.held.publishAll();
    const allocation = this.onTop(() => this.top.allocate(payload.guestOffset, length));
    return this.writer.write(allocation, payload);
  }

  private zeroSome(guestOffset: number, length: number, mode: ZeroMode): number {
    const run = this.onTop(() => this.chain.mapTop(guestOffset, length));
    if ((run.kind === 'zero' || run.kind === 'absent') && !(run.keepsSpace && mode === 'punch')) {
      const zeros = this.chain.zeroPrefix(guestOffset, run.length);
      // Stopping at a granule's start lets an entry do the work where the parent's data begins.
      const granuleStart = alignDown(guestOffset + zeros, this.top.granuleBytes);
      const skipped = zeros === run.length ? zeros : granuleStart - guestOffset;
      if (skipped > 0) return skipped;
    }
    const clearing = this.clear(guestOffset, length, mode);
    for (let done = 0; !clearing.done && done < clearing.length;) {
      done += this.zeroByHand(guestOffset + done, clearing.length - done, mode);
    }
    return clearing.length;
  }

  private clear(guestOffset: number, length: number, mode: ZeroMode): Clearing {
    this.start();
    const { top, chain } = this;
    if (!top.clear) return { done: false, length };
    const held = chain.held.next(alignDown(guestOffset, top.clusterBytes));
    if (held && held.guestOffset < alignUp(guestOffset + length, top.clusterBytes)) {
      chain.held.publishAll();
    }
    chain.topChanged();
    return this.onTop(() => top.clear?.(guestOffset, length, mode) ?? { done: false, length });
  }

  private zeroByHand(guestOffset: number, length: number, mode: ZeroMode): number {
    const run = this.onTop(() => this.chain.mapTop(guestOffset, length));
    if (run.kind === 'data' && run.inPlace) {
      run.file.zero(run.hostOffset, run.length, mode);
      return run.length;
    }
    const stretch = this.chain.stretch(guestOffset, run.length);
    if (stretch.zeros) return stretch.length;
    return this.allocate({ buffer: undefined, start: 0, length, guestOffset }, stretch.length);
  }

  /** True if this call started the writing, or the changing. */
  private start(): boolean {
    if (this.changing || (this.started && this.keepsContent)) return false;
    if (!this.started) this.onTop(() => this.top.startWriting?.());
    this.started = true;
    this.chain.topChanged();
    if (this.keepsContent) return true;
    this.onTop(() => this.top.startChanging?.());
    return (this.changing = true);
  }

  private checkWrite(guestOffset: number, length: number): void {
    const { name } = this.options;
    if (!this.writable) throw fileError('read-only', name, 'it is open for reading only.');
    if (this.stopped) throw this.stopped;
    checkRange(name, this.size, guestOffset, length);
  }

  /** Damage that a write meets in the top layer's tables ends all writing. */
  private onTop<Result>(step: () => Result): Result {
    try {
      return step();
    } catch (error) {
      if (!hasCode(error, 'corrupt')) throw error;
      this.stopped = withRemedies(error, 'Writing has stopped.');
      try {
        this.top.markCorrupt?.();
        this.top.sync();
      } catch {
        // The damage is the error to report; the mark is only a courtesy to the next opener.
      }
      throw this.stopped;
    }
  }

  private guarded<Result>(step: () => Result): Result {
    try {
      return step();
    } catch (error) {
      return this.fail(error, false);
    }
  }

  /** With `settle`, what a failed request wrote so far is not left waiting in memory. */
  private fail(error: unknown, settle: boolean): never {
    if (hasCode(error, 'sync-failed')) this.stopped = error;
    try {
      if (settle) this.settle();
    } catch {
      // The request has failed already, and its first error says why.
    }
    throw error;
  }
}
