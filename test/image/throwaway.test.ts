import { expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { Slice } from '../../src/disk/slice.js';
import { ThrowawayOverlay } from '../../src/image/throwaway.js';
import { KiB, MiB } from '../../src/units.js';
import { expectContent, withImage } from '../support/disks.js';
import { fingerprint, tempFolder } from '../support/files.js';
import { Model } from '../support/model.js';
import { Random } from '../support/random.js';
import { applyToDisk, applyToModel, randomChange } from '../support/requests.js';
import { buildWithQemu } from '../support/variant.js';
import { XorFilter } from '../support/xor-filter.js';

const SHAPE = { unitBytes: 64 * KiB, spanBytes: 256 * KiB };

test.each([
  ['a part of a disk, of an odd size', (disk) => new Slice(disk, 'part', 1000, 2 * MiB + 77)],
  ['a filter that changes every byte', (disk) => new XorFilter(disk)],
])('an overlay on %s takes writes and holes, and leaves it as it was', (_name, floorOn) => {
  const folder = tempFolder();
  const { path } = buildWithQemu(folder, [{ format: 'qcow2', size: 3 * MiB }], SHAPE);
  const before = fingerprint(folder);
  withImage(path, { readOnly: true }, (image) => {
    const floor = floorOn(image);
    const [model, overlay] = [
      Model.of(readBytes(floor, 0, floor.size)),
      new ThrowawayOverlay(floor),
    ];
    const [random, earlier] = [new Random('throwaway'), []];
    for (let count = 0; count < 40; count++) {
      const change = randomChange(random, SHAPE, floor.size, earlier);
      applyToDisk(overlay, change);
      expectContent(overlay, applyToModel(model, change));
    }
    overlay.close();
  });
  expect(fingerprint(folder)).toEqual(before);
});
