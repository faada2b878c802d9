import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { openLayer, withTop } from '../../../src/image/chain.js';
import { checkImage } from '../../../src/tools/check.js';
import { convertImage } from '../../../src/tools/convert.js';
import { engineOn } from '../../../src/tools/resize.js';
import { KiB, MiB } from '../../../src/units.js';
import { noticesOf, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import {
  cowdDisk,
  descriptorText,
  hostedExtent,
  put,
  scribble,
  seSparseDisk,
  singleFile,
  tablePlaces,
  u32,
  u32At,
  u64,
} from './images.js';

/** As `[offset, length]` in KiB, in the order of the disk. */
const damageOf = (path) =>
  checkImage(path)
    .damaged.map(({ offset, length }) => [offset / KiB, length / KiB])
    .sort(([a], [b]) => a - b);

const salvaging = (path, use) =>
  withTop(path, {}, 'read', (files, top) =>
    use(engineOn(openLayer(files, top, { salvage: true }), [])),
  );

/** `check` names exactly these ranges, and every byte outside them is read, and right. */
function expectDamage(path, model, ranges) {
  expect(damageOf(path)).toEqual(ranges);
  salvaging(path, (disk) => {
    let at = 0;
    for (const [offset, length] of [...ranges, [model.size / KiB, 0]]) {
      const count = offset * KiB - at;
      expect(readBytes(disk, at, count).equals(model.read(at, count))).toBe(true);
      at = (offset + length) * KiB;
    }
  });
}

describe('check names exactly what is in doubt', () => {
  function hosted(options = { redundant: false }) {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB, options);
    const model = scribble(path, new Model(MiB), [0, 8 * KiB, 512 * KiB]);
    return { path, model, ...tablePlaces(path, 'gd') };
  }

  test('for a grain that is mapped twice: both places, and not their neighbours', () => {
    const { path, model, table } = hosted();
    patchFile(path, table + 100 * 4, peek(path, table + 4, 4));
    expectDamage(path, model, [
      [4, 4],
      [400, 4],
    ]);
  });

  test('for a cut-off file: from the first byte that it lacks', () => {
    const { path, model } = hosted();
    fs.truncateSync(path, fs.statSync(path).size - 11 * KiB);
    expectDamage(path, model, [
      [13, 3],
      [512, 8],
    ]);
  });

  test('for a table that lies on a grain: the grain, and all that the table maps', () => {
    const folder = memoryFolder();
    const sectors = Array.from({ length: 40 }, (_, index) => [index * 512, 0]);
    const { path, extent, model } = cowdDisk(folder, 'd', { model: new Model(4 * MiB) }, sectors);
    patchFile(extent, 2048 + 4, u32(5 + 32));
    expectDamage(path, model, [
      [0, 16],
      [2048, 2048],
    ]);
  });

  test('for a stale redundant table: nothing', () => {
    const { path, model } = hosted({});
    patchFile(path, tablePlaces(path, 'rgd').table, Buffer.alloc(512));
    expect(checkImage(path).corruptions).toBe(1);
    expectDamage(path, model, []);
  });

  test('for a seSparse table that is mapped twice: both of its ranges', () => {
    const below = { model: new Model(48 * MiB) };
    const { path, extent, model } = seSparseDisk(memoryFolder(), 'd', below, [[0, 1, 0]]);
    patchFile(extent, 8 * 512 + 16, peek(extent, 8 * 512, 8));
    expectDamage(path, model, [
      [0, 16 * KiB],
      [32 * KiB, 16 * KiB],
    ]);
  });

  test('for flat extents that overlap: the shared bytes in both', () => {
    const folder = memoryFolder();
    put(folder, 'a.img', Buffer.alloc(16 * KiB));
    const lines = ['RW 16 FLAT "a.img" 0', 'RW 8 ZERO', 'RW 16 FLAT "a.img" 14'];
    expectDamage(put(folder, 'd.vmdk', descriptorText('custom', lines)), new Model(20 * KiB), [
      [7, 1],
      [12, 1],
    ]);
  });
});

