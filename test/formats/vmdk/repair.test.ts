import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { checkImage } from '../../../src/tools/check.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import {
  AT,
  copiesAgree,
  cowdDisk,
  expectQemuAgrees,
  flatDisk,
  singleFile,
  tablePlaces,
  u32,
  u32At,
  u64,
} from './images.js';

const WRITTEN = [0, 4 * KiB, 8 * KiB, 512 * KiB];

function filled(options = {}) {
  const folder = memoryFolder();
  const path = singleFile(folder, 'd.vmdk', MiB, options);
  const model = new Model(MiB);
  WRITTEN.forEach((offset, index) => model.fill(offset, 4 * KiB, index + 1));
  withImage(path, {}, (disk) =>
    WRITTEN.forEach((at) => writeBytes(disk, at, model.read(at, 4 * KiB))),
  );
  const [gd, rgd] = ['gd', 'rgd'].map((which) => tablePlaces(path, which));
  const patch = (offset, bytes) => patchFile(path, offset, bytes);
  return { folder, path, model, gd, rgd, patch, grain: u32At(path, gd.table) };
}

/** A read may fail only where `check` reports damage. Returns how many of five were compared. */
function expectRightOrError(path, model) {
  const { damaged } = checkImage(path);
  const isListed = (at) =>
    damaged.some(({ offset, length }) => at >= offset && at < offset + length);
  let compared = 0;
  withImage(path, { readOnly: true }, (disk) => {
    for (const offset of [...WRITTEN, 12 * KiB]) {
      try {
        expect(readBytes(disk, offset, 4 * KiB).equals(model.read(offset, 4 * KiB))).toBe(true);
        compared++;
      } catch (error) {
        if (!(error instanceof ImgmountError) || !isListed(offset)) throw error;
      }
    }
  });
  return compared;
}

const noise = () => new Random('noise').bytes(512);

const DAMAGE = {
  'a zeroed directory': ({ patch, gd }) => patch(gd.directory, Buffer.alloc(512)),
  'a zeroed directory and tables': ({ patch, gd }) => patch(gd.directory, Buffer.alloc(1536)),
  'noise in the directory': ({ patch, gd }) => patch(gd.directory, noise()),
  'a zeroed table': ({ patch, gd }) => patch(gd.table, Buffer.alloc(512)),
  'noise in a table': ({ patch, gd }) => patch(gd.table, noise()),
  'a table on a grain': ({ patch, gd, grain }) => patch(gd.directory, u32(grain)),
  'a table on another': ({ patch, gd }) => patch(gd.directory + 4, u32(gd.table / 512)),
  'an entry on the descriptor': ({ patch, gd }) => patch(gd.table, u32(2)),
  'an entry on another grain': ({ patch, gd, grain }) => patch(gd.table + 4, u32(grain)),
  'an entry off by a sector': ({ patch, gd, grain }) => patch(gd.table, u32(grain + 1)),
  'a directory outside the file': ({ patch }) => patch(AT.gd, u64(2 ** 40)),
  'a directory on a grain': ({ patch, grain }) => patch(AT.gd, u64(grain)),
  'a zeroed redundant directory': ({ patch, rgd }) => patch(rgd.directory, Buffer.alloc(512)),
  'a zeroed redundant table': ({ patch, rgd }) => patch(rgd.table, Buffer.alloc(512)),
  'noise in the redundant directory': ({ patch, rgd }) => patch(rgd.directory, noise()),
  'noise in a redundant table': ({ patch, rgd }) => patch(rgd.table, noise()),
};

test.each(Object.keys(DAMAGE))('%s is found, never misread, and repaired from the copy', (name) => {
  const image = filled();
  const { folder, path, model } = image;
  DAMAGE[name](image);
  const before = fingerprint(folder);
  expect(checkImage(path).corruptions).toBeGreaterThan(0);
  const compared = expectRightOrError(path, model);
  // A damaged copy hides nothing, and a damaged entry hides only its own grain.
  if (name.includes('redundant')) expect(compared).toBe(5);
  if (name.startsWith('an entry')) expect(compared).toBe(4);
  expect(fingerprint(folder)).toEqual(before);
  expect(checkImage(path, { repair: 'all' })).toMatchObject({ corruptions: 0, leaks: 0 });
  expect(copiesAgree(path)).toBe(true);
  expectQemuAgrees(path, model);
});

