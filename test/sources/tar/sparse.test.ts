import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { stretchesOf } from '../../../src/disk/stretches.js';
import { GiB, KiB, MiB } from '../../../src/units.js';
import { pack } from '../../machines/ovf/build.js';
import { B, expectDisk, expectRefused, readsToList, sealHeader } from '../../support/archives.js';
import { expectImage, withImage } from '../../support/disks.js';
import { contentDespiteMisses } from '../../support/misses.js';
import { run } from '../../support/run.js';
import { scattered, SPARSE_FORMS, sparseTar } from './build.js';

const DISK = { disk: 'disk.raw' };

const dataRangesOf = (path, options) =>
  withImage(path, options, (disk) =>
    [...stretchesOf(disk)].flatMap(({ offset, length, zeros }) =>
      zeros ? [] : [[offset, length]],
    ),
  );

function edit(path, change) {
  const bytes = fs.readFileSync(path);
  change(bytes);
  fs.writeFileSync(path, bytes);
}

function replace(path, old, text) {
  edit(path, (bytes) => {
    expect(bytes.includes(old)).toBe(true);
    bytes.write(text, bytes.indexOf(old));
    sealHeader(bytes);
  });
}

describe.each(Object.keys(SPARSE_FORMS))('a sparse member (%s)', (form) => {
  test.each([
    ['many ranges', scattered(100)],
    // With the mark of the end, these fill the old form's header, and one more record.
    ['3 ranges', scattered(3)],
    ['24 ranges', scattered(24)],
    ['no data', { size: MiB, ranges: [] }],
    [
      'data at both ends',
      {
        size: MiB + 100,
        ranges: [
          [0, 4 * KiB],
          [MiB, 100],
        ],
      },
    ],
    [
      'data past 8 GiB',
      {
        size: 100 * GiB,
        ranges: [
          [9 * GiB, 8 * KiB],
          [99 * GiB, 4 * KiB],
        ],
      },
    ],
  ])('with %s is read, and its holes are holes', (_, shape) => {
    const { path, model } = sparseTar(form, shape);
    expect(fs.statSync(path).size).toBeLessThan(shape.size);
    expect(dataRangesOf(path, DISK)).toEqual(shape.ranges);
    expectImage(path, model, DISK);
    expectDisk(path, B, { disk: 'b.img' });
  });

  test('is read rightly although each read of the archive is first put off', () => {
    const { path } = sparseTar(form, scattered(30));
    const expected = fs.readFileSync(join(dirname(path), 'disk.raw'));
    expect(contentDespiteMisses(path, DISK).equals(expected)).toBe(true);
  });

  test('keeps a long name', () => {
    const name = `${'long'.repeat(40)}.raw`;
    const { path, model } = sparseTar(form, scattered(5), name);
    expectImage(path, model, { disk: name });
  });

  test('is refused wherever the archive is cut', () => {
    const { path } = sparseTar(form, scattered(30));
    for (const size of [100 * KiB, 2048, 1536, 1024, 700, 512]) {
      fs.truncateSync(path, size);
      expectRefused(path, 'truncated', 'the archive is truncated', DISK);
    }
  });
});

test.each([
  ['old GNU', 'ranges that overlap', '00000100000', '00000040000'],
  ['old GNU', 'more data than is stored', '00000010000', '00000020000'],
  ['old GNU', 'a range past the end', '00000240000', '00000400000'],
  ['pax 0.0', 'a wrong count', 'numblocks=5', 'numblocks=6'],
  ['pax 0.0', 'an offset without a length', 'sparse.numbytes', 'sparse.numbytez'],
  ['pax 0.0', 'no size', 'sparse.size', 'sparse.sizf'],
  ['pax 0.1', 'less data than is stored', '16384,4096', '16384,2048'],
  ['pax 0.1', 'text for a number', '16384,4096', '16384,4e03'],
  ['pax 0.1', 'no map', 'sparse.map', 'sparse.mop'],
  ['pax 1.0', 'ranges out of order', '\n32768\n', '\n02768\n'],
  ['pax 1.0', 'too high a count', '5\n16384\n', '9\n16384\n'],
  ['pax 1.0', 'too small a size', 'realsize=98304', 'realsize=18304'],
])('a map (%s) with %s is refused, and hides no other member', (form, _, old, text) => {
  const { path } = sparseTar(form, scattered(form === 'old GNU' ? 3 : 4));
  replace(path, old, text);
  expectRefused(path, 'corrupt', 'the map of the sparse file disk.raw is damaged', DISK);
  expectDisk(path, B, { disk: 'b.img' });
});

test('an unknown version of the sparse form is refused', () => {
  const { path } = sparseTar('pax 1.0', scattered(4));
  replace(path, 'major=1', 'major=2');
  expectRefused(path, 'unsupported', "an unknown version of tar's sparse form", DISK);
});

test("star's sparse form is refused", () => {
  const { path } = sparseTar('old GNU', scattered(2));
  replace(path, 'ustar  \0', 'ustar\x0000');
  expectRefused(path, 'unsupported', "star's sparse form", DISK);
});

test('an endless map is refused', () => {
  const { path } = sparseTar('pax 1.0', scattered(1));
  const start = fs.readFileSync(path).subarray(0, 1536);
  const map = Buffer.concat([Buffer.from('99999999\n'), Buffer.alloc(17 * MiB - 9, '0\n')]);
  start.write(map.length.toString(8).padStart(11, '0'), 1024 + 124);
  fs.writeFileSync(path, Buffer.concat([sealHeader(start, 1024), map, Buffer.alloc(1024)]));
  expectRefused(path, 'corrupt', 'more than 4194304 ranges', DISK);
});

test('a long map of the old form is listed in few reads', () => {
  expect(readsToList(sparseTar('old GNU', scattered(2000)).path)).toBeLessThan(5);
});

test('the holes of a sparse archive stay holes in its member', () => {
  const { path, model } = sparseTar('old GNU', scattered(3));
  const folder = dirname(path);
  const inner = pack(folder, { 'disk.raw': undefined });
  const outer = join(folder, 'outer.tar');
  run('fallocate', ['--dig-holes', inner]);
  run('tar', ['-S', '--hole-detection=raw', '-cf', outer, '-C', folder, 'vm.ova']);
  expectImage(outer, model);
  expect(dataRangesOf(outer, {})).toEqual(scattered(3).ranges);
});
