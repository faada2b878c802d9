import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { amendImage } from '../../../src/tools/amend.js';
import { commitImage } from '../../../src/tools/commit.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { listSnapshots } from '../../../src/tools/snapshot.js';
import { KiB, MiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
} from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { qemuCompare, qemuImg } from '../../support/qemu.js';
import {
  childOf,
  CLUSTER,
  expectOnlyLeaks,
  expectQemuAgrees,
  fieldsOf,
  qemuAllocatedClusters,
  qemuDetails,
  qemuImage,
  qemuInfo,
  setFields,
} from './images.js';

const filled = [[0, 3 * CLUSTER, 1]];

/** Interrupts a command everywhere; the disk must be one of `models`, and the snapshots intact. */
function expectAtomic({ folder, path, snapshots }, models, command) {
  interruptEverywhere(folder, command, (options) => {
    expectOnlyLeaks(path, options);
    expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), models);
    for (const [snapshot, model] of Object.entries(snapshots))
      expectImage(path, model, { snapshot });
  });
  expectQemuAgrees({ path, model: models.at(-1), snapshots });
}

test('every refcount width can follow another', () => {
  const image = qemuImage('cluster_size=512', MiB, [[0, 200 * KiB, 1]]);
  for (const bits of [1, 64, 2, 32, 4, 8, 16]) {
    amendImage(image.path, { refcount_bits: `${bits}` });
    expect(2 ** fieldsOf(image.path).refcountOrder).toBe(bits);
    expectQemuAgrees(image);
  }
});

test('an upgrade comes first, and writes the size into old snapshots', () => {
  const image = qemuImage('compat=0.10,cluster_size=4k', MiB, [...filled, 'old']);
  const { path } = image;
  // As QEMU wrote snapshots before it recorded sizes: no extra data before the id and the name.
  patchFile(path, fieldsOf(path).snapshotsOffset + 36, Buffer.from('\0\0\0\x001old'));
  amendImage(path, { compat: '1.1', refcount_bits: '8', lazy_refcounts: 'on', size: '2M' });
  expect(qemuDetails(path)).toMatchObject({
    compat: '1.1',
    'refcount-bits': 8,
    'lazy-refcounts': true,
  });
  expect(listSnapshots(path)).toMatchObject([{ name: 'old', size: MiB }]);
  expectQemuAgrees({ ...image, model: image.model.resized(2 * MiB) });
});

test('a downgrade comes last, once the size is that of the snapshots again', () => {
  const image = qemuImage('cluster_size=4k,refcount_bits=4,lazy_refcounts=on', MiB, [
    ...filled,
    [0, CLUSTER, 0],
    'old',
  ]);
  resizeImage(image.path, { to: 2 * MiB });
  amendImage(image.path, { compat: '0.10', refcount_bits: '16', size: '1M' }, { shrink: true });
  expect(qemuDetails(image.path).compat).toBe('0.10');
  expectQemuAgrees(image);
});

test.each([
  ['cluster_size=16k,extended_l2=on', [], { compat: '0.10' }, /cannot have extended L2/],
  ['compression_type=zstd', [], { compat: '0.10' }, /cannot have zstd/],
  ['refcount_bits=8', [], { compat: '0.10' }, /needs refcount_bits=16/],
  ['compat=1.1', ['old'], { compat: '0.10', size: '2M' }, /size differs/],
  ['compat=0.10', ['old'], { size: '2M' }, /version 2 image with internal snapshots/],
  ['compat=0.10', [], { lazy_refcounts: 'on' }, /needs version 3/],
  ['compat=0.10', ['old'], { compat: '1.1', refcount_bits: '1' }, /used 2 times/],
  ['compat=0.10', [], { compat: '1.1', size: '512K' }, /--shrink/],
  ['compat=0.10', [], { compat: '1.1', size: '2000001' }, /multiple of 512/],
  ['compat=1.1', [], { lazy_refcounts: 'on', cluster_size: '4k' }, /the options here are/],
])('a refused amend changes nothing (%s, %j, %j)', (create, steps, changes, reason) => {
  const { folder, path } = qemuImage(create, MiB, [...filled, ...steps]);
  const before = fingerprint(folder);
  expect(thrownBy(() => amendImage(path, changes)).message).toMatch(reason);
  expect(fingerprint(folder)).toEqual(before);
});

test('an interrupted upgrade and change of width lose nothing', () => {
  const image = qemuImage('compat=0.10,cluster_size=512', 64 * KiB, [[0, KiB, 1], 'old']);
  expectAtomic(image, [image.model], (options) =>
    amendImage(image.path, { compat: '1.1', refcount_bits: '64' }, options),
  );
});

test('an interrupted downgrade never lets the parent show through zero clusters', () => {
  const parent = qemuImage('cluster_size=4k', 32 * KiB, filled);
  const image = childOf(parent, 'cluster_size=512', 32 * KiB, [[0, 512, 2], [0, KiB, 0], 'old']);
  expectAtomic(image, [image.model], (options) =>
    amendImage(image.path, { compat: '0.10' }, options),
  );
  expect(fieldsOf(image.path).version).toBe(2);
});