describe('in a split disk', () => {
  function split() {
    const folder = memoryFolder();
    const files = [1, 2].map((number) => hostedExtent(folder, `d-s00${number}.vmdk`, MiB));
    const lines = [1, 2].map((number) => `RW 1024 SPARSE "d-s00${number}.vmdk"`);
    const path = put(folder, 'd.vmdk', descriptorText('twoGbMaxExtentSparse', lines));
    return { path, files, model: scribble(path, new Model(MiB), [0, 512 * KiB]) };
  }

  test('damage in room that the descriptor does not use is not laid on the next extent', () => {
    const { path, files, model } = split();
    patchFile(files[0], tablePlaces(files[0], 'gd').directory + 4, u32(2 ** 30));
    expect(checkImage(path).corruptions).toBe(1);
    expectDamage(path, model, []);
  });

  test('an extent without its header costs only its own range, and stops all writing', () => {
    const { path, files, model } = split();
    fs.truncateSync(files[0], 100);
    expect(noticesOf(path)).toEqual({
      writable: false,
      notices: expect.stringContaining('1 of its extents cannot be read'),
    });
    withImage(path, {}, (disk) => {
      expect(thrownBy(() => readBytes(disk, 0, 1)).code).toBe('truncated');
      expect(readBytes(disk, 512 * KiB, KiB)).toEqual(model.read(512 * KiB, KiB));
    });
    expectDamage(path, model, [[0, 512]]);
  });

  test('a missing extent is an error, unless the rest is to be salvaged', () => {
    const { path, files, model } = split();
    fs.rmSync(files[1]);
    expect(thrownBy(() => withImage(path, {}, () => {})).code).toBe('not-found');
    expectDamage(path, model, [[512, 512]]);
  });
});

describe('a stream that is cut off', () => {
  const GRAINS = [0, 128 * KiB, 32 * MiB, 32 * MiB + 128 * KiB];
  async function stream(convert = (raw, path) => convertImage(raw, path, { compress: true })) {
    const folder = memoryFolder();
    const model = new Model(33 * MiB);
    for (const offset of GRAINS) model.write(offset, new Random(`${offset}`).bytes(2 * KiB));
    const path = join(folder, 'd.vmdk');
    await convert(model.save(join(folder, 'd.raw')), path);
    const markerOf = (offset) => fs.readFileSync(path).indexOf(u64(offset / 512), 64 * KiB);
    return { path, model, markerOf };
  }

  test('keeps the grains before the cut, and the gaps between them', async () => {
    const { path, model, markerOf } = await stream();
    fs.truncateSync(path, markerOf(GRAINS[3]) + KiB);
    expectDamage(path, model, [[32 * KiB + 128, 896]]);
    fs.truncateSync(path, markerOf(GRAINS[1]));
    expectDamage(path, model, [[64, 33 * KiB - 64]]);
    salvaging(path, (disk) => {
      expect(thrownBy(() => readBytes(disk, 64 * KiB, 1))).toBeInstanceOf(ImgmountError);
    });
  });

  test('has lost nothing if only its footer is missing', async () => {
    const { path, model } = await stream();
    fs.truncateSync(path, fs.statSync(path).size - 1024);
    expect(checkImage(path).corruptions).toBe(1);
    expectDamage(path, model, []);
  });

  test('is not trusted if its grains are out of order', async () => {
    const { path, model, markerOf } = await stream();
    const last = markerOf(GRAINS[3]);
    patchFile(path, last, u64(128));
    fs.truncateSync(path, last + KiB);
    expectDamage(path, model, [[0, 33 * KiB]]);
  });

  test('loses only the missing grains if its tables come first', async () => {
    const { path, model } = await stream((raw, to) =>
      qemuImg('convert', '-O', 'vmdk', '-o', 'subformat=streamOptimized', raw, to),
    );
    fs.truncateSync(path, u32At(path, tablePlaces(path, 'gd', 1).table + 8) * 512);
    expectDamage(path, model, [[32 * KiB + 128, 64]]);
  });
});
