import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { qemuImg, qemuIo } from '../../support/qemu.js';
import { damagedRanges, expectExactRangesWhenCut } from './damage.js';
import {
  CLUSTER,
  compressedImage,
  entryOffsetOf,
  fieldsOf,
  peek64,
  poke64,
  qemuImage,
  targetOf,
} from './images.js';

const COPIED = 1n << 63n;
const FAR = COPIED | BigInt(64 * MiB);
const filled = [[0, 4 * CLUSTER, 1]];
const small = (...steps) => qemuImage('cluster_size=4k', 4 * MiB, [...filled, ...steps]);
const setBits = (path, offset, bits) => poke64(path, offset, peek64(path, offset) | bits);

test.each([
  [
    'cluster_size=4k',
    [
      [0, 8 * KiB, 1],
      [4 * KiB, 4 * KiB, 0],
      [2 * MiB, 4 * KiB, 2],
    ],
    4 * KiB,
  ],
  [
    'cluster_size=16k,extended_l2=on',
    [
      [0, KiB, 1],
      [4 * KiB, KiB, 2],
      [20 * KiB, 512, 3],
    ],
    47 * KiB,
  ],
])(
  'wherever the file is cut, it opens, and check lists just what cannot be read (%s)',
  (create, steps, leastBytes) => {
    expectExactRangesWhenCut(qemuImage(create, 4 * MiB, steps).path, leastBytes, [0, 2 * MiB]);
  },
);

test('a cut in an L1 table that a resize has moved to the end costs only the lost entries', () => {
  const { path, model } = qemuImage('cluster_size=512', 64 * KiB, [[0, 8 * KiB, 1]]);
  qemuImg('resize', '-q', path, '4M');
  fs.truncateSync(path, fieldsOf(path).l1TableOffset + 512);
  expect(damagedRanges(path)).toEqual([[2 * MiB, 2 * MiB]]);
  withImage(path, { readOnly: true }, (disk) => {
    expect(readBytes(disk, 0, 2 * MiB).equals(model.read(0, 2 * MiB))).toBe(true);
    expect(thrownBy(() => readBytes(disk, 2 * MiB - 512, 1024)).code).toBe('truncated');
  });
});

test('a zeroed cluster whose kept space is lost costs a reader nothing', () => {
  const { path, model } = small([CLUSTER, CLUSTER, 0]);
  poke64(path, entryOffsetOf(path, 1), FAR | 1n);
  expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
  expectImage(path, model);
});

test('a wrong copied flag on what a snapshot shares puts only the snapshot in doubt', () => {
  const { path, model } = small('old');
  setBits(path, entryOffsetOf(path, 1), COPIED);
  expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
  expect(damagedRanges(path, 'old')).toEqual([[CLUSTER, CLUSTER]]);
  setBits(path, fieldsOf(path).l1TableOffset, COPIED);
  expect(checkImage(path)).toMatchObject({ corruptions: 2, damaged: [] });
  expectImage(path, model);
});

test('a cluster that a snapshot has at another guest offset is in doubt', () => {
  const { path } = small('old', [0, 4 * CLUSTER, 2]);
  const oldTable = targetOf(path, targetOf(path, fieldsOf(path).snapshotsOffset));
  poke64(path, entryOffsetOf(path, 9), COPIED | peek64(path, oldTable));
  expect(damagedRanges(path)).toEqual([[9 * CLUSTER, CLUSTER]]);
  expect(damagedRanges(path, 'old')).toEqual([[0, CLUSTER]]);
});

test('the ranges are those of the snapshot that is shown', () => {
  const { path } = small('old', [0, CLUSTER, 2]);
  const { snapshotsOffset } = fieldsOf(path);
  poke64(path, targetOf(path, targetOf(path, snapshotsOffset)) + 16, FAR);
  poke64(path, entryOffsetOf(path, 3), FAR);
  expect(damagedRanges(path)).toEqual([[3 * CLUSTER, CLUSTER]]);
  expect(damagedRanges(path, 'old')).toEqual([[2 * CLUSTER, CLUSTER]]);
  poke64(path, snapshotsOffset, 64 * MiB);
  expect(damagedRanges(path, 'old')).toEqual([[0, 4 * MiB]]);
});

