import * as fs from 'node:fs';
import { foreign, lastErrno, systemError } from './libc.js';
import { poll, POLLFD, POLLIN } from './poll.js';

const read = foreign<[number, number, number]>('int read(int, uintptr_t, size_t)');
const write = foreign<[number, number, number]>('int write(int, uintptr_t, size_t)');
const fcntl = foreign<[number, number, number]>('int fcntl(int, int, long)');
const defaultLoop = foreign<[]>('uintptr_t uv_default_loop()');
const backendDescriptor = foreign<[number]>('int uv_backend_fd(uintptr_t)');

const F_SETFL = 4;

/** An open, mounted /dev/fuse. Memory is given by address, which spares each call a look-up. */
export class FuseDevice {
  private readonly pollRequest: Buffer;

  constructor(readonly descriptor: number) {
    // The second is readable whenever the main thread's event loop has something to do.
    const watched = [descriptor, backendDescriptor(defaultLoop())];
    this.pollRequest = Buffer.concat(
      watched.map((one) => POLLFD.encode({ descriptor: one, events: POLLIN })),
    );
    if (fcntl(descriptor, F_SETFL, fs.constants.O_NONBLOCK) < 0) throw systemError('fcntl');
  }

  /** Takes the next request, if one is waiting. */
  receive(address: number, room: number): 'request' | 'none' | 'ended' {
    const count = read(this.descriptor, address, room);
    if (count >= 0) return count > 0 ? 'request' : 'ended';
    const errno = lastErrno();
    // ENOENT: the request was withdrawn before we got it.
    if (errno === 'EAGAIN' || errno === 'EINTR' || errno === 'ENOENT') return 'none';
    if (errno === 'ENODEV' || errno === 'ECONNABORTED') return 'ended';
    throw systemError('read', errno);
  }

  /** Sleeps until a request comes, for at most `milliseconds`. True if the event loop wants a turn. */
  wait(milliseconds: number): boolean {
    const timeout = Number.isFinite(milliseconds) ? Math.ceil(milliseconds) : -1;
    if (poll(this.pollRequest, 2, timeout) < 0) return true;
    return this.pollRequest.readUInt16LE(POLLFD.bytes + POLLFD.offsets.returnedEvents) !== 0;
  }

  /** A reply that nobody waits for any longer, or whose reader's memory is gone, is dropped. */
  send(address: number, length: number): void {
    if (write(this.descriptor, address, length) >= 0) return;
    const errno = lastErrno();
    if (!['ENOENT', 'ENODEV', 'EFAULT'].includes(errno)) throw systemError('write', errno);
  }

  close(): void {
    fs.closeSync(this.descriptor);
  }
}
