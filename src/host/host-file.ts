import { fstatSync } from 'node:fs';
import { advice, say } from '../advice.js';
import { adviceOf, errnoOf, errorWith, fileError, ImgmountError, truncated } from '../errors.js';
import { startWriteback, type FileIo, type ZeroMode } from './file-io.js';
import { hostError, isWorthRepeating, onHost } from './host-error.js';
import {
  attributeOf,
  filesystemOf,
  freeBytesBeside,
  type FilesystemTraits,
} from './host-filesystem.js';
import { systemError } from './libc.js';
import { ifPresent } from './paths.js';

export interface HostFileTraits {
  readonly writable: boolean;
  /** False for a block device: it cannot grow, and its unused space holds anything. */
  readonly regular: boolean;
  /** Barriers are skipped, for a file that is thrown away. */
  readonly throwaway?: boolean;
  /** Another process may be growing the file. */
  readonly shared?: boolean;
  /** Others wrote it before us, and may have been killed before they flushed. */
  readonly inherited?: boolean;
}

/** Node takes a 32-bit length. */
const LARGEST_CALL = 2 ** 30;
/** Table entries, which lie elsewhere, do not break a run of data. */
const LEAST_STREAMED_WRITE = 2 ** 14;
const STREAM_GAP = 2 ** 20;
const STREAM_BYTES = 2 ** 23;
/** What a filesystem answers to a flush if it never writes, such as ISO 9660. */
const NOTHING_TO_FLUSH = ['EINVAL', 'EROFS', 'EBADF', 'ENOTSUP'];
const ZEROS = Buffer.alloc(2 ** 20);

/** A file on the host. Every call does all of its work or throws an error that names the file. */
export class HostFile {
  readonly writable: boolean;
  readonly regular: boolean;
  /** Counts barriers: what was written while it had one value is durable once it is higher. */
  barriers = 0;
  private knownSize: number;
  private dirty = false;
  private inherited: boolean;
  private holesForbidden = false;
  private knownFilesystem: FilesystemTraits | undefined;
  private readonly stream = { start: 0, end: 0 };
  private syncFailure: ImgmountError | undefined;
  /** The last range seen to be data: looking for a hole costs time in proportion to the file. */
  private knownData = { start: 0, end: 0 };

  constructor(
    readonly path: string,
    private readonly io: FileIo,
    private readonly traits: HostFileTraits,
  ) {
    this.writable = traits.writable;
    this.regular = traits.regular;
    this.inherited = traits.inherited ?? false;
    this.knownSize = onHost(path, 'find its size', () => io.size());
  }

  get size(): number {
    if (this.traits.shared) this.knownSize = this.io.size();
    return this.knownSize;
  }

  /** False where growing it writes every byte. */
  get growsByHoles(): boolean {
    return !this.holesForbidden && this.filesystem.growsByHoles;
  }

  /**
   * On NTFS, the first hole gives a file the sparse attribute. From now on this writes zeros
   * instead, if the file may lie there and has no hole yet.
   */
  avoidSparseAttribute(): void {
    if (!this.regular || !this.filesystem.mayBeNtfs) return;
    const { blocks, size } = onHost(this.path, 'inspect it', () => fstatSync(this.descriptor()));
    this.holesForbidden = (blocks + 1) * 512 >= size;
  }

  /** Fills `length` bytes of `buffer` from `start`; the file's end is an error, never zeros. */
  read(buffer: Uint8Array, start: number, length: number, hostOffset: number): void {
    const count = this.readUpTo(buffer, start, length, hostOffset);
    if (count < length) throw truncated(this, `byte ${hostOffset + count}`);
  }

  /** Like `read`, but stops at the file's end and returns the count. */
  readUpTo(buffer: Uint8Array, start: number, length: number, hostOffset: number): number {
    if (hostOffset + length > Number.MAX_SAFE_INTEGER) return 0;
    let done = 0;
    for (let failures = 0; done < length;) {
      try {
        const wanted = Math.min(length - done, LARGEST_CALL);
        const count = this.io.read(buffer, start + done, wanted, hostOffset + done);
        if (count === 0) break;
        done += count;
      } catch (error) {
        if (!isWorthRepeating(error, ++failures))
          throw hostError(error, this.path, `read at byte ${hostOffset + done}`);
      }
    }
    return done;
  }

  /** A new buffer with the bytes of `what`. Nothing is allocated for a range outside the file. */
  readBytes(hostOffset: number, length: number, what = `byte ${hostOffset + length - 1}`): Buffer {
    if (hostOffset < 0 || hostOffset + length > this.size) throw truncated(this, what);
    const buffer = Buffer.alloc(length);
    this.read(buffer, 0, length, hostOffset);
    return buffer;
  }

  write(buffer: Uint8Array, start: number, length: number, hostOffset: number): void {
    this.beforeChange();
    if (this.holesForbidden && hostOffset > this.knownSize) this.growWithZeros(hostOffset);
    for (let done = 0, failures = 0; done < length;) {
      try {
        const wanted = Math.min(length - done, LARGEST_CALL);
        const count = this.io.write(buffer, start + done, wanted, hostOffset + done);
        if (count === 0) throw systemError('write', 'ENOSPC');
        done += count;
        this.knownSize = Math.max(this.knownSize, hostOffset + done);
      } catch (error) {
        if (!isWorthRepeating(error, ++failures))
          throw hostError(error, this.path, `write at byte ${hostOffset + done}`);
      }
    }
    if (length >= LEAST_STREAMED_WRITE) this.streamOut(hostOffset, length);
  }

