import { adler32OfZeros } from '../../checksums.js';
import { ADLER32_BYTES, decompress } from '../../disk/codecs.js';
import type { HostFile } from '../../host/host-file.js';
import { KiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';

/** Zeros shrink more than this, even at zlib's fastest level. */
const LEAST_RATIO = 128;
const STREAM_OVERHEAD = 32;
const WINDOW_BYTES = 16 * KiB;

/**
 * Recognises compressed chunks of zeros. EWF has no holes, but a writer makes the same short stream
 * of every empty chunk, so one is expanded and the others are compared with it.
 */
export class EmptyChunks {
  private known: Buffer | undefined;
  private readonly longestStream: number;
  private readonly window: Buffer;
  private windowAt: { file: HostFile; start: number; end: number } | undefined;

  constructor(private readonly chunkBytes: number) {
    this.longestStream = Math.floor(chunkBytes / LEAST_RATIO) + STREAM_OVERHEAD;
    this.window = Buffer.allocUnsafeSlow(Math.max(WINDOW_BYTES, this.longestStream));
  }

  /** The stream lies inside the file. A damaged one is not empty. */
  has(file: HostFile, hostOffset: number, storedBytes: number): boolean {
    if (storedBytes > this.longestStream || storedBytes <= ADLER32_BYTES) return false;
    const stream = this.read(file, hostOffset, storedBytes);
    if (this.known?.equals(stream)) return true;
    const checksum = stream.readUInt32BE(storedBytes - ADLER32_BYTES);
    if (checksum !== adler32OfZeros(this.chunkBytes) || !this.expandsToZeros(stream)) return false;
    this.known = Buffer.from(stream);
    return true;
  }

  private expandsToZeros(stream: Buffer): boolean {
    const content = Buffer.allocUnsafe(this.chunkBytes);
    try {
      return decompress('zlib', stream, content) === content.length && isAllZeros(content);
    } catch {
      return false; // The read that wants it reports why.
    }
  }

  private read(file: HostFile, hostOffset: number, length: number): Buffer {
    const { window } = this;
    let at = this.windowAt;
    if (at?.file !== file || hostOffset < at.start || hostOffset + length > at.end) {
      this.windowAt = undefined;
      const count = Math.min(window.length, file.size - hostOffset);
      file.read(window, 0, count, hostOffset);
      at = this.windowAt = { file, start: hostOffset, end: hostOffset + count };
    }
    return window.subarray(hostOffset - at.start, hostOffset - at.start + length);
  }
}
