import type { HostFile } from '../../host/host-file.js';
import { KiB } from '../../units.js';

const FIRST_READ = 32 * KiB;
/** Enough for an XVA's checksum and the header of its next block, which lie between two blocks. */
const LEAST_READ = 4 * KiB;
/** Well below an XVA's block, or the step over one would count as a small one. */
const LARGEST_READ = 256 * KiB;

/** Reads forwards in few calls, as each may be a round trip. They grow while the steps are small. */
export class ReadAhead {
  private held = Buffer.alloc(0);
  private heldOffset = 0;
  private heldBytes = 0;
  private readBytes = FIRST_READ / 2;

  constructor(private readonly file: HostFile) {}

  /** Shorter only at the file's end. It is valid until the next call. */
  bytesAt(offset: number, length: number): Buffer {
    const heldEnd = this.heldOffset + this.heldBytes;
    if (offset < this.heldOffset || offset + length > heldEnd) {
      const isNear = offset - heldEnd < Math.max(this.readBytes, FIRST_READ);
      this.readBytes = isNear ? Math.min(2 * this.readBytes, LARGEST_READ) : LEAST_READ;
      const wanted = Math.max(
        0,
        Math.min(Math.max(length, this.readBytes), this.file.size - offset),
      );
      if (this.held.length < wanted) this.held = Buffer.alloc(wanted);
      this.heldOffset = offset;
      this.heldBytes = this.file.readUpTo(this.held, 0, wanted, offset);
    }
    const start = offset - this.heldOffset;
    return this.held.subarray(start, Math.min(start + length, this.heldBytes));
  }
}