test('compressed data under a plain cluster is in doubt, as that cluster is', () => {
  const { path } = compressedImage(memoryFolder(), 'cluster_size=4k', 64 * KiB);
  const hostOffset = peek64(path, entryOffsetOf(path, 0)) & 0xfffff000n;
  poke64(path, entryOffsetOf(path, 3), COPIED | hostOffset);
  const ranges = damagedRanges(path);
  expect(ranges[0][0]).toBe(0);
  expect(ranges.at(-1)).toEqual([3 * CLUSTER, CLUSTER]);
});

test('data that a reader refuses because the refcounts claim it is listed', () => {
  const { path } = small();
  poke64(path, fieldsOf(path).refcountTableOffset, targetOf(path, entryOffsetOf(path, 1)));
  withImage(path, { readOnly: true }, (disk) =>
    expect(thrownBy(() => readBytes(disk, CLUSTER, 1)).message).toMatch(/on a refcount block/),
  );
  expect(damagedRanges(path)).toEqual([[CLUSTER, CLUSTER]]);
});

test('a blank table that lies on data is in doubt, as that data is', () => {
  const { path } = small([2 * MiB, CLUSTER, 2]);
  qemuIo('qcow2', path, ['write -P 0 0 4k']);
  poke64(path, fieldsOf(path).l1TableOffset + 8, peek64(path, entryOffsetOf(path, 0)));
  expect(damagedRanges(path)).toEqual([
    [0, CLUSTER],
    [2 * MiB, 2 * MiB],
  ]);
});

test('every cluster that is mapped twice is listed, however many there are', () => {
  const { path } = qemuImage('cluster_size=4k,preallocation=metadata', 96 * MiB);
  const tableAt = (index) => targetOf(path, fieldsOf(path).l1TableOffset + 8 * index);
  for (let index = 0; index < 24; index++)
    patchFile(path, tableAt(24 + index), peek(path, tableAt(index), CLUSTER));
  expect(damagedRanges(path)).toEqual([[0, 96 * MiB]]);
});

test('a shared cluster with one reference too many, at another guest offset, is in doubt', () => {
  const { path } = small('old', [0, CLUSTER, 2]);
  poke64(path, entryOffsetOf(path, 9), peek64(path, entryOffsetOf(path, 2)));
  expect(damagedRanges(path)).toEqual([
    [2 * CLUSTER, CLUSTER],
    [9 * CLUSTER, CLUSTER],
  ]);
});

test('a refcount that is too low for a snapshot or for compressed data costs nothing', () => {
  for (const { path } of [
    small('old'),
    compressedImage(memoryFolder(), 'cluster_size=4k', 64 * KiB),
  ]) {
    const block = targetOf(path, fieldsOf(path).refcountTableOffset);
    patchFile(path, block, Buffer.alloc((fs.statSync(path).size >> 12) * 2, Buffer.of(0, 1)));
    expect(checkImage(path).corruptions).toBeGreaterThan(0);
    expect(damagedRanges(path)).toEqual([]);
  }
});

test('an entry that is wrong is in doubt, even where it says zeros', () => {
  const { path } = small();
  poke64(path, entryOffsetOf(path, 3), peek64(path, entryOffsetOf(path, 1)) | 1n);
  expect(damagedRanges(path)).toEqual([
    [CLUSTER, CLUSTER],
    [3 * CLUSTER, CLUSTER],
  ]);
});

test('a table with nothing but nonsense is in doubt where it is blank too', () => {
  const { path } = small();
  patchFile(path, entryOffsetOf(path, 0), Buffer.alloc(512, 7));
  expect(damagedRanges(path)[0]).toEqual([0, 2 * MiB]);
});
