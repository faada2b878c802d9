import { expect, test, vi } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { KiB } from '../../src/units.js';
import { deepChain } from '../support/deep-chain.js';
import { withImage } from '../support/disks.js';
import { tempFolder } from '../support/files.js';

test('a deep chain reads as QEMU reads it, in pieces of any size', () => {
  const { path, expected } = deepChain(tempFolder());
  withImage(path, { readOnly: true }, (disk) => {
    for (const step of [3 * KiB, 64 * KiB, 700 * KiB]) {
      const pieces = [];
      for (let at = 0; at < disk.size; at += step)
        pieces.push(readBytes(disk, at, Math.min(step, disk.size - at)));
      expect(Buffer.concat(pieces).equals(expected), `in steps of ${step}`).toBe(true);
    }
  });
});

test('parents that have nothing in a place are asked for it only once', () => {
  withImage(deepChain(tempFolder()).path, { readOnly: true }, (disk) => {
    const read = () => [0, 900 * KiB].map((offset) => readBytes(disk, offset, 4 * KiB));
    const asked = disk.layers.slice(1).map(({ layer }) => vi.spyOn(layer, 'map'));
    read();
    for (const spy of asked) spy.mockClear();
    read();
    expect(asked.map((spy) => spy.mock.calls.length)).toEqual([0, 0, 0, 0, 2]);
  });
});
