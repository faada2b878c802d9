import type { FileIo } from '../host/file-io.js';
import type { HostFile } from '../host/host-file.js';
import { systemError } from '../host/libc.js';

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

  seek(offset: number, target: 'data' | 'hole'): number {
    const rest = this.range.length - offset;
    const { hole, length } = this.outer.holeAt(this.range.hostOffset + offset, rest);
    if (hole === (target === 'hole')) return offset;
    return hole && length === rest ? Infinity : offset + length;
  }
}
