import { randomBytes } from 'node:crypto';
import type { FileIo, ZeroMode } from '../host/file-io.js';
import { HostFile } from '../host/host-file.js';
import { alignDown, alignUp, SECTOR } from '../units.js';
import { isAllZeros } from '../zeros.js';
import { asBuffer, EncryptedStore } from './encrypted-store.js';
import { AesSectorCipher, type SectorCipher } from './sector-cipher.js';

const KEY_BYTES = 64;

/**
 * A file that behaves like `stored`, which must be new and empty, and keeps all that is written to
 * it encrypted there. The key is random, and exists only in memory. Closing it closes `stored`.
 */
export function encryptThrowaway(stored: HostFile): HostFile {
  if (stored.size > 0) throw new RangeError('only an empty file can be given a new key');
  const key = randomBytes(KEY_BYTES);
  const cipher = new AesSectorCipher({ mode: 'xts', iv: { kind: 'plain64' } }, key);
  key.fill(0);
  const io = new ThrowawayIo(stored, new EncryptedStore(stored, keepingHoles(cipher)));
  return new HostFile(stored.path, io, { writable: true, regular: true, throwaway: true });
}

/** A stored sector of zeros stands for zeros. No real sector encrypts to that. */
function keepingHoles(cipher: SectorCipher): SectorCipher {
  return {
    sectorBytes: SECTOR,
    encrypt: (plain, target, offset) => cipher.encrypt(plain, target, offset),
    decrypt(sectors, offset) {
      for (let start = 0, end; start < sectors.length; start = end + SECTOR) {
        for (end = start; end < sectors.length && !isAllZeros(sectors, end, SECTOR);) end += SECTOR;
        if (end > start) cipher.decrypt(sectors.subarray(start, end), offset + start);
      }
    },
  };
}

/** The stored file has whole sectors. What its last one holds past `length` is zeros. */
class ThrowawayIo implements FileIo {
  private length = 0;

  constructor(
    private readonly stored: HostFile,
    private readonly store: EncryptedStore,
  ) {}

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const count = Math.max(Math.min(length, this.length - offset), 0);
    this.store.read(asBuffer(buffer), start, count, offset);
    return count;
  }

  write(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const oldSize = this.stored.size;
    try {
      this.store.write(asBuffer(buffer), start, length, offset);
    } catch (error) {
      // One that grew the file before it failed is a short write, so that its caller knows the size.
      if (this.stored.size <= Math.max(oldSize, offset)) throw error;
      length = Math.min(length, alignDown(this.stored.size, SECTOR) - offset);
      if (length <= 0) throw error;
    }
    this.length = Math.max(this.length, offset + length);
    return length;
  }

  size(): number {
    return this.length;
  }

  truncate(size: number): void {
    const storedSize = alignUp(size, SECTOR);
    if (size < this.length) this.store.zero(size, storedSize - size);
    this.stored.truncate(storedSize);
    this.length = size;
  }

  sync(): void {
    this.stored.sync();
  }

  zero(offset: number, length: number, mode: ZeroMode): boolean {
    const end = Math.min(offset + length, this.length);
    const [first, last] = [alignUp(offset, SECTOR), alignDown(end, SECTOR)];
    if (first >= last) this.store.zero(offset, end - offset);
    else {
      if (mode === 'keep') this.stored.zero(first, last - first, mode);
      else if (!this.stored.release(first, last - first)) return false;
      this.store.zero(offset, first - offset);
      this.store.zero(last, end - last);
    }
    return true;
  }

  seek(offset: number, target: 'data' | 'hole'): number {
    if (offset >= this.length) return Infinity;
    const { hole, length } = this.stored.holeAt(offset, this.length - offset);
    return hole === (target === 'hole') ? offset : offset + length;
  }

  descriptor(): number {
    return -1;
  }

  outerDescriptor(): number {
    return this.stored.descriptor();
  }

  close(): void {
    this.stored.close();
  }
}
