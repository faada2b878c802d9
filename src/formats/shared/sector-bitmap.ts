import type { Tables } from '../../disk/table-cache.js';

/** Which bit of a byte stands for the first of its eight sectors. */
export type BitOrder = 'msb-first' | 'lsb-first';

export interface BitRun {
  readonly set: boolean;
  readonly count: number;
}

/**
 * Bitmaps with a bit for each sector, read and written through a file's table cache. A bitmap is
 * named by its host offset, and has fewer than 2^31 bits.
 */
export class SectorBitmaps {
  constructor(
    private readonly tables: Pick<Tables, 'u8' | 'u32le' | 'read' | 'write'>,
    private readonly order: BitOrder,
  ) {}

  /** The value of bit `first`, and how many bits from there on have it: one to `most`. */
  run(bitmapOffset: number, first: number, most: number): BitRun {
    const { tables } = this;
    const end = first + most;
    const set = (tables.u8(bitmapOffset + (first >> 3)) & this.mask(first)) !== 0;
    const sameByte = set ? 0xff : 0;
    const sameWord = set ? 0xffffffff : 0;
    let bit = first;
    while (bit < end) {
      const byteOffset = bitmapOffset + (bit >> 3);
      if (byteOffset % 4 === 0 && end - bit >= 32 && tables.u32le(byteOffset) === sameWord) {
        bit = (bit & ~7) + 32;
        continue;
      }
      const differing = tables.u8(byteOffset) ^ sameByte;
      if (differing === 0) bit = (bit & ~7) + 8;
      else if (differing & this.mask(bit)) break;
      else bit++;
    }
    return { set, count: Math.min(bit, end) - first };
  }

  /** Sets or clears `count` bits in one write, or in none if they have that value already. */
  fill(bitmapOffset: number, first: number, count: number, set: boolean): void {
    const present = this.run(bitmapOffset, first, count);
    if (present.set === set && present.count === count) return;
    const byteOffset = bitmapOffset + (first >> 3);
    const start = first & 7;
    const end = start + count;
    const bytes = this.tables.read(byteOffset, (end + 7) >> 3);
    for (let bit = start; bit < end;) {
      const index = bit >> 3;
      const wholeBytes = (bit & 7) === 0 ? (end - bit) >> 3 : 0;
      if (wholeBytes > 0) {
        bytes.fill(set ? 0xff : 0, index, index + wholeBytes);
        bit += wholeBytes * 8;
      } else {
        const mask = this.mask(bit++);
        bytes[index] = ((bytes[index] ?? 0) & ~mask) | (set ? mask : 0);
      }
    }
    this.tables.write(byteOffset, bytes);
  }

  private mask(bit: number): number {
    return this.order === 'lsb-first' ? 1 << (bit & 7) : 0x80 >> (bit & 7);
  }
}
