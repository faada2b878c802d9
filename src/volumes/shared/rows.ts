import type { Allocated } from '../../disk/disk.js';
import type { Area } from './mapped-disk.js';
import { attempt } from './problems.js';

/** A disk whose every row of `rowBytes` is made from the next `shareBytes` of each area. */
export interface Rows {
  readonly areas: readonly Area[];
  readonly rowBytes: number;
  readonly shareBytes: number;
  /** Throws if zeros in this range of the areas prove nothing. */
  readonly check?: (areaOffset: number, length: number) => void;
}

/** Whole rows are zeros where every area is. Smaller holes are not looked for. */
export function allocatedRows(
  { areas, rowBytes, shareBytes, check }: Rows,
  guestOffset: number,
  length: number,
): Allocated {
  const intoRow = guestOffset % rowBytes;
  const areaOffset = ((guestOffset - intoRow) / rowBytes) * shareBytes;
  const answer = (rows: number, zeros: boolean): Allocated => ({
    length: Math.min(length, Math.max(rows, 1) * rowBytes - intoRow),
    zeros,
  });
  const found = attempt(() => {
    let rows = Math.ceil((intoRow + length) / rowBytes);
    for (const { disk, offset } of areas) {
      const start = offset + areaOffset;
      const own = disk.allocated(start, Math.min(rows * shareBytes, disk.size - start));
      if (!own.zeros) return answer(Math.ceil(own.length / shareBytes), false);
      rows = Math.floor(own.length / shareBytes);
      if (rows === 0) return answer(1, false);
    }
    check?.(areaOffset, rows * shareBytes);
    return answer(rows, true);
  });
  return found instanceof Error ? { length, zeros: false } : found;
}