test('a lost table is not taken for a leak, and stops all writing', () => {
  const image = filled();
  const { folder, path } = image;
  DAMAGE['a zeroed table'](image);
  const before = fingerprint(folder);
  expect(checkImage(path, { repair: 'leaks' })).toMatchObject({
    leaks: 0,
    damaged: [{ offset: 0, length: 12 * KiB }],
  });
  expect(fingerprint(folder)).toEqual(before);
  withImage(path, {}, (disk) => {
    expect(thrownBy(() => writeBytes(disk, 600 * KiB, Buffer.from('x'))).code).toBe('corrupt');
  });
});

test('a table that was made on demand is restored in new space', () => {
  const { path, model, patch, gd } = filled({ withoutTables: true });
  patch(gd.directory, u32(0));
  expect(checkImage(path, { repair: 'all' })).toMatchObject({
    corruptionsFixed: 3,
    corruptions: 0,
  });
  expectQemuAgrees(path, model);
});

describe('without a sound copy', () => {
  function repaired(path) {
    const notices = [];
    const report = checkImage(path, { repair: 'all', onNotice: (text) => notices.push(text) });
    return { corruptions: report.corruptions, notices: notices.join() };
  }

  test('a grain that is mapped twice is copied', () => {
    const { path, model, patch, gd, grain } = filled({ redundant: false });
    patch(gd.table + 12, u32(grain));
    expect(checkImage(path).findings[0].message).toContain('mapped twice');
    expect(repaired(path).corruptions).toBe(0);
    withImage(path, {}, (disk) => writeBytes(disk, 0, Buffer.from('x')));
    expectQemuAgrees(path, model.fill(12 * KiB, 4 * KiB, 1).write(0, Buffer.from('x')));
  });

  test('a cut-off file keeps every byte that it has, and the loss is told', () => {
    const { path, model } = filled();
    fs.truncateSync(path, fs.statSync(path).size - 5 * KiB);
    expect(repaired(path)).toEqual({
      corruptions: 0,
      notices: expect.stringContaining('5 KiB between guest offsets 11264 and 528384'),
    });
    expectQemuAgrees(path, model.zero(11 * KiB, MiB - 11 * KiB));
  });

  test('guest data that a directory takes for a table is left alone', () => {
    const folder = memoryFolder();
    const sectors = Array.from({ length: 40 }, (_, index) => [index * 512, 0xee]);
    const { path, extent } = cowdDisk(folder, 'd', { model: new Model(4 * MiB) }, sectors);
    patchFile(extent, 2048 + 4, u32(5 + 32));
    const before = fingerprint(folder);
    expect(repaired(path).notices).toContain('left as they are');
    expect(fingerprint(folder)).toEqual(before);
  });
});

test('leaks are freed: at the end by cutting, and between grains as holes', () => {
  const { path, model, patch, gd, rgd, grain } = filled();
  const { size } = fs.statSync(path);
  for (const { table } of [gd, rgd]) patch(table, u32(0));
  patch(size, Buffer.alloc(8 * KiB, 1));
  expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 3 });
  expect(checkImage(path, { repair: 'leaks' })).toMatchObject({ leaksFixed: 3, leaks: 0 });
  expect([fs.statSync(path).size, peek(path, grain * 512, 1)[0]]).toEqual([size, 0]);
  expectQemuAgrees(path, model.zero(0, 4 * KiB));
});

test('a short flat extent is found, with the range that it lacks', () => {
  const folder = memoryFolder();
  const { path } = flatDisk(folder, 'vm', MiB);
  fs.truncateSync(`${folder}/vm-flat.vmdk`, 1000 * KiB);
  expect(checkImage(path).damaged).toMatchObject([{ offset: 1000 * KiB, length: 24 * KiB }]);
});

test('an interrupted repair misreads nothing, and can be run again', () => {
  const image = filled();
  const { folder, path, model, patch, gd, rgd, grain } = image;
  patch(gd.directory + 4, u32(2 ** 30));
  patch(gd.table + 4, u32(0));
  for (const { table } of [gd, rgd]) patch(table + 12, u32(grain));
  model.fill(12 * KiB, 4 * KiB, 1);
  interruptEverywhere(
    folder,
    (options) => checkImage(path, { ...options, repair: 'all' }),
    (options) => {
      expectRightOrError(path, model);
      checkImage(path, { ...options, repair: 'all' });
      expectImage(path, model);
      expectSound(path);
    },
  );
});