test('a header of several sectors is replaced atomically, and keeps an unknown extension', () => {
  const parent = qemuImage('cluster_size=4k', 32 * KiB, filled);
  const image = childOf(parent, 'cluster_size=4k', 32 * KiB, [[0, 512, 2]]);
  const { path, folder } = image;
  const unknown = Buffer.concat([Buffer.from('ours\0\0\x02\x58'), Buffer.alloc(600, 0xab)]);
  const end = fieldsOf(path).backingFileOffset - 8;
  patchFile(path, end, Buffer.concat([unknown, Buffer.alloc(8), Buffer.from('disk.qcow2')]));
  setFields(path, { backingFileOffset: end + unknown.length + 8 });
  const name = `${'long'.repeat(50)}.qcow2`;
  fs.copyFileSync(parent.path, join(folder, name));
  interruptEverywhere(
    folder,
    (options) => amendImage(path, { backing_file: name }, options),
    () => {
      expect(['disk.qcow2', name]).toContain(qemuInfo(path)['backing-filename']);
      expectImage(path, image.model);
      expect(fs.readFileSync(path).includes(unknown)).toBe(true);
    },
  );
  expect(qemuInfo(path)).toMatchObject({
    'backing-filename': name,
    'backing-filename-format': 'qcow2',
  });
});

test.each(['compat=0.10', 'compat=1.1'])(
  'an interrupted growth of the L1 table never shows a longer parent (%s)',
  (compat) => {
    const parent = qemuImage('cluster_size=4k', 68 * KiB, [[60 * KiB, 5 * KiB, 1]]);
    const image = childOf(parent, `cluster_size=512,${compat}`, 63 * KiB, [[0, 512, 2]]);
    const { model } = image;
    const size = 2 * MiB + 512;
    expectAtomic(image, [model, model.resized(size)], (options) =>
      resizeImage(image.path, { to: size }, options),
    );
  },
);

test('an interrupted shrink keeps the snapshot, and what it cut never comes back', () => {
  const image = qemuImage('cluster_size=512', 96 * KiB, [
    [31 * KiB, 2 * KiB, 1],
    'old',
    [64 * KiB, 512, 2],
  ]);
  const size = 31 * KiB + 512;
  const smaller = image.model.resized(size);
  expectAtomic(image, [image.model, smaller], (options) =>
    resizeImage(image.path, { to: size }, { ...options, shrink: true }),
  );
  expect(qemuAllocatedClusters(image.path)).toBe(1);
  resizeImage(image.path, { to: 96 * KiB });
  expectQemuAgrees({ ...image, model: smaller.resized(96 * KiB) });
});

test.each([
  'preallocation=metadata',
  'data_file=FOLDER/data.img',
  'data_file=FOLDER/data.img,data_file_raw=on',
  'extended_l2=on',
])('a disk that ends inside a cluster shrinks and grows (%s)', (create) => {
  const folder = memoryFolder();
  const { path, model } = qemuImage(
    create.replace('FOLDER', folder),
    100 * KiB,
    [[0, 100 * KiB, 1]],
    { folder },
  );
  resizeImage(path, { to: 101 * KiB });
  resizeImage(path, { to: 33 * KiB }, { shrink: true });
  expectQemuAgrees({ path, model: model.resized(33 * KiB) });
  resizeImage(path, { to: MiB });
  const grown = model.resized(33 * KiB).resized(MiB);
  expectQemuAgrees({ path, model: grown });
  if (create.includes('raw'))
    qemuCompare('raw', join(folder, 'data.img'), grown.save(join(folder, 'model')));
});

test('an interrupted commit shows the same disk, and leaves the overlay empty in the end', () => {
  const parent = qemuImage('cluster_size=512', 64 * KiB, [[0, KiB, 1], 'old']);
  const image = childOf(parent, 'cluster_size=512', 64 * KiB, [
    [0, 512, 0],
    [32 * KiB, 512, 2],
  ]);
  expectAtomic(image, [image.model], (options) => commitImage(image.path, options));
  expectQemuAgrees({ ...parent, model: image.model });
  expect(qemuAllocatedClusters(image.path)).toBe(0);
});

test('a disk of no bytes, which has no L1 table, grows', () => {
  const { path, model } = qemuImage('cluster_size=4k', 0);
  resizeImage(path, { to: MiB });
  expectQemuAgrees({ path, model: model.resized(MiB) });
});

test('gaining a parent invalidates a persistent bitmap, and renaming it does not', () => {
  const parent = qemuImage('cluster_size=4k', MiB, filled);
  const { path, folder } = childOf(parent, 'cluster_size=4k', MiB);
  const flags = () => qemuDetails(path).bitmaps[0].flags;
  amendImage(path, { backing_file: '' });
  qemuImg('bitmap', '--add', path, 'daily');
  amendImage(path, { backing_file: 'disk.qcow2' });
  expect(flags()).toContain('in-use');
  qemuImg('bitmap', '--remove', '--add', path, 'daily');
  fs.renameSync(parent.path, join(folder, 'moved.qcow2'));
  amendImage(path, { backing_file: 'moved.qcow2' });
  expect(flags()).toEqual(['auto']);
});

test('the padding that an interrupted header rewrite leaves may hold anything', () => {
  const parent = qemuImage('cluster_size=4k', 32 * KiB, filled);
  const image = childOf(parent, 'cluster_size=4k', 32 * KiB, [[0, 512, 2]]);
  const { path } = image;
  const { headerLength, backingFileOffset } = fieldsOf(path);
  const padding = Buffer.concat([Buffer.from('imgs\0\0\x02\0'), Buffer.alloc(512, 0xff)]);
  patchFile(path, headerLength, Buffer.concat([padding, peek(path, headerLength, KiB)]));
  setFields(path, { backingFileOffset: backingFileOffset + padding.length });
  expectImage(path, image.model);
  expectQemuAgrees(image);
  amendImage(path, { backing_file: 'disk.qcow2' });
  expect(peek(path, 0, CLUSTER).includes('imgs')).toBe(false);
  expectQemuAgrees(image);
});
