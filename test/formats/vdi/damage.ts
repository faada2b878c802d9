// Holds the ranges that `check` reports against what a reader gets. VHDX and Parallels use it too.
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { thrownBy, withImage } from '../../support/disks.js';

/** The damaged ranges as `[start, end]` in `unitBytes`, in order and joined where they touch. */
export function damagedRanges(path, unitBytes = 1) {
  const ranges = [];
  for (const { offset, length } of checkImage(path).damaged.toSorted(
    (a, b) => a.offset - b.offset,
  )) {
    const last = ranges.at(-1);
    if (last && offset <= last[1]) last[1] = Math.max(last[1], offset + length);
    else ranges.push([offset, offset + length]);
  }
  return ranges.map((range) => range.map((byte) => byte / unitBytes));
}

/** Requires both ends of each range to be unreadable, and every other byte to be the model's. */
export function expectExactLoss(path, model) {
  const ranges = damagedRanges(path);
  expect(ranges).not.toEqual([]);
  withImage(path, { readOnly: true }, (disk) => {
    for (const byte of ranges.flatMap(([start, end]) => [start, end - 1]))
      expect(thrownBy(() => readBytes(disk, byte, 1)).code).toBe('truncated');
    const edges = [0, ...ranges.flat(), model.size];
    for (let nth = 0; nth < edges.length; nth += 2) {
      const [offset, length] = [edges[nth], edges[nth + 1] - edges[nth]];
      expect(readBytes(disk, offset, length).equals(model.read(offset, length))).toBe(true);
    }
  });
}
