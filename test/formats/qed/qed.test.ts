import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { HEADER } from '../../../src/formats/qed/header.js';
import { checkImage } from '../../../src/tools/check.js';
import { createImage } from '../../../src/tools/create.js';
import { GiB, KiB, MiB } from '../../../src/units.js';
import { thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek, tempFolder } from '../../support/files.js';
import { emptyImage } from '../../support/guest-disk.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { qemuCheck, qemuIo } from '../../support/qemu.js';
import { attempt } from '../../support/run.js';
import { damagedRanges, expectExactRangesWhenCut } from '../qcow2/damage.js';

const FEATURES_AT = 16;
const needsCheck = (path) => (peek(path, FEATURES_AT, 1)[0] & 2) !== 0;
const u64 = (value) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer);

/** Two clusters of ones, and a way to change their L2 entries. */
function twoClusters(folder = tempFolder()) {
  const path = emptyImage(folder, 'qed');
  qemuIo('qed', path, ['write -P 1 0 128k']);
  const table = Number(peek(path, 64 * KiB, 8).readBigUInt64LE());
  return {
    folder,
    path,
    table,
    setEntry: (index, value) => patchFile(path, table + 8 * index, u64(value)),
  };
}

test.each([
  [4 * KiB, 2],
  [4 * KiB, 16],
  [2 * MiB, 2],
  [4 * MiB, 2],
])(
  'clusters of %i bytes in tables of %i are written as QEMU reads them',
  (clusterBytes, tableSize) => {
    const path = join(tempFolder(), 'disk.qed');
    createImage(path, {
      size: GiB,
      formatOptions: { cluster_size: `${clusterBytes}`, table_size: `${tableSize}` },
    });
    withImage(path, {}, (disk) => writeBytes(disk, GiB / 2 - 100, Buffer.alloc(200, 3)));
    qemuIo('qed', path, [`read -P 3 ${GiB / 2 - 100} 200`, `read -P 0 ${GiB / 2 + 100} 64k`]);
    qemuCheck('qed', path);
  },
);

test('the need-check flag is set by an allocation, not by an overwrite, and cleared at close', () => {
  const { path } = twoClusters();
  withImage(path, {}, (disk) => {
    writeBytes(disk, 0, Buffer.from([2]));
    expect(needsCheck(path)).toBe(false);
    writeBytes(disk, MiB, Buffer.from([2]));
    expect(needsCheck(path)).toBe(true);
  });
  expect(needsCheck(path)).toBe(false);
});

test('an image that needs a check is checked at open, and repaired only by the first write', () => {
  const { folder, path, setEntry } = twoClusters();
  setEntry(2, fs.statSync(path).size);
  patchFile(path, FEATURES_AT, Buffer.from([2]));
  const before = fingerprint(folder);
  const notices = [];
  withImage(path, { onNotice: (notice) => notices.push(notice) }, (disk) => {
    expect(notices).toEqual([expect.stringContaining('not closed cleanly')]);
    expect(thrownBy(() => readBytes(disk, 128 * KiB, 1)).errno).toBe('EIO');
    expect(fingerprint(folder)).toEqual(before);
    writeBytes(disk, MiB, Buffer.alloc(64 * KiB, 2));
  });
  expect(needsCheck(path)).toBe(false);
  qemuCheck('qed', path);
  qemuIo('qed', path, ['read -P 1 0 128k', 'read -P 0 128k 64k', 'read -P 2 1M 64k']);
});

test('a write through an entry that points at a table stops all writing, and marks the image', () => {
  const { path, table, setEntry } = twoClusters();
  setEntry(1, table);
  const tableBefore = peek(path, table, 4096);
  withImage(path, {}, (disk) => {
    for (const offset of [64 * KiB, 0])
      expect(thrownBy(() => writeBytes(disk, offset, Buffer.alloc(512, 9))).code).toBe('corrupt');
    expect(readBytes(disk, 0, 1)[0]).toBe(1);
  });
  expect(peek(path, table, 4096)).toEqual(tableBefore);
  expect(needsCheck(path)).toBe(true);
});

test('a cut-off image never gets the need-check flag, whose repair would drop its entries', () => {
  const { path } = twoClusters();
  qemuIo('qed', path, ['write 128k 64k']);
  fs.truncateSync(path, fs.statSync(path).size - 64 * KiB);
  patchFile(path, FEATURES_AT + 16, u64(1));
  withImage(path, {}, (disk) => {
    writeBytes(disk, 0, Buffer.from([2]));
    expect(needsCheck(path)).toBe(false);
    expect(thrownBy(() => writeBytes(disk, MiB, Buffer.from([2]))).code).toBe('truncated');
    expect(needsCheck(path)).toBe(false);
  });
});

test('a write that the need-check repair cannot make possible drops no entry', () => {
  const { path, table, setEntry } = twoClusters();
  setEntry(2, GiB);
  setEntry(3, table);
  patchFile(path, FEATURES_AT, Buffer.from([2]));
  const before = fs.readFileSync(path);
  withImage(path, {}, (disk) => {
    expect(thrownBy(() => writeBytes(disk, 0, Buffer.from([2]))).code).toBe('corrupt');
  });
  expect(fs.readFileSync(path).equals(before)).toBe(true);
});

