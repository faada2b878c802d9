import type { Allocated, ZeroMode } from '../../disk/disk.js';
import { MappedDisk, type Area, type Place } from './mapped-disk.js';

/** Chunks that are dealt to some areas in turn. One chunk from each area makes a row. */
export class StripedDisk extends MappedDisk {
  private readonly rowBytes: number;

  constructor(
    name: string,
    size: number,
    private readonly areas: readonly Area[],
    private readonly chunkBytes: number,
  ) {
    super(
      name,
      size,
      areas.map(({ disk }) => disk),
    );
    this.rowBytes = chunkBytes * areas.length;
  }

  protected map(guestOffset: number, length: number): Place {
    const { chunkBytes } = this;
    const index = Math.floor((guestOffset % this.rowBytes) / chunkBytes);
    const { disk, offset } = this.areas[index] as Area;
    const count = Math.min(length, chunkBytes - (guestOffset % chunkBytes));
    return this.place(disk, offset + this.shareBefore(guestOffset, index), count);
  }

  /** One call for each area: chunk by chunk, an image with larger clusters would free nothing. */
  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.checkChange(guestOffset, length);
    for (const [index, { disk, offset }] of this.areas.entries()) {
      const first = this.shareBefore(guestOffset, index);
      const count = this.shareBefore(guestOffset + length, index) - first;
      if (count > 0) disk.zero(offset + first, count, mode);
    }
  }

  /** Rows that are alike on every area are told at once, or a large disk would take minutes. */
  override allocated(guestOffset: number, length: number): Allocated {
    this.checkRange(guestOffset, length);
    return this.wholeRows(guestOffset, length) ?? super.allocated(guestOffset, length);
  }

  private wholeRows(guestOffset: number, length: number): Allocated | undefined {
    const { rowBytes, chunkBytes } = this;
    if (guestOffset % rowBytes !== 0 || length < rowBytes) return undefined;
    const into = (guestOffset / rowBytes) * chunkBytes;
    let rows = Math.floor(length / rowBytes);
    let first: Allocated | undefined;
    for (const { disk, offset } of this.areas) {
      const own = disk.allocated(offset + into, rows * chunkBytes);
      first ??= own;
      rows = Math.floor(own.length / chunkBytes);
      if (rows === 0 || own.zeros !== first.zeros || !own.absent !== !first.absent)
        return undefined;
    }
    return first && { ...first, length: rows * rowBytes };
  }

  /** How many of the bytes before `guestOffset` lie on one area. */
  private shareBefore(guestOffset: number, index: number): number {
    const { rowBytes, chunkBytes } = this;
    const intoRow = guestOffset % rowBytes;
    const inLastRow = Math.min(Math.max(intoRow - index * chunkBytes, 0), chunkBytes);
    return ((guestOffset - intoRow) / rowBytes) * chunkBytes + inLastRow;
  }
}
