import * as fs from 'node:fs';
import { errnoOf } from '../errors.js';
import { foreign, isLinux, lastErrno, systemError } from './libc.js';
import type { ImageLock } from './locks.js';

/**
 * The system calls on one open file, with their raw behaviour: short counts, and errors that
 * carry an errno in `code`. Tests wrap this to record writes and to inject faults.
 */
export interface FileIo {
  read(buffer: Uint8Array, start: number, length: number, offset: number): number;
  write(buffer: Uint8Array, start: number, length: number, offset: number): number;
  size(): number;
  truncate(size: number): void;
  sync(): void;
  /** Makes a range read as zeros, keeping the file's size. False if the filesystem cannot. */
  zero(offset: number, length: number, mode: ZeroMode): boolean;
  /** The next data or hole at or after `offset`: Infinity if none, undefined if unknown. */
  seek(offset: number, target: 'data' | 'hole'): number | undefined;
  /** The descriptor, for calls that only read. Valid until the next call on any other file. */
  descriptor(): number;
  /** Where `descriptor` is -1: that of the file in which this one grows. */
  outerDescriptor?(): number;
  close(): void;
}

/** `punch` gives the space back; `keep` leaves it allocated. */
export type ZeroMode = 'punch' | 'keep';

const fallocate = foreign<[number, number, number, number]>(
  'int fallocate(int, int, int64_t, int64_t)',
);
const lseek = foreign<[number, number, number]>('int64_t lseek(int, int64_t, int)');
const syncFileRange = foreign<[number, number, number, number]>(
  'int sync_file_range(int, int64_t, int64_t, unsigned int)',
);

export const FALLOCATE = { keepSize: 0x01, punchHole: 0x02, zeroRange: 0x10 } as const;
export const WHENCE = { end: 2, data: 3, hole: 4 } as const;
const SYNC_FILE_RANGE_WRITE = 2;

/** Starts writing a range to the disk. It waits for nothing, so it takes no error from a later barrier. */
export function startWriteback(descriptor: number, offset: number, length: number): void {
  if (isLinux) syncFileRange(descriptor, offset, length, SYNC_FILE_RANGE_WRITE);
}

export interface OpenDescriptor {
  readonly descriptor: number;
  readonly lock?: ImageLock;
}

/** Unlocks and closes. It is never repeated: after EINTR the descriptor is closed too. */
export function closeDescriptor({ descriptor, lock }: OpenDescriptor): void {
  lock?.release();
  try {
    fs.closeSync(descriptor);
  } catch (error) {
    if (errnoOf(error) !== 'EINTR') throw error;
  }
}

export class DescriptorIo implements FileIo {
  /** From a flush that the caller did not ask for. The kernel reports it only once. */
  protected syncFailure: Error | undefined;

  constructor(
    private fd: number,
    protected lock?: ImageLock,
  ) {}

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    return fs.readSync(this.descriptor(), buffer, start, length, offset);
  }

  write(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const descriptor = this.descriptor();
    if (!this.lock?.blocksWriteAt(offset))
      return fs.writeSync(descriptor, buffer, start, length, offset);
    return this.lock.steppingAside(() => {
      const count = fs.writeSync(descriptor, buffer, start, length, offset);
      this.flushPastLock(descriptor);
      return count;
    });
  }

  size(): number {
    const stats = fs.fstatSync(this.descriptor());
    return stats.isFile() ? stats.size : lseek(this.descriptor(), 0, WHENCE.end);
  }

  truncate(size: number): void {
    fs.ftruncateSync(this.descriptor(), size);
  }

  sync(): void {
    if (this.syncFailure) throw this.syncFailure;
    fs.fdatasyncSync(this.descriptor());
  }

  zero(offset: number, length: number, mode: ZeroMode): boolean {
    if (!isLinux || this.lock?.blocksWriteAt(offset)) return false;
    const flag = mode === 'punch' ? FALLOCATE.punchHole : FALLOCATE.zeroRange;
    if (fallocate(this.descriptor(), flag | FALLOCATE.keepSize, offset, length) === 0) return true;
    const errno = lastErrno();
    // A block device answers EINVAL for a range that is not in whole sectors.
    if (['ENOTSUP', 'ENOSYS', 'EINVAL', 'ENODEV'].includes(errno)) return false;
    throw systemError('fallocate', errno);
  }

  seek(offset: number, target: 'data' | 'hole'): number | undefined {
    if (!isLinux) return undefined;
    const found = lseek(this.descriptor(), offset, WHENCE[target]);
    if (found >= 0) return found;
    return lastErrno() === 'ENXIO' ? Infinity : undefined;
  }

  descriptor(): number {
    return this.fd;
  }

  close(): void {
    const { fd } = this;
    this.fd = -1; // A late call must fail, not reach whichever file gets the number next.
    closeDescriptor({ descriptor: fd, lock: this.lock });
  }

  private flushPastLock(descriptor: number): void {
    try {
      fs.fdatasyncSync(descriptor);
    } catch (error) {
      throw (this.syncFailure = error as Error);
    }
  }
}
