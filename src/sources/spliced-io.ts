import type { FileIo } from '../host/file-io.js';
import type { HostFile } from '../host/host-file.js';
import { systemError } from '../host/libc.js';
import type { Source } from './source.js';

/** Files that are made of parts of other files. */

export interface Piece {
  readonly hostOffset: number;
  readonly length: number;
}

/** A file that can only be read, and whose offsets are not those of any descriptor. */
export abstract class ReadOnlyIo implements FileIo {
  abstract read(buffer: Uint8Array, start: number, length: number, offset: number): number;
  abstract size(): number;
  abstract seek(offset: number, target: 'data' | 'hole'): number | undefined;

  write(): never {
    throw systemError('write', 'EROFS');
  }

  truncate(): never {
    throw systemError('ftruncate', 'EROFS');
  }

  zero(): never {
    throw systemError('fallocate', 'EROFS');
  }

  sync(): void {
    // Nothing is ever written.
  }

  descriptor(): number {
    return -1;
  }

  close(): void {
    // The outer file belongs to whoever opened it.
  }
}

/** One range of another file. */
export class RangeIo extends ReadOnlyIo {
  constructor(
    private readonly outer: HostFile,
    private readonly range: Piece,
  ) {
    super();
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const count = Math.min(length, this.range.length - offset);
    return count > 0
      ? this.outer.readUpTo(buffer, start, count, this.range.hostOffset + offset)
      : 0;
  }

  size(): number {
    return this.range.length;
  }

  seek(): undefined {
    return undefined;
  }
}

/** Whole files, end to end. All but the last have the same length, and the last is no longer. */
export class JoinedIo extends ReadOnlyIo {
  private readonly parts: HostFile[] = [];
  private readonly totalBytes: number;
  private readonly partBytes: number;

  /** Opens them all now: opening may look up a path, which must not happen while serving. */
  constructor(sources: readonly Source[]) {
    super();
    try {
      for (const source of sources) this.parts.push(source.open({ writable: false, lock: 'none' }));
    } catch (error) {
      this.close();
      throw error;
    }
    this.totalBytes = this.parts.reduce((sum, { size }) => sum + size, 0);
    this.partBytes = this.parts[0]?.size ?? 0;
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const part = this.parts[Math.floor(offset / this.partBytes)];
    return part?.readUpTo(buffer, start, length, offset % this.partBytes) ?? 0;
  }

  size(): number {
    return this.totalBytes;
  }

  seek(): undefined {
    return undefined;
  }

  override close(): void {
    for (const part of this.parts.splice(0)) part.close();
  }
}
