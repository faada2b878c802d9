import { ImgmountError } from '../errors.js';
import type { HostFile } from '../host/host-file.js';
import { KiB } from '../units.js';

/** Small enough to stay in the processor's cache. */
const BATCH_BYTES = 260 * KiB;
/** Pieces may have some padding between them. */
const LONGEST_GAP = 16;

/** Turns a series of short reads, each after the last, into few long ones. Files must not change. */
export class ReadBatch {
  private buffer: Buffer | undefined;
  private file: HostFile | undefined;
  private start = 0;
  private end = 0;
  private lastEnd = 0;

  /** Valid until the next call. Undefined if the caller should read these bytes by themselves. */
  read(file: HostFile, hostOffset: number, length: number): Buffer | undefined {
    const gap = hostOffset - this.lastEnd;
    this.lastEnd = hostOffset + length;
    if (file !== this.file || hostOffset < this.start || this.lastEnd > this.end) {
      if (gap < 0 || gap > LONGEST_GAP || 2 * length > BATCH_BYTES) return undefined;
      this.fill(file, hostOffset);
      if (this.lastEnd > this.end) return undefined;
    }
    return this.buffer?.subarray(hostOffset - this.start, this.lastEnd - this.start);
  }

  private fill(file: HostFile, hostOffset: number): void {
    this.buffer ??= Buffer.allocUnsafeSlow(BATCH_BYTES);
    this.file = file;
    this.start = this.end = hostOffset;
    try {
      this.end += file.readUpTo(this.buffer, 0, BATCH_BYTES, hostOffset);
    } catch (error) {
      // A bad place further on is for the read that reaches it to report.
      if (!(error instanceof ImgmountError)) throw error;
    }
  }
}
