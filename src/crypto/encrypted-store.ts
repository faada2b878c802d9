import { alignDown, alignUp, MiB } from '../units.js';
import type { SectorCipher } from './sector-cipher.js';

/** Where ciphertext lies: a `Disk` or a `HostFile`. It is given whole sectors only. */
export interface Backing {
  readonly size: number;
  read(buffer: Buffer, start: number, length: number, offset: number): void;
  write(buffer: Buffer, start: number, length: number, offset: number, hold?: boolean): void;
}

/** The largest request of a mount, so that each is one write beneath, and needs one barrier. */
const PIECE_BYTES = MiB;
let zeros: Buffer | undefined;

/** Plain bytes at any offset and length, on encrypted sectors. It caches nothing. */
export class EncryptedStore {
  private readonly sectorBytes: number;
  /** The plain content of a sector that a request covers in part. */
  private readonly edge: Buffer;
  /** Holds nothing but ciphertext. */
  private outgoing: Buffer | undefined;

  constructor(
    private readonly backing: Backing,
    private readonly cipher: SectorCipher,
  ) {
    this.sectorBytes = cipher.sectorBytes;
    this.edge = Buffer.alloc(cipher.sectorBytes);
  }

  read(buffer: Buffer, start: number, length: number, offset: number): void {
    checkFit(buffer, start, length);
    const { sectorBytes, edge } = this;
    for (let done = 0, count; done < length; done += count) {
      const into = (offset + done) % sectorBytes;
      count = into === 0 ? alignDown(length - done, sectorBytes) : 0;
      if (count > 0) {
        this.load(buffer.subarray(start + done, start + done + count), offset + done);
        continue;
      }
      count = Math.min(length - done, sectorBytes - into);
      this.load(edge, offset + done - into);
      edge.copy(buffer, start + done, into, into + count);
    }
  }

  /** Each sector is written once and whole, so it holds its old or its new content at any time. */
  write(buffer: Buffer, start: number, length: number, offset: number, hold?: boolean): void {
    checkFit(buffer, start, length);
    for (let done = 0, count; done < length; done += count) {
      count = this.pieceAt(offset + done, length - done);
      this.store(buffer.subarray(start + done, start + done + count), offset + done, hold);
    }
  }

  /** Writes encrypted zeros. */
  zero(offset: number, length: number): void {
    zeros ??= Buffer.alloc(PIECE_BYTES);
    for (let done = 0, count; done < length; done += count) {
      count = this.pieceAt(offset + done, length - done);
      this.store(zeros.subarray(0, count), offset + done, false);
    }
  }

  /** A piece that is not the last ends with a sector. */
  private pieceAt(offset: number, length: number): number {
    return length <= PIECE_BYTES ? length : PIECE_BYTES - (offset % this.sectorBytes);
  }

  private load(sectors: Buffer, offset: number): void {
    this.backing.read(sectors, 0, sectors.length, offset);
    this.cipher.decrypt(sectors, offset);
  }

  private store(plain: Buffer, offset: number, hold: boolean | undefined): void {
    const { sectorBytes, edge, cipher, backing } = this;
    const outgoing = (this.outgoing ??= Buffer.alloc(PIECE_BYTES + sectorBytes));
    const first = alignDown(offset, sectorBytes);
    for (let done = 0, count; done < plain.length; done += count) {
      const into = (offset + done) % sectorBytes;
      const at = offset + done - into;
      const target = at === first ? outgoing : outgoing.subarray(at - first);
      count = into === 0 ? alignDown(plain.length - done, sectorBytes) : 0;
      if (count > 0) {
        cipher.encrypt(plain.subarray(done, done + count), target, at);
        continue;
      }
      count = Math.min(plain.length - done, sectorBytes - into);
      // A file grows by this write.
      if (at >= backing.size) edge.fill(0);
      else this.load(edge, at);
      plain.copy(edge, into, done, done + count);
      cipher.encrypt(edge, target, at);
    }
    backing.write(outgoing, 0, alignUp(offset + plain.length, sectorBytes) - first, first, hold);
  }
}

/** `subarray` would cut such a request short without a word. */
function checkFit(buffer: Buffer, start: number, length: number): void {
  if (start < 0 || start + length > buffer.length)
    throw new RangeError('the request does not fit its buffer');
}

/** The same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
