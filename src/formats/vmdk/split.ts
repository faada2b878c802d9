import { alignDown, alignUp, GiB, MiB } from '../../units.js';

/** VMware's and VirtualBox's size. With its tables, a full extent stays under 2 GiB. */
export const SPLIT_BYTES = 2047 * MiB;
/** VirtualBox reads under 1100 lines, and QEMU keeps every extent open. */
const MOST_USUAL_EXTENTS = 1000;
/** Where there would be more, extents get larger, so that the disk has this many. */
const LARGE_EXTENTS = 512;
const FEWEST_ADDED = 64;

/** The size of the extents for `bytes` more of a disk that has `existing` extents. */
export function splitBytesFor(bytes: number, existing = 0): number {
  if (existing + Math.ceil(bytes / SPLIT_BYTES) <= MOST_USUAL_EXTENTS) return SPLIT_BYTES;
  const least = bytes / Math.max(LARGE_EXTENTS - existing, FEWEST_ADDED);
  return least <= SPLIT_BYTES ? SPLIT_BYTES : alignUp(least, GiB);
}

/**
 * The sizes of the extents from `start` to `end`. They end at multiples of `splitBytes` in the
 * disk, even after extents of other sizes: VirtualBox's resize takes the remainder of the disk's
 * size for the size of its last extent.
 */
export function splitSizes(start: number, end: number, splitBytes: number): number[] {
  const sizes: number[] = [];
  for (let at = start; at < end;) {
    const next = Math.min(alignDown(at, splitBytes) + splitBytes, end);
    sizes.push(next - at);
    at = next;
  }
  return sizes;
}

/** `prefix` is like `disk-s`. */
export function splitName(prefix: string, number: number): string {
  return `${prefix}${String(number).padStart(3, '0')}.vmdk`;
}
