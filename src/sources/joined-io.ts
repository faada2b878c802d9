import { runAll } from '../errors.js';
import type { FileIo, ZeroMode } from '../host/file-io.js';
import type { HostFile } from '../host/host-file.js';
import { systemError } from '../host/libc.js';

/** Several files, end to end, as one that cannot change its size. */
export class JoinedIo implements FileIo {
  private readonly files: (HostFile | undefined)[] = [];
  private readonly pieceBytes: number;
  private readonly totalBytes: number;

  /** All pieces but the last have the same length, and the last is no longer. */
  constructor(
    private readonly lengths: readonly number[],
    private readonly open: (index: number) => HostFile,
  ) {
    this.pieceBytes = lengths[0] ?? 0;
    this.totalBytes = lengths.reduce((sum, length) => sum + length, 0);
  }

  openAll(): void {
    try {
      for (const index of this.lengths.keys()) this.fileAt(index * this.pieceBytes);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const count = this.inOnePiece(offset, length);
    if (count > 0) this.fileAt(offset).read(buffer, start, count, offset % this.pieceBytes);
    return count;
  }

  write(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const count = this.inOnePiece(offset, length);
    if (count > 0) this.fileAt(offset).write(buffer, start, count, offset % this.pieceBytes);
    return count;
  }

  zero(offset: number, length: number, mode: ZeroMode): boolean {
    for (let at = offset, count; (count = this.inOnePiece(at, offset + length - at)); at += count)
      this.fileAt(at).zero(at % this.pieceBytes, count, mode);
    return true;
  }

  size(): number {
    return this.totalBytes;
  }

  truncate(): never {
    throw systemError('ftruncate', 'ENOTSUP');
  }

  sync(): void {
    runAll(this.files.flatMap((file) => (file ? () => file.sync() : [])));
  }

  seek(): undefined {
    return undefined;
  }

  descriptor(): number {
    return -1;
  }

  outerDescriptor(): number {
    return this.fileAt(0).descriptor();
  }

  close(): void {
    runAll(this.files.splice(0).flatMap((file) => (file ? () => file.close() : [])));
  }

  private inOnePiece(offset: number, length: number): number {
    const toEndOfPiece = this.pieceBytes - (offset % this.pieceBytes);
    return Math.max(Math.min(length, toEndOfPiece, this.totalBytes - offset), 0);
  }

  private fileAt(offset: number): HostFile {
    const index = Math.floor(offset / this.pieceBytes);
    return (this.files[index] ??= this.open(index));
  }
}