test('a backing file flagged as raw is not probed', () => {
  const folder = tempFolder();
  emptyImage(folder, 'qed', MiB, 'base');
  const path = emptyImage(folder, 'qed', MiB, 'child.qed', '-b', 'base', '-F', 'raw');
  expect(withImage(path, {}, (disk) => readBytes(disk, 0, 3).toString())).toBe('QED');
});

test('an unknown feature is refused, and unknown autoclear bits go with the first write', () => {
  const { path } = twoClusters();
  patchFile(path, FEATURES_AT + 8, Buffer.concat([u64(5), u64(1)]));
  withImage(path, {}, (disk) => writeBytes(disk, 0, Buffer.from([2])));
  expect(peek(path, FEATURES_AT, 24)).toEqual(Buffer.concat([u64(0), u64(5), u64(0)]));
  patchFile(path, FEATURES_AT, u64(8));
  expect(thrownBy(() => withImage(path, {}, () => {})).code).toBe('unsupported');
});

test.each([
  ['mapped twice', ({ path, table }) => Number(peek(path, table, 8).readBigUInt64LE()), [0, 5]],
  ['unaligned', () => 64 * KiB * 9 + 512, [5]],
  ['past the end', () => GiB, [5]],
])('check finds a cluster that is %s, as QEMU does', (words, valueFor, clusters) => {
  const image = twoClusters();
  image.setEntry(5, valueFor(image));
  expect(checkImage(image.path)).toMatchObject({
    findings: clusters.map(() => ({ message: expect.stringContaining(words) })),
    damaged: clusters.map((cluster) => ({ offset: cluster * 64 * KiB, length: 64 * KiB })),
  });
  expect(attempt('qemu-img', ['check', image.path]).status).toBe(2);
});

test('repair drops entries past the end and a leaked tail, wherever it is interrupted', () => {
  const { folder, path, setEntry } = twoClusters(memoryFolder());
  setEntry(2, GiB);
  fs.truncateSync(path, fs.statSync(path).size + MiB);
  interruptEverywhere(
    folder,
    (options) => checkImage(path, { ...options, repair: 'all' }),
    (options) => {
      expect(checkImage(path, { ...options, repair: 'all' })).toMatchObject({
        corruptions: 0,
        leaks: 0,
      });
      expect(
        withImage(path, {}, (disk) => readBytes(disk, 0, 128 * KiB)).equals(
          Buffer.alloc(128 * KiB, 1),
        ),
      ).toBe(true);
    },
  );
  qemuCheck('qed', path);
});

test('wherever the file is cut, it opens, and check lists just what cannot be read', () => {
  const flags = ['-o', 'cluster_size=4k,table_size=2'];
  const path = emptyImage(memoryFolder(), 'qed', 5 * MiB, 'disk.qed', ...flags);
  qemuIo('qed', path, ['write -P 1 0 8k', 'write -P 2 4M 4k', 'write -P 3 16k 4k']);
  expectExactRangesWhenCut(path, 4 * KiB, [0, 4 * MiB]);
});

test('damage past the end of the disk costs no guest range', () => {
  const { path, setEntry } = twoClusters();
  setEntry(200, GiB);
  patchFile(path, 64 * KiB + 8, u64(GiB));
  expect(checkImage(path)).toMatchObject({ corruptions: 2, damaged: [] });
});

test('a blank table that lies on data is in doubt, as that data is', () => {
  const flags = ['-o', 'cluster_size=4k,table_size=2'];
  const path = emptyImage(tempFolder(), 'qed', 8 * MiB, 'disk.qed', ...flags);
  qemuIo('qed', path, ['write -P 0 0 8k', 'write -P 2 4M 4k']);
  const table = Number(peek(path, 4 * KiB, 8).readBigUInt64LE());
  patchFile(path, 4 * KiB + 8, peek(path, table, 8));
  expect(damagedRanges(path)).toEqual([
    [0, 8 * KiB],
    [4 * MiB, 4 * MiB],
  ]);
});

test('a last cluster that ends with the disk is a fault to QEMU, and repair pads it', () => {
  const path = emptyImage(tempFolder(), 'qed', 65 * KiB);
  qemuIo('qed', path, ['write -P 1 0 64k', 'write -P 1 64k 1k']);
  fs.truncateSync(path, fs.statSync(path).size - 63 * KiB);
  expect(attempt('qemu-img', ['check', path]).status).toBe(2);
  expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
  checkImage(path, { repair: 'all' });
  qemuCheck('qed', path);
  qemuIo('qed', path, ['read -P 1 0 65k']);
});

test.each([
  ['a header size of 0', { headerSize: 0 }],
  ['a backing file with an empty name', { features: 1n }],
])('%s opens, as in QEMU', (_, fields) => {
  const { path } = twoClusters();
  patchFile(path, 0, HEADER.patch(peek(path, 0, HEADER.bytes), fields));
  withImage(path, {}, (disk) => writeBytes(disk, MiB, Buffer.alloc(512, 2)));
  qemuIo('qed', path, ['read -P 1 0 128k', 'read -P 2 1M 512']);
});

test('a table with nothing but nonsense is in doubt where it is blank too', () => {
  const { path, table } = twoClusters();
  patchFile(path, table, Buffer.alloc(512, 7));
  expect(damagedRanges(path)).toEqual([[0, 8 * MiB]]);
});
