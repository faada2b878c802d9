import { constants as fileFlags } from 'node:fs';
import { constants } from 'node:os';
import type { Face } from '../advice.js';
import type { Disk, ZeroMode } from '../disk/disk.js';
import { stretchesOf } from '../disk/stretches.js';
import type { Pacing } from '../disk/write-policy.js';
import { errnoOf, hasCode, ImgmountError, messageOf } from '../errors.js';
import { traceOf } from '../trace.js';

export const trace = traceOf('imgmount:fuse');
export const { errno: ERRNO } = constants;

export interface Ownership {
  mode: number;
  uid: number;
  gid: number;
}

/** A disk under a name, with what a file adds: a fixed end, an owner, a time. */
export class RawFile {
  private modifiedAt = Date.now();
  private written = false;

  constructor(
    readonly name: string,
    readonly disk: Disk,
    readonly ownership: Ownership,
    private readonly log: (message: string) => void,
  ) {}

  /** The clock is read when someone asks, not for each write. */
  get modified(): number {
    if (this.written) this.modifiedAt = Date.now();
    this.written = false;
    return this.modifiedAt;
  }

  /** Mode bits do not stop root, and a loop mount falls back to read-only only if this fails. */
  refusesOpen(flags: number): boolean {
    return !this.disk.writable && (flags & (fileFlags.O_WRONLY | fileFlags.O_RDWR)) !== 0;
  }

  /** How much of a range lies inside the file. */
  clip(offset: number, length: number): number {
    return Math.max(Math.min(length, this.disk.size - offset), 0);
  }

  /** Returns the count, which is short where the file ends. */
  write(buffer: Buffer, start: number, length: number, offset: number, hold: boolean): number {
    const count = this.clip(offset, length);
    if (count === 0 && length > 0) throw this.pastEnd();
    this.written = true;
    this.disk.write(buffer, start, count, offset, hold);
    return count;
  }

  zero(offset: number, length: number, mode: ZeroMode, keepSize: boolean): void {
    const count = this.clip(offset, length);
    if (count < length && !keepSize) throw this.pastEnd();
    this.written = true;
    if (count > 0) this.disk.zero(offset, count, mode);
  }

  truncate(size: number): void {
    if (size === this.disk.size) return;
    const advice =
      ' Its old bytes stay: copy onto it with "dd conv=notrunc" or "cp --sparse=never".';
    this.log(
      `${this.name}: ignored a truncation to ${size} bytes, as a disk's size is fixed.${size === 0 ? advice : ''}`,
    );
  }

  /** Undefined if there is none before the end. */
  seek(offset: number, target: 'data' | 'hole'): number | undefined {
    const { disk } = this;
    if (offset >= disk.size) return undefined;
    let known = offset;
    try {
      for (const stretch of stretchesOf(disk, offset)) {
        if (stretch.zeros === (target === 'hole')) return stretch.offset;
        known = stretch.offset + stretch.length;
      }
    } catch (error) {
      // What cannot be mapped counts as data, so that a copy tries it and meets the error.
      if (!(error instanceof ImgmountError)) throw error;
      if (target === 'data') return known;
    }
    return target === 'hole' ? disk.size : undefined;
  }

  private pastEnd(): ImgmountError {
    return new ImgmountError(
      'no-space',
      `${this.name}: a write went past the end of the disk. Enlarge it with "imgmount resize".`,
    );
  }
}

/** What a mount shows, for either transport. */
export interface Share {
  /** The whole disks, which every file's writes end up in. */
  readonly disk: Pacing;
  readonly files: readonly RawFile[];
  readonly folder: Ownership;
  /** The kernel must cache nothing, as the files overlap or change behind its back. */
  readonly uncached: boolean;
  /** Writes are acknowledged while their entries are still held. */
  readonly writeback: boolean;
  /** What the image takes on the host. */
  readonly usedBytes: number;
  readonly face: Face | undefined;
  freeBytes(): number;
  log(message: string): void;
}

export const BLOCK_BYTES = 4096;

/**
 * In 512-byte units. Fewer than the size makes `cp` look for holes; none at all would make `tar`
 * take the whole file for one.
 */
export function blocksOf(share: Share, file: RawFile): number {
  return Math.ceil(Math.max(Math.min(share.usedBytes, file.disk.size), 1) / 512);
}

/**
 * Any other errno of the host would mislead here: ENOSYS ends such requests for good, ENOTCONN
 * means a dead daemon, and EINTR or EAGAIN makes the caller try for ever.
 */
const PASSED_ON = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EROFS', 'EPERM'] as const;

/** Logs a failed request, and returns the errno to answer it with. */
export function failureErrno(share: Share, error: unknown): number {
  // An answer, and no failure: the caller goes on without the hole that it asked for.
  if (hasCode(error, 'unsupported') && error.errno === 'ENOTSUP') return ERRNO.ENOTSUP;
  share.log(messageOf(error, share.face));
  if (!(error instanceof ImgmountError)) trace('%O', error);
  const name = errnoOf(error);
  return ERRNO[PASSED_ON.find((known) => known === name) ?? 'EIO'];
}
