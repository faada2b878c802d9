import { checkRange } from '../disk/chain.js';
import { readBytes } from '../disk/disk.js';
import { stretchesOf } from '../disk/stretches.js';
import { WritePolicy } from '../disk/write-policy.js';
import { fileError, messageOf } from '../errors.js';
import type { Image } from '../image/open-image.js';
import type { Disk, Extent, OpenOptions } from './types.js';

/** The public face of an open image. Private fields keep the engine from becoming an export. */
export class OpenDisk implements Disk {
  readonly size: number;
  readonly readOnly: boolean;
  #image: Image | undefined;
  readonly #disk: WritePolicy;
  readonly #path: string;

  constructor(image: Image, onNotice: OpenOptions['onNotice']) {
    this.#image = image;
    this.#path = image.layers[0].path;
    this.#disk = new WritePolicy(image, (error) => onNotice?.(messageOf(error)));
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
    return readBytes(this.#open, offset, length);
  }

  write(offset: number, data: Uint8Array): void {
    if (!ArrayBuffer.isView(data))
      throw fileError('invalid-argument', this.#path, 'the data must be a Buffer or a Uint8Array.');
    const bytes = Buffer.from(data.buffer, data.byteOffset, data.byteLength);
    this.#open.write(bytes, 0, bytes.length, offset);
  }

  zero(offset: number, length: number): void {
    this.#open.zero(offset, length, 'keep');
  }

  discard(offset: number, length: number): void {
    this.#open.zero(offset, length, 'punch');
  }

  flush(): void {
    this.#open.flush();
  }

  *extents(): Generator<Extent> {
    let last: Extent | undefined;
    for (const { offset, length, zeros } of stretchesOf(OpenDisk.imageOf(this))) {
      if (last?.zero === zeros) last.length += length;
      else {
        if (last) yield last;
        OpenDisk.imageOf(this); // The caller may have closed it meanwhile.
        last = { offset, length, zero: zeros };
      }
    }
    if (last) yield last;
  }

  close(): void {
    this.#image = undefined;
    this.#disk.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  get #open(): WritePolicy {
    OpenDisk.imageOf(this);
    return this.#disk;
  }
}
