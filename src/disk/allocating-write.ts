import { KiB, MiB } from '../units.js';
import type { Chain } from './chain.js';
import type { Allocation } from './driver.js';

/** The bytes of a write; without a buffer, zeros. */
export interface Payload {
  readonly buffer: Buffer | undefined;
  readonly start: number;
  readonly length: number;
  readonly guestOffset: number;
}

const LARGEST_COMPOSED = 128 * KiB;

/** Moves a guest range into new space: the payload, and the old bytes around it. */
export class AllocatingWriter {
  private bounce: Buffer | undefined;

  constructor(private readonly chain: Chain) {}

  /** Fills `allocation`, publishes or holds it, and returns how much of the payload it took. */
  write(allocation: Allocation, payload: Payload): number {
    const { chain } = this;
    const { guestOffset, buffer } = payload;
    const end = allocation.guestOffset + allocation.length;
    const payloadEnd = Math.min(guestOffset + payload.length, end);
    const length = payloadEnd - guestOffset;
    try {
      const visibleBytes = Math.min(end, chain.top.size) - allocation.guestOffset;
      // If the entry then outruns the data, the guest finds zeros: the old content.
      const safeWithoutBarrier =
        allocation.zeroed &&
        chain.zeroPrefix(allocation.guestOffset, visibleBytes) === visibleBytes;
      if (!safeWithoutBarrier && buffer && this.isWorthComposing(allocation, length)) {
        this.compose(allocation, { ...payload, length }, buffer);
      } else {
        if (!safeWithoutBarrier) {
          this.carryOver(allocation, allocation.guestOffset, guestOffset);
          this.carryOver(allocation, payloadEnd, end);
        }
        const hostOffset = allocation.hostOffset + guestOffset - allocation.guestOffset;
        if (buffer) allocation.file.write(buffer, payload.start, length, hostOffset);
        else this.fillZeros(allocation, guestOffset, length);
      }
      if (safeWithoutBarrier) allocation.publish();
      else chain.held.add(allocation);
    } catch (error) {
      this.giveUp(allocation);
      throw error;
    } finally {
      chain.topChanged();
    }
    return length;
  }

  /** Returns the space of a failed allocation, unless some of its entries reached the file. */
  giveUp(allocation: Allocation): void {
    const { guestOffset, file, hostOffset, length } = allocation;
    const { top } = this.chain;
    const end = Math.min(guestOffset + length, top.size);
    try {
      for (let at = guestOffset; at < end;) {
        const run = top.map(at, end - at);
        const isOurs = run.kind === 'data' && run.file === file;
        if (
          isOurs &&
          run.hostOffset < hostOffset + length &&
          run.hostOffset + run.length > hostOffset
        )
          return;
        at += run.length;
      }
      allocation.abandon();
    } catch {
      // The first error is the one to report, and the worst that this one leaves is a leak.
    }
  }

  private isWorthComposing({ guestOffset, length }: Allocation, payloadBytes: number): boolean {
    return (
      payloadBytes < length &&
      length <= LARGEST_COMPOSED &&
      guestOffset + length <= this.chain.top.size
    );
  }

  /** The host takes one aligned write much faster than the three pieces of it. */
  private compose(allocation: Allocation, payload: Payload, buffer: Buffer): void {
    const { chain } = this;
    const bounce = (this.bounce ??= Buffer.allocUnsafeSlow(MiB));
    const head = payload.guestOffset - allocation.guestOffset;
    const tail = head + payload.length;
    chain.read(bounce, 0, head, allocation.guestOffset);
    buffer.copy(bounce, head, payload.start, payload.start + payload.length);
    chain.read(bounce, tail, allocation.length - tail, allocation.guestOffset + tail);
    allocation.file.write(bounce, 0, allocation.length, allocation.hostOffset);
  }

  /** Copies what the guest sees now into the new space, leaving its zeros as holes. */
  private carryOver(allocation: Allocation, guestStart: number, guestEnd: number): void {
    const visibleEnd = Math.min(guestEnd, this.chain.top.size);
    let at = guestStart;
    while (at < visibleEnd) {
      const stretch = this.chain.allocatedNow(at, visibleEnd - at);
      const length = stretch.zeros ? stretch.length : Math.min(stretch.length, MiB);
      if (stretch.zeros) this.fillZeros(allocation, at, length);
      else {
        this.bounce ??= Buffer.allocUnsafeSlow(MiB);
        this.chain.read(this.bounce, 0, length, at);
        const hostOffset = allocation.hostOffset + at - allocation.guestOffset;
        allocation.file.write(this.bounce, 0, length, hostOffset);
      }
      at += length;
    }
    if (at < guestEnd) this.fillZeros(allocation, at, guestEnd - at);
  }

  private fillZeros(allocation: Allocation, guestOffset: number, length: number): void {
    if (allocation.zeroed) return;
    const hostOffset = allocation.hostOffset + guestOffset - allocation.guestOffset;
    allocation.file.zero(hostOffset, length, 'punch');
  }
}
