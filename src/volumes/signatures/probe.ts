import { readBytes, type Disk } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import { ImgmountError } from '../../errors.js';
import { KiB } from '../../units.js';

export interface Range {
  readonly offset: number;
  readonly size: number;
}

interface Layout<Values> {
  readonly bytes: number;
  decode(buffer: Buffer): Values;
}

/** Most superblocks lie in here; btrfs's is the last of them. */
const HEAD_BYTES = 68 * KiB;

/** Reads a volume for the recognisers. What lies outside it, or cannot be read, matches nothing. */
export class Probe {
  readonly size: number;
  private head: Buffer | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly partitions: readonly Range[] = [],
  ) {
    this.size = disk.size;
  }

  get isWholeDisk(): boolean {
    return !(this.disk instanceof Slice);
  }

  /** The caller limits `length`, and does not change the result. */
  bytes(offset: number, length: number): Buffer {
    if (offset >= 0 && offset + length <= HEAD_BYTES) {
      this.head ??= this.read(0, HEAD_BYTES) ?? Buffer.alloc(0);
      if (this.head.length > 0) return this.head.subarray(offset, offset + length);
    }
    return this.read(offset, length) ?? Buffer.alloc(length);
  }

  decode<Values>(layout: Layout<Values>, offset = 0): Values {
    return layout.decode(this.bytes(offset, layout.bytes));
  }

  /** Each character of `magic` is one byte. Ask this first: decoding costs far more. */
  has(magic: string, offset = 0): boolean {
    return this.bytes(offset, magic.length).toString('latin1') === magic;
  }

  /**
   * Whether metadata at `offset` belongs to a partition, and not to the disk. A table that is too
   * large for the disk is that of a striped array, and says nothing about this member.
   */
  isInPartition(offset: number): boolean {
    const { partitions } = this;
    return (
      partitions.every((range) => range.offset + range.size <= this.size) &&
      partitions.some(
        (range) => range.offset > 0 && range.offset <= offset && offset < range.offset + range.size,
      )
    );
  }

  private read(offset: number, length: number): Buffer | undefined {
    if (!Number.isSafeInteger(offset) || offset < 0 || offset >= this.size) return undefined;
    try {
      const found = readBytes(this.disk, offset, Math.min(length, this.size - offset));
      return found.length === length ? found : Buffer.concat([found], length);
    } catch (error) {
      if (error instanceof ImgmountError) return undefined;
      throw error;
    }
  }
}
