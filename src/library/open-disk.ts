import type { Face } from '../advice.js';
import { checkRange } from '../disk/chain.js';
import { readBytes } from '../disk/disk.js';
import { WritePolicy } from '../disk/write-policy.js';
import { fileError, messageOf } from '../errors.js';
import type { Image } from '../image/open-image.js';
import { speaking } from './face.js';
import type { Disk, Extent, OpenOptions } from './types.js';

/** The public face of an open image. Private fields keep the engine from becoming an export. */
export class OpenDisk implements Disk {
  readonly size: number;
  readonly readOnly: boolean;
  #image: Image | undefined;
  readonly #disk: WritePolicy;
  readonly #path: string;
  readonly #face: Face;

  constructor(image: Image, { onNotice, face }: OpenOptions & { face: Face }) {
    this.#face = face;
    this.#image = image;
    this.#path = image.layers[0].path;
    this.#disk = new WritePolicy(image, (error) => onNotice?.(messageOf(error, face)));
    this.size = image.size;
    this.readOnly = !image.writable;
  }

  static imageOf(disk: OpenDisk): Image {
    if (!disk.#image)
      throw fileError('invalid-argument', disk.#path, 'it has been closed. Open it again.');
    return disk.#image;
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
    this.#image = undefined;
    speaking(this.#face, () => this.#disk.close());
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #use<Result>(work: (disk: WritePolicy) => Result): Result {
    OpenDisk.imageOf(this);
    return speaking(this.#face, () => work(this.#disk));
  }
}
