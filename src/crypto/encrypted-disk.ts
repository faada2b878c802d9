import { advice } from '../advice.js';
import { checkRange } from '../disk/chain.js';
import { DiskFilter, type Allocated, type Disk, type ZeroMode } from '../disk/disk.js';
import { errorWith, fileError, type ImgmountError } from '../errors.js';
import { EncryptedStore } from './encrypted-store.js';
import type { SectorCipher } from './sector-cipher.js';

/** The answer to a discard. */
export function noHoles(name: string): ImgmountError {
  const cause = `${name}: an encrypted volume cannot have holes.`;
  return errorWith('unsupported', advice(cause, 'Write zeros instead.'), 'ENOTSUP');
}

/** What a disk of encrypted sectors holds. A hole beneath it is no hole in it. */
export class EncryptedDisk extends DiskFilter {
  private readonly store: EncryptedStore;

  /** `inner` has a whole number of the cipher's sectors. */
  constructor(
    inner: Disk,
    private readonly name: string,
    private readonly cipher: SectorCipher,
  ) {
    super(inner);
    this.store = new EncryptedStore(inner, cipher);
  }

  override get sectorBytes(): number {
    return Math.max(this.cipher.sectorBytes, this.inner.sectorBytes ?? 0);
  }

  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    checkRange(this.name, this.size, guestOffset, length);
    this.store.read(buffer, start, length, guestOffset);
  }

  override write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void {
    this.checkWrite(guestOffset, length);
    this.store.write(buffer, start, length, guestOffset, hold);
  }

  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.checkWrite(guestOffset, length);
    if (mode !== 'keep') throw noHoles(this.name);
    this.store.zero(guestOffset, length);
  }

  override allocated(guestOffset: number, length: number): Allocated {
    checkRange(this.name, this.size, guestOffset, length);
    return super.allocated(guestOffset, length);
  }

  private checkWrite(guestOffset: number, length: number): void {
    if (!this.writable) throw fileError('read-only', this.name, 'it is open for reading only.');
    checkRange(this.name, this.size, guestOffset, length);
  }
}
