import * as fs from 'node:fs';
import { KiB, MiB } from '../units.js';
import { foreign } from './libc.js';

const pipe2 = foreign<[Int32Array, number]>('int pipe2(void *, int)');
const fcntl = foreign<[number, number, number]>('int fcntl(int, int, long)');
const splice = foreign<[number, Uint32Array | null, number, null, number, number]>(
  'int splice(int, void *, int, void *, size_t, unsigned int)',
);

const O_CLOEXEC = 0x80000;
const F_SETPIPE_SZ = 1031;
/** The first needs a privilege. */
const SIZES = [2 * MiB, MiB];
/** A piece takes a slot for each page that it touches. */
const PAGE_BYTES = 4 * KiB;

/** Hands cached pages of files to another descriptor as one message, without copying them here. */
export class SplicePipe {
  private readonly position = new Uint32Array(2);
  private filled = 0;

  private constructor(
    private readonly outlet: number,
    private readonly inlet: number,
    private readonly capacity: number,
  ) {}

  static open(): SplicePipe | undefined {
    const ends = new Int32Array(2);
    if (pipe2(ends, O_CLOEXEC | fs.constants.O_NONBLOCK) !== 0) return undefined;
    const [outlet = -1, inlet = -1] = ends;
    return new SplicePipe(
      outlet,
      inlet,
      SIZES.find((size) => fcntl(inlet, F_SETPIPE_SZ, size) >= 0) ?? 0,
    );
  }

  hasRoomFor(length: number, pieces: number): boolean {
    return length + (2 * pieces + 1) * PAGE_BYTES <= this.capacity;
  }

  addBytes(bytes: Buffer, length: number): void {
    this.filled += fs.writeSync(this.inlet, bytes, 0, length);
  }

  /** False if it could not all be added, for whatever reason. */
  addRange(descriptor: number, offset: number, length: number): boolean {
    const { position } = this;
    position[0] = offset % 2 ** 32;
    position[1] = Math.floor(offset / 2 ** 32);
    for (let left = length; left > 0;) {
      const count = splice(descriptor, position, this.inlet, null, left, 0);
      if (count <= 0) return false;
      this.filled += count;
      left -= count;
    }
    return true;
  }

  /** False if the receiver did not take it. The pipe is empty afterwards. */
  sendTo(descriptor: number): boolean {
    const isSent = splice(this.outlet, null, descriptor, null, this.filled, 0) === this.filled;
    if (isSent) this.filled = 0;
    else this.empty();
    return isSent;
  }

  empty(): void {
    const scrap = Buffer.allocUnsafe(64 * KiB);
    try {
      while (fs.readSync(this.outlet, scrap) > 0);
    } catch {
      // EAGAIN: nothing is left.
    }
    this.filled = 0;
  }
}
