import type { FileIo } from '../host/file-io.js';
import type { HostFile } from '../host/host-file.js';
import { systemError } from '../host/libc.js';

export interface Piece {
  readonly hostOffset: number;
  readonly length: number;
}

/** Pieces of another file, end to end, as a file that can only be read. */
export class SplicedIo implements FileIo {
  private readonly totalBytes: number;
  private readonly pieceBytes: number;

  /** All pieces but the last have the same length, and the last is no longer. */
  constructor(
    private readonly source: HostFile,
    private readonly pieces: readonly Piece[],
  ) {
    this.totalBytes = pieces.reduce((sum, { length }) => sum + length, 0);
    this.pieceBytes = pieces[0]?.length ?? 0;
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const piece = this.pieces[Math.floor(offset / this.pieceBytes)];
    if (!piece || offset >= this.totalBytes) return 0;
    const intoPiece = offset % this.pieceBytes;
    const count = Math.min(length, piece.length - intoPiece);
    return this.source.readUpTo(buffer, start, count, piece.hostOffset + intoPiece);
  }

  size(): number {
    return this.totalBytes;
  }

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

  seek(): undefined {
    return undefined;
  }

  descriptor(): number {
    return -1;
  }

  close(): void {
    // The source belongs to whoever opened it.
  }
}
