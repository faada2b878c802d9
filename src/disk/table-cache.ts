import { truncated } from '../errors.js';
import type { HostFile } from '../host/host-file.js';
import { KiB, MiB } from '../units.js';

interface Slice {
  readonly owner: Map<number, Slice>;
  readonly index: number;
  readonly buffer: Buffer;
  readonly view: DataView;
  /** Less than the buffer's length where the file ended. */
  validBytes: number;
  recentlyUsed: boolean;
}

/** What tables are read from and written to: a file, or a format's log in front of one. */
export type TableStore = Pick<HostFile, 'path' | 'readUpTo' | 'write'>;

/** Small, as a miss costs only a short read from the host's page cache. */
export const DEFAULT_TABLE_CACHE_BYTES = 12 * MiB;
export const DEFAULT_SLICE_BYTES = 4 * KiB;

/** A memory bound that the tables of many files share. It takes memory only as it fills. */
export class TableCache {
  /** Oldest first. */
  private readonly slices = new Set<Slice>();
  private usedBytes = 0;

  constructor(readonly maxBytes: number = DEFAULT_TABLE_CACHE_BYTES) {}

  /** A slice to fill, with the memory of an evicted one where that fits. */
  make(owner: Map<number, Slice>, index: number, sliceBytes: number): Slice {
    let buffer: Buffer | undefined;
    for (const slice of this.slices) {
      if (this.usedBytes + sliceBytes <= this.maxBytes) break;
      if (slice.recentlyUsed) {
        slice.recentlyUsed = false;
        this.slices.delete(slice);
        this.slices.add(slice);
        continue;
      }
      this.drop(slice);
      if (slice.buffer.length === sliceBytes) buffer = slice.buffer;
    }
    buffer ??= Buffer.allocUnsafeSlow(sliceBytes);
    const view = new DataView(buffer.buffer, buffer.byteOffset, sliceBytes);
    const slice = { owner, index, buffer, view, validBytes: 0, recentlyUsed: false };
    this.slices.add(slice);
    this.usedBytes += sliceBytes;
    owner.set(index, slice);
    return slice;
  }

  drop(slice: Slice): void {
    slice.validBytes = 0;
    slice.owner.delete(slice.index);
    if (this.slices.delete(slice)) this.usedBytes -= slice.buffer.length;
  }
}

/**
 * The table entries of one file, by host offset, cached in aligned slices. It is write-through:
 * the cache holds only what the file holds. Entries are aligned to their own size.
 */
export class Tables {
  private readonly slices = new Map<number, Slice>();
  private last: Slice | undefined;
  private lastOffset = 0;

  constructor(
    private readonly store: TableStore,
    private readonly cache: TableCache,
    private readonly sliceBytes = DEFAULT_SLICE_BYTES,
  ) {}

  u8(hostOffset: number): number {
    return this.sliceWith(hostOffset, 1).view.getUint8(hostOffset - this.lastOffset);
  }

  u32le(hostOffset: number): number {
    return this.sliceWith(hostOffset, 4).view.getUint32(hostOffset - this.lastOffset, true);
  }

  u32be(hostOffset: number): number {
    return this.sliceWith(hostOffset, 4).view.getUint32(hostOffset - this.lastOffset);
  }

  /** Rounded past 2^53, which no range check passes. */
  u64le(hostOffset: number): number {
    return this.u32le(hostOffset + 4) * 2 ** 32 + this.u32le(hostOffset);
  }

  /** A copy, to change and `write` back. */
  read(hostOffset: number, length: number): Buffer {
    const copy = Buffer.allocUnsafe(length);
    for (let done = 0; done < length;) {
      const inSlice = (hostOffset + done) % this.sliceBytes;
      const count = Math.min(length - done, this.sliceBytes - inSlice);
      const { buffer } = this.sliceWith(hostOffset + done, count);
      done += buffer.copy(copy, done, inSlice, inSlice + count);
    }
    return copy;
  }

  /** Writes just these bytes, in one host call, and then updates the cache. */
  write(hostOffset: number, bytes: Buffer): void {
    try {
      this.store.write(bytes, 0, bytes.length, hostOffset);
    } catch (error) {
      this.forget(hostOffset, bytes.length); // Some of it may have reached the file.
      throw error;
    }
    this.eachSlice(hostOffset, bytes.length, (slice) => {
      const distance = hostOffset - slice.index * this.sliceBytes;
      bytes.copy(slice.buffer, Math.max(distance, 0), Math.max(-distance, 0));
    });
  }

  /** Call when space becomes a table, or changes other than through `write`. */
  forget(hostOffset: number, length: number): void {
    this.eachSlice(hostOffset, length, (slice) => this.cache.drop(slice));
  }

  forgetAll(): void {
    for (const slice of this.slices.values()) this.cache.drop(slice);
  }

  private eachSlice(hostOffset: number, length: number, visit: (slice: Slice) => void): void {
    const end = (hostOffset + length) / this.sliceBytes;
    for (let index = Math.floor(hostOffset / this.sliceBytes); index < end; index++) {
      const slice = this.slices.get(index);
      if (slice) visit(slice);
    }
  }

  /** Also leaves the slice's host offset in `lastOffset`. */
  private sliceWith(hostOffset: number, length: number): Slice {
    const { last, lastOffset } = this;
    if (last && hostOffset >= lastOffset && hostOffset + length <= lastOffset + last.validBytes) {
      last.recentlyUsed = true;
      return last;
    }
    const index = Math.floor(hostOffset / this.sliceBytes);
    const sliceOffset = index * this.sliceBytes;
    const neededBytes = hostOffset + length - sliceOffset;
    const slice = this.slices.get(index) ?? this.cache.make(this.slices, index, this.sliceBytes);
    if (slice.validBytes < neededBytes) {
      slice.validBytes = 0;
      slice.validBytes = this.store.readUpTo(slice.buffer, 0, this.sliceBytes, sliceOffset);
      if (slice.validBytes < neededBytes) {
        throw truncated(this.store, `the table entry at byte ${hostOffset}`);
      }
    }
    slice.recentlyUsed = true;
    this.lastOffset = sliceOffset;
    return (this.last = slice);
  }
}
