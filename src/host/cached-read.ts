import type { HostFile } from './host-file.js';
import { addressOf, foreign, IOVEC, isLinux, lastErrno } from './libc.js';

const preadv2 = foreign<[number, number, number, number, number]>(
  'int preadv2(int, uintptr_t, int, int64_t, int)',
);
const RWF_NOWAIT = 8;

/** Reads into one buffer what the page cache has, and starts the I/O for what it has not. */
export class CachedReader {
  private readonly address: number;
  private readonly vector = new DataView(new ArrayBuffer(IOVEC.bytes));
  private readonly vectorAddress = Number(addressOf(new Uint8Array(this.vector.buffer)));
  private readonly unable = new WeakSet<HostFile>();

  /** The memory must be a buffer's own, which never moves. */
  constructor(private readonly target: Buffer) {
    this.address = Number(addressOf(target));
  }

  /** After `started`, a plain read will wait less. After `unable`, it is the only way. */
  read(
    file: HostFile,
    start: number,
    length: number,
    hostOffset: number,
  ): 'done' | 'started' | 'unable' {
    const descriptor = isLinux && !this.unable.has(file) ? file.descriptor() : -1;
    if (descriptor < 0 || start + length > this.target.length) return 'unable';
    const { vector } = this;
    const base = this.address + start;
    vector.setUint32(IOVEC.offsets.base, base % 2 ** 32, true);
    vector.setUint32(IOVEC.offsets.base + 4, Math.floor(base / 2 ** 32), true);
    vector.setUint32(IOVEC.offsets.length, length, true);
    const count = preadv2(descriptor, this.vectorAddress, 1, hostOffset, RWF_NOWAIT);
    if (count === length) return 'done';
    if (count >= 0 || ['EAGAIN', 'EINTR'].includes(lastErrno())) return 'started';
    this.unable.add(file);
    return 'unable';
  }
}
