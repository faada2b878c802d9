import { fileError } from '../errors.js';
import { i32, padding, struct, u16, u64 } from '../struct.js';
import { onHost } from './host-error.js';
import { isOnSmb } from './host-filesystem.js';
import { foreign, isLinux, lastErrno, systemError } from './libc.js';
import { readLink } from './paths.js';
import { descriptorsOf, processesHolding } from './processes.js';

// QEMU's protocol: a read lock on byte 100+i says "I use i", and on 200+i "nobody else may".
const USES = { read: 100, write: 101, resize: 103 };
const FORBIDS = { read: 200, write: 201, resize: 203 };
const READER = {
  take: [USES.read, FORBIDS.write, FORBIDS.resize],
  test: [FORBIDS.read, USES.write, USES.resize],
};
const WRITER = {
  take: [...READER.take, USES.write, USES.resize],
  test: [...READER.test, FORBIDS.write, FORBIDS.resize],
};

const PAGE_BYTES = 4096;

const FLOCK = struct('le', {
  type: u16,
  whence: u16,
  gap: padding(4),
  start: u64,
  length: u64,
  pid: i32,
  end: padding(4),
});
const F_GETLK = 5;
const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const LOCK_TYPE = { read: 0, write: 1, none: 2 };

/**
 * Linux's SMB client may give two processes one handle, and then hides their locks from each other.
 * So there each of us also locks a byte of its own, far past the end, and looks for any other.
 */
const CLAIMS = { readers: 2 ** 52, writers: 2 ** 52 + 2 ** 32, bytes: 2 ** 32 };

const fcntl = foreign<[number, number, Buffer]>('int fcntl(int, int, void *)');

/** The system has no such locks here. */
class Unlockable extends Error {}

const BY_WRITER = new WeakSet<Error>();

/** Whether the lock that an `in-use` error met is a writer's, and so keeps readers out too. */
export function isLockedByWriter(error: Error): boolean {
  return BY_WRITER.has(error);
}

/** The locks of one reader or writer of a file. */
export class ImageLock {
  private readonly isOnSmb: boolean;
  private readonly taken: number[] = [];

  constructor(
    private readonly descriptor: number,
    private readonly path: string,
    private readonly writable: boolean,
  ) {
    this.isOnSmb = isOnSmb(descriptor);
  }

  /**
   * Taking comes before testing, so of two processes that race at least one sees the other.
   * Returns false where the system has no such locks.
   */
  take(): boolean {
    if (!isLinux) return false;
    try {
      const { take, test } = this.writable ? WRITER : READER;
      const refuseOthers = (command: number): void => {
        const locked = test.find((start) => this.isLocked(command, start, 1));
        if (locked !== undefined) throw this.inUse(READER.test.includes(locked));
      };
      // An SMB server would report our own locks as another's, so there the claim alone comes first.
      if (this.isOnSmb) {
        this.claim();
        refuseOthers(F_GETLK);
      }
      for (const start of take) this.lock(start);
      if (!this.isOnSmb) refuseOthers(F_OFD_GETLK);
      return true;
    } catch (error) {
      if (error instanceof Unlockable) return false;
      throw error;
    }
  }

  /** Closing is not enough: a FUSE filesystem that passes locks on is never told that they ended. */
  release(): void {
    for (const start of this.taken.splice(0)) this.set(LOCK_TYPE.none, start);
  }

  /** On SMB a lock blocks writes to its byte, even our own, and the cache writes whole pages. */
  blocksWriteAt(hostOffset: number): boolean {
    return this.isOnSmb && hostOffset < PAGE_BYTES;
  }

  /** Runs a write that `blocksWriteAt` with QEMU's bytes unlocked. Our claim stays. */
  steppingAside<Result>(write: () => Result): Result {
    const bytes = this.taken.filter((start) => start < PAGE_BYTES);
    for (const start of bytes) this.set(LOCK_TYPE.none, start);
    try {
      return write();
    } finally {
      for (const start of bytes) this.set(LOCK_TYPE.read, start);
    }
  }

  private claim(): void {
    const { readers, writers, bytes } = CLAIMS;
    const own = (this.writable ? writers : readers) + 1 + Math.floor(Math.random() * (bytes - 2));
    this.lock(own);
    const isClaimed = (start: number, end: number): boolean =>
      this.isLocked(F_GETLK, start, end - start);
    const end = writers + bytes;
    if (
      this.writable ? isClaimed(writers, own) || isClaimed(own + 1, end) : isClaimed(writers, end)
    )
      throw this.inUse(true);
    if (this.writable && isClaimed(readers, writers)) throw this.inUse(false);
  }

  private lock(start: number): void {
    const errno = this.set(LOCK_TYPE.read, start);
    if (errno === 'EAGAIN' || errno === 'EACCES') throw this.inUse(true);
    if (errno) throw new Unlockable();
    this.taken.push(start);
  }

  private set(type: number, start: number): string | undefined {
    return this.control(F_OFD_SETLK, FLOCK.encode({ type, start, length: 1 }));
  }

  private isLocked(command: number, start: number, length: number): boolean {
    const lock = FLOCK.encode({ type: LOCK_TYPE.write, start, length });
    if (this.control(command, lock)) throw new Unlockable();
    return FLOCK.decode(lock).type !== LOCK_TYPE.none;
  }

  /** Returns the errno, if it fails. */
  private control(command: number, lock: Buffer): string | undefined {
    return onHost(this.path, 'lock it', () => {
      const errno = fcntl(this.descriptor, command, lock) === 0 ? undefined : lastErrno();
      if (errno === 'EINTR') throw systemError('fcntl', errno);
      return errno;
    });
  }

  private inUse(byWriter: boolean): Error {
    const target = readLink(`/proc/self/fd/${this.descriptor}`);
    const holders = processesHolding(target);
    const isOurs = holders.length === 0 && descriptorsOf(target) > 1;
    const who = holders.length > 0 ? holders.join(', ') : 'another process or computer';
    const error = isOurs
      ? fileError(
          'in-use',
          this.path,
          'it is in use: this process has it open already.',
          'One file cannot be an input and an output, or be opened twice.',
        )
      : fileError(
          'in-use',
          this.path,
          `it is in use: locked for ${byWriter ? 'writing' : 'reading'} by ${who}.`,
          'Stop or unmount that first.',
        );
    if (byWriter) BY_WRITER.add(error);
    return error;
  }
}
