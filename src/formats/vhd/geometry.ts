import { alignDown, SECTOR } from '../../units.js';
import { XEN } from './footer.js';

export interface Geometry {
  readonly cylinders: number;
  readonly heads: number;
  readonly sectorsPerTrack: number;
}

/** It stands for "see the size field", also to readers that otherwise go by the geometry. */
export const LARGEST_GEOMETRY: Geometry = { cylinders: 65535, heads: 16, sectorsPerTrack: 255 };

export const VIRTUAL_PC = 'vpc ';
const SIZED_BY_GEOMETRY = [VIRTUAL_PC, 'qemu'];
/** QEMU 7.2 goes by the size field for these creators, and by the geometry for all others. */
export const SIZED_BY_FIELD = ['win ', 'qem2', 'd2v ', 'CTXS', XEN];

export function bytesOf({ cylinders, heads, sectorsPerTrack }: Geometry): number {
  return cylinders * heads * sectorsPerTrack * SECTOR;
}

/** The size that the product which made the image shows its guest. See also `diskSize`. */
export function leastSize(footer: Geometry & { creator: string; currentSize: number }): number {
  const stated = alignDown(footer.currentSize, SECTOR);
  const byGeometry = bytesOf(footer);
  const isUsable = byGeometry > 0 && byGeometry !== bytesOf(LARGEST_GEOMETRY);
  return isUsable && SIZED_BY_GEOMETRY.includes(footer.creator)
    ? Math.min(byGeometry, stated)
    : stated;
}

/** The specification's geometry for a count of sectors. It rounds down. */
export function standardGeometry(sectors: number): Geometry {
  if (sectors * SECTOR >= bytesOf(LARGEST_GEOMETRY)) return LARGEST_GEOMETRY;
  const shaped = (heads: number, sectorsPerTrack: number): Geometry => ({
    cylinders: Math.floor(sectors / sectorsPerTrack / heads),
    heads,
    sectorsPerTrack,
  });
  if (sectors >= 65535 * 16 * 63) return shaped(16, 255);
  const fewHeads = Math.max(Math.ceil(Math.floor(sectors / 17) / 1024), 4);
  return (
    [shaped(fewHeads, 17), shaped(16, 31)].find(
      ({ cylinders, heads }) => heads <= 16 && cylinders < 1024,
    ) ?? shaped(16, 63)
  );
}

/** The first standard geometry that holds `size`, or the largest if none does. */
export function geometryHolding(size: number): Geometry {
  for (let sectors = size / SECTOR; sectors * SECTOR < bytesOf(LARGEST_GEOMETRY); sectors++) {
    const geometry = standardGeometry(sectors);
    if (bytesOf(geometry) >= size) return geometry;
  }
  return LARGEST_GEOMETRY;
}