  writeBytes(hostOffset: number, bytes: Uint8Array): void {
    this.write(bytes, 0, bytes.length, hostOffset);
  }

  /** Makes a range read as zeros, growing the file if the range ends past it. */
  zero(hostOffset: number, length: number, mode: ZeroMode): void {
    const end = Math.min(hostOffset + length, this.knownSize);
    if (end > hostOffset && !this.tryZero(hostOffset, end - hostOffset, mode))
      this.writeZeros(hostOffset, end);
    if (length > 0 && hostOffset + length > this.knownSize) this.truncate(hostOffset + length);
  }

  /** Gives the space of an unused range back if that is cheap. True if it now reads as zeros. */
  release(hostOffset: number, length: number): boolean {
    return this.tryZero(hostOffset, length, 'punch');
  }

  truncate(size: number): void {
    if (!this.regular) {
      throw fileError('no-space', this, 'the device is full. Enlarge it, and mount again.');
    }
    this.beforeChange();
    if (this.holesForbidden && size > this.knownSize) return this.growWithZeros(size);
    this.knownData = { start: 0, end: 0 };
    onHost(this.path, `resize it to ${size} bytes`, () => this.io.truncate(size));
    this.knownSize = size;
  }

  /** The barrier: all earlier changes are durable when it returns. Free if there were none. */
  sync(): void {
    if (this.syncFailure) throw this.syncFailure;
    try {
      if ((this.dirty || this.inherited) && !this.traits.throwaway)
        onHost(this.path, 'flush', () => this.syncNow());
    } catch (error) {
      // The kernel drops the pages that it could not write, so a retry would falsely succeed.
      const { cause, remedies } = adviceOf(error as ImgmountError);
      const outcome =
        'Recent writes may be lost, and no more are accepted until the image is opened again.';
      this.syncFailure = errorWith(
        'sync-failed',
        advice(say`${cause} ${outcome}`, ...remedies),
        errnoOf(error),
      );
      throw this.syncFailure;
    }
    this.dirty = this.inherited = false;
    this.barriers++;
  }

  /** Whether the file has a hole at `hostOffset`, and for how much of `length` that answer holds. */
  holeAt(hostOffset: number, length: number): { hole: boolean; length: number } {
    if (hostOffset < this.knownData.start || hostOffset >= this.knownData.end) {
      const data = this.regular && hostOffset < this.size && this.io.seek(hostOffset, 'data');
      if (data === false || data === undefined) return { hole: false, length };
      if (data > hostOffset) {
        return { hole: true, length: Math.min(length, data - hostOffset, this.size - hostOffset) };
      }
      const end = this.io.seek(hostOffset, 'hole') ?? Infinity;
      this.knownData = { start: hostOffset, end: Math.max(end, hostOffset + 1) };
    }
    return { hole: false, length: Math.min(length, this.knownData.end - hostOffset) };
  }

  /** A short extended attribute, if it has that. */
  attribute(name: string): Buffer | undefined {
    return attributeOf(this.descriptor(), name);
  }

  /** For calls that only read; -1 if the file's offsets are not those of a descriptor. */
  descriptor(): number {
    return this.io.descriptor();
  }

  /** The room that is left for it to grow. `path` is looked up only where there is no /proc. */
  freeBytes(path: string): number {
    return freeBytesBeside(this.io.outerDescriptor?.() ?? this.descriptor(), path);
  }

  close(): void {
    onHost(this.path, 'close it', () => this.io.close());
  }

  private get filesystem(): FilesystemTraits {
    return (this.knownFilesystem ??= filesystemOf(this.descriptor()));
  }

  private syncNow(): void {
    try {
      this.io.sync();
    } catch (error) {
      if (this.dirty || !NOTHING_TO_FLUSH.includes(errnoOf(error) ?? '')) throw error;
    }
  }

  /** Like a truncation, it leaves the length as it was if it fails: a VHD must end with its footer. */
  private growWithZeros(size: number): void {
    const oldSize = this.knownSize;
    try {
      this.writeZeros(oldSize, size);
    } catch (error) {
      ifPresent(() => this.truncate(oldSize));
      throw error;
    }
  }

  private writeZeros(start: number, end: number): void {
    for (let at = start; at < end; at += ZEROS.length)
      this.write(ZEROS, 0, Math.min(ZEROS.length, end - at), at);
  }

  /** Sends a long run of writes on its way, so that the barrier after it has little left to do. */
  private streamOut(hostOffset: number, length: number): void {
    const { stream } = this;
    if (Math.abs(hostOffset - stream.end) > STREAM_GAP) stream.start = hostOffset;
    stream.end = hostOffset + length;
    if (stream.end - stream.start < STREAM_BYTES || this.traits.throwaway) return;
    startWriteback(this.descriptor(), stream.start, stream.end - stream.start);
    stream.start = stream.end;
  }

  private tryZero(hostOffset: number, length: number, mode: ZeroMode): boolean {
    if (this.holesForbidden) return false;
    this.beforeChange();
    this.knownData = { start: 0, end: 0 };
    return onHost(this.path, `zero at byte ${hostOffset}`, () =>
      this.io.zero(hostOffset, length, mode),
    );
  }

  private beforeChange(): void {
    if (!this.writable) throw fileError('read-only', this, 'it is open for reading only.');
    if (this.syncFailure) throw this.syncFailure;
    // Our order of writes starts from what we read, so that must be durable: space that looks
    // free may not be so on the disk yet.
    if (this.inherited) this.sync();
    this.dirty = true;
  }
}
