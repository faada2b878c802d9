import { checkRange } from '../disk/chain.js';
import { readBytes, type Disk as InnerDisk } from '../disk/disk.js';
import { fileError, usageError } from '../errors.js';
import { hasBeenClosed, OpenGuest } from './open-guest.js';
import type { Disk, Extent } from './types.js';

/** The public face of an image or a volume. Private fields keep the engine from becoming an export. */
export class OpenDisk implements Disk {
  readonly size: number;
  readonly readOnly: boolean;
  readonly #guest: OpenGuest;
  readonly #disk: InnerDisk;
  readonly #isVolume: boolean;
  readonly #path: string;
  #isClosed = false;

  constructor(guest: OpenGuest, volume?: InnerDisk) {
    this.#guest = guest;
    this.#disk = volume ?? guest.disk;
    this.#isVolume = volume !== undefined;
    this.#path = guest.path;
    this.size = this.#disk.size;
    this.readOnly = !this.#disk.writable;
  }

  /** For the calls that take a disk from `open`. */
  static withGuest<Result>(
    disk: unknown,
    call: string,
    work: (guest: OpenGuest) => Result,
  ): Result {
    if (!(disk instanceof OpenDisk) || disk.#isVolume)
      throw usageError(`${call}() takes a disk from open().`);
    return disk.#use(() => work(disk.#guest));
  }

  read(offset: number, length: number): Buffer {
    checkRange(this.#path, this.size, offset, length);
    return this.#use((disk) => readBytes(disk, offset, length));
  }

  write(offset: number, data: Uint8Array): void {
    if (!ArrayBuffer.isView(data))
      throw fileError('invalid-argument', this.#path, 'the data must be a Buffer or a Uint8Array.');
    const bytes = Buffer.from(data.buffer, data.byteOffset, data.byteLength);
    this.#use((disk) => disk.write(bytes, 0, bytes.length, offset));
  }

  zero(offset: number, length: number): void {
    this.#use((disk) => disk.zero(offset, length, 'keep'));
  }

  discard(offset: number, length: number): void {
    this.#use((disk) => disk.zero(offset, length, 'punch'));
  }

  flush(): void {
    this.#use((disk) => disk.flush());
  }

  *extents(): Generator<Extent> {
    let last: Extent | undefined;
    for (let offset = 0; offset < this.size;) {
      // The caller may close the disk between two extents.
      const { length, zeros } = this.#use((disk) => disk.allocated(offset, this.size - offset));
      if (last?.zero === zeros) last.length += length;
      else {
        if (last) yield last;
        last = { offset, length, zero: zeros };
      }
      offset += length;
    }
    if (last) yield last;
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    // A volume's images belong to the disk that it came from, which may be closed already.
    if (!this.#isVolume) this.#guest.close();
    else if (!this.#guest.isClosed) this.#guest.use(() => this.#disk.flush());
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #use<Result>(work: (disk: InnerDisk) => Result): Result {
    if (this.#isClosed) throw hasBeenClosed(this.#path);
    return this.#guest.use(() => work(this.#disk));
  }
}
