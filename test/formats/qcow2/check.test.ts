import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { listSnapshots } from '../../../src/tools/snapshot.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import {
  fingerprint,
  memoryFolder,
  patchFile,
  readSparse,
  writeSparse,
} from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { qemuCheck, qemuImg, qemuIo } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { attempt, run } from '../../support/run.js';
import {
  childOf,
  CLUSTER,
  entryOffsetOf,
  expectQemuAgrees,
  fieldsOf,
  peek64,
  poke64,
  qemuDetails,
  qemuImage,
  setFields,
  targetOf,
} from './images.js';

const COPIED = 1n << 63n;
const exitCodeOf = ({ corruptions, leaks }) => (corruptions > 0 ? 2 : leaks > 0 ? 3 : 0);
const firstBlockOf = (path) => targetOf(path, fieldsOf(path).refcountTableOffset);

function repaired(path, repair) {
  const notices = [];
  const report = checkImage(path, { repair, onNotice: (notice) => notices.push(notice) });
  return { ...report, said: notices.join('\n') };
}

/** Each damages an image of `unit`-byte clusters. It returns the guest clusters that it destroys. */
const DAMAGE = {
  'a leaked cluster': (path, unit) => {
    const entry = entryOffsetOf(path, 1);
    patchFile(path, entry, Buffer.alloc(entryOffsetOf(path, 2) - entry));
    return { offset: unit, length: unit };
  },
  'a cleared copied flag': (path) =>
    poke64(path, entryOffsetOf(path, 1), peek64(path, entryOffsetOf(path, 1)) & ~COPIED),
  'a reserved bit': (path) =>
    poke64(path, entryOffsetOf(path, 1), peek64(path, entryOffsetOf(path, 1)) | 4n),
  'a zeroed refcount block': (path, unit) =>
    patchFile(path, firstBlockOf(path), Buffer.alloc(unit)),
  'a zeroed refcount table': (path) => poke64(path, fieldsOf(path).refcountTableOffset, 0),
  'a refcount block past the end': (path) =>
    poke64(path, fieldsOf(path).refcountTableOffset, 64 * MiB),
  'an unaligned refcount block': (path) =>
    poke64(path, fieldsOf(path).refcountTableOffset, firstBlockOf(path) + 512),
  'a refcount block on data': (path) =>
    poke64(path, fieldsOf(path).refcountTableOffset, targetOf(path, entryOffsetOf(path, 1))),
  'a refcount table past the end': (path) => setFields(path, { refcountTableOffset: 64 * MiB }),
  'a refcount table of no clusters': (path) => setFields(path, { refcountTableClusters: 0 }),
  'data past the end': (path, unit) => {
    poke64(path, entryOffsetOf(path, 1), COPIED | BigInt(64 * MiB));
    return { offset: unit, length: unit };
  },
  'unaligned data': (path, unit) => {
    poke64(path, entryOffsetOf(path, 1), peek64(path, entryOffsetOf(path, 1)) + 512n);
    return { offset: unit, length: unit };
  },
  'data on the L1 table': (path, unit) => {
    poke64(path, entryOffsetOf(path, 1), COPIED | BigInt(fieldsOf(path).l1TableOffset));
    return { offset: unit, length: unit };
  },
  'data on a refcount block': (path, unit) => {
    poke64(path, entryOffsetOf(path, 1), COPIED | BigInt(firstBlockOf(path)));
    return { offset: unit, length: unit };
  },
};

describe.each([
  {
    name: '1-bit refcounts',
    create: 'cluster_size=4k,refcount_bits=1',
    unit: CLUSTER,
    snapshot: [],
  },
  {
    name: '16-bit refcounts and a snapshot',
    create: 'cluster_size=4k',
    unit: CLUSTER,
    snapshot: ['old'],
  },
  {
    name: '64-bit refcounts, subclusters and a snapshot',
    create: 'cluster_size=16k,extended_l2=on,refcount_bits=64',
    unit: 16 * KiB,
    snapshot: ['old'],
  },
])('with $name', ({ create, unit, snapshot }) => {
  let template;
  function image() {
    if (!template) {
      const made = qemuImage(create, MiB, [[0, 6 * unit, 1], ...snapshot, [unit, 2 * unit, 2]]);
      template = { ...made, content: readSparse(made.path) };
    }
    const folder = memoryFolder();
    const path = join(folder, 'disk.qcow2');
    writeSparse(path, template.content);
    return { folder, path, model: template.model.clone(), snapshots: template.snapshots };
  }

  test.each(Object.keys(DAMAGE))('%s is judged as QEMU judges it, and repaired', (kind) => {
    const damaged = image();
    const { path, folder, model } = damaged;
    const lost = DAMAGE[kind](path, unit);
    const before = fingerprint(folder);
    const code = exitCodeOf(checkImage(path));
    expect(fingerprint(folder)).toEqual(before);
    expect(code).toBe(kind === 'a leaked cluster' ? 3 : 2);
    const { status } = attempt('qemu-img', ['check', path]);
    expect([code, 1], 'QEMU agrees, or cannot complete').toContain(status);

    const report = repaired(path, 'all');
    expect(report.findings).toEqual([]);
    expect(/could not be saved/.test(report.said)).toBe(lost !== undefined && code === 2);
    if (lost) model.zero(lost.offset, lost.length);
    expectQemuAgrees(damaged);
  });
});

const small = (more = '') =>
  qemuImage(`cluster_size=4k${more}`, 4 * MiB, [
    [0, 4 * CLUSTER, 1],
    [2 * MiB, CLUSTER, 2],
  ]);

test('check names the guest ranges of a cluster that is mapped twice, and repair keeps both', () => {
  const image = small(',refcount_bits=1');
  const { path, model } = image;
  poke64(path, entryOffsetOf(path, 9), peek64(path, entryOffsetOf(path, 1)));
  model.fill(9 * CLUSTER, CLUSTER, 1);
  expect(checkImage(path).damaged.map(({ offset }) => offset)).toEqual([CLUSTER, 9 * CLUSTER]);
  expect(repaired(path, 'all').said).toMatch(/now have 2 bits/);
  expectQemuAgrees(image);
});

test('repairing leaks only says so when the refcounts are lost', () => {
  const { path, folder } = small();
  poke64(path, fieldsOf(path).refcountTableOffset, 0);
  const before = fingerprint(folder);
  expect(repaired(path, 'leaks')).toMatchObject({
    said: expect.stringMatching(/--repair all/),
    corruptions: 1,
  });
  expect(fingerprint(folder)).toEqual(before);
});

test('an L1 entry that points at guest data is dropped, and that data stays', () => {
  const image = small();
  const { path, model } = image;
  const noise = new Random('noise').bytes(CLUSTER);
  withImage(path, {}, (disk) => writeBytes(disk, 0, noise));
  model.write(0, noise).zero(2 * MiB, CLUSTER);
  poke64(path, fieldsOf(path).l1TableOffset + 8, peek64(path, entryOffsetOf(path, 0)));
  expect(checkImage(path).damaged).toMatchObject([
    { offset: 0, length: CLUSTER },
    { offset: 2 * MiB, length: 2 * MiB },
  ]);
  expect(repaired(path, 'all').findings).toEqual([]);
  expectQemuAgrees(image);
});

test('a sector of garbage in an L2 table costs only the entries in it', () => {
  const image = small();
  patchFile(image.path, entryOffsetOf(image.path, 64), new Random('garbage').bytes(512));
  expect(repaired(image.path, 'all').findings).toEqual([]);
  expectQemuAgrees(image);
});

test('subclusters that showed the parent still do after their cluster is dropped', () => {
  const parent = qemuImage('cluster_size=4k', MiB, [[0, 64 * KiB, 1]]);
  const image = childOf(parent, 'extended_l2=on', MiB, [[0, 2 * KiB, 2]]);
  poke64(image.path, entryOffsetOf(image.path, 0), COPIED | BigInt(64 * MiB));
  repaired(image.path, 'all');
  image.model.zero(0, 2 * KiB);
  expectQemuAgrees(image);
});

test('a file that ends inside a data cluster keeps the start of that cluster', () => {
  const image = small();
  fs.truncateSync(image.path, fs.statSync(image.path).size - 1024);
  expect(checkImage(image.path).damaged).toMatchObject([
    { offset: 2 * MiB + 3 * KiB, length: KiB },
  ]);
  expect(repaired(image.path, 'all').said).toMatch(/could not be saved \(1 KiB at 2100224\)/);
  image.model.zero(2 * MiB + CLUSTER - 1024, 1024);
  expectQemuAgrees(image);
});

test('a snapshot whose table is lost is removed, and the others stay', () => {
  const image = qemuImage('cluster_size=4k', MiB, [
    [0, CLUSTER, 1],
    'lost',
    [0, CLUSTER, 2],
    'kept',
  ]);
  poke64(image.path, fieldsOf(image.path).snapshotsOffset, 64 * MiB);
  expect(repaired(image.path, 'all').said).toMatch(/snapshot "lost" could not be saved/);
  expect(listSnapshots(image.path).map(({ name }) => name)).toEqual(['kept']);
  expectQemuAgrees({ ...image, snapshots: { kept: image.snapshots.kept } });
});

test('a malformed snapshot table leaves the disk readable, and repair leaves the file alone', () => {
  const { path, folder, model } = qemuImage('cluster_size=4k', MiB, [[0, CLUSTER, 1], 'old']);
  patchFile(path, fieldsOf(path).snapshotsOffset, Buffer.alloc(64, 0xff));
  const before = fingerprint(folder);
  withImage(path, {}, (disk) => expect(disk.writable).toBe(false));
  expectImage(path, model);
  expect(repaired(path, 'all').said).toMatch(/nothing was repaired/);
  expect(fingerprint(folder)).toEqual(before);
});

test('the clusters of a bitmap are counted, and a lost bitmap is given up', () => {
  const image = small();
  const { path } = image;
  qemuImg('bitmap', '--add', path, 'daily');
  attempt('qemu-io', ['-c', 'write -P 1 0 4k', path]);
  expect(checkImage(path).findings).toEqual([]);
  const directory = fs.readFileSync(path).lastIndexOf('daily') - 24;
  poke64(path, directory, 64 * MiB);
  expect(repaired(path, 'all').said).toMatch(/bitmaps could not be saved/);
  expectQemuAgrees(image);
});

test('a write never lands on metadata: it marks the image corrupt until it is repaired', () => {
  const { path } = small();
  poke64(path, entryOffsetOf(path, 1), COPIED | BigInt(fieldsOf(path).l1TableOffset));
  withImage(path, {}, (disk) => {
    expect(thrownBy(() => readBytes(disk, CLUSTER, 1)).message).toMatch(/on the L1 table/);
    expect(thrownBy(() => writeBytes(disk, CLUSTER, Buffer.from('x'))).code).toBe('corrupt');
  });
  expect(qemuDetails(path).corrupt).toBe(true);
  const notices = [];
  withImage(path, { onNotice: (notice) => notices.push(notice) }, (disk) =>
    expect(disk.writable).toBe(false),
  );
  expect(notices.join()).toMatch(/check --repair/);
  repaired(path, 'leaks');
  expect(qemuDetails(path).corrupt).toBe(true);
  repaired(path, 'all');
  expect(qemuDetails(path).corrupt).toBe(false);
});

test('nothing is allocated by refcounts that are too low', () => {
  const { path, model } = small();
  patchFile(path, firstBlockOf(path), Buffer.alloc(CLUSTER));
  withImage(path, {}, (disk) => {
    expect(thrownBy(() => writeBytes(disk, MiB, Buffer.from('x'))).message).toMatch(
      /refcount of 0/,
    );
  });
  expectImage(path, model);
});

test('an interrupted rebuild loses nothing, and can be run again', () => {
  const { path, folder, model, snapshots } = qemuImage('cluster_size=512', 64 * KiB, [
    [0, 2 * KiB, 1],
    'old',
    [0, 512, 2],
  ]);
  poke64(path, fieldsOf(path).refcountTableOffset, 64 * MiB);
  interruptEverywhere(
    folder,
    (options) => checkImage(path, { ...options, repair: 'all' }),
    (options) => {
      expectImage(path, model);
      expect(checkImage(path, { ...options, repair: 'all' }).findings).toEqual([]);
      expectImage(path, snapshots.old, { snapshot: 'old' });
    },
  );
  qemuCheck('qcow2', path);
});

test('a repair that drops an entry invalidates a persistent bitmap', () => {
  const { path } = small();
  qemuImg('bitmap', '--add', path, 'daily');
  poke64(path, entryOffsetOf(path, 1), COPIED | BigInt(64 * MiB));
  expect(repaired(path, 'all').said).toMatch(/bitmaps \(daily\)/);
  expect(qemuDetails(path).bitmaps[0].flags).toContain('in-use');
});

test('on a device that is used to its end, refcounts are rebuilt in a gap', () => {
  const { path, model } = qemuImage('cluster_size=512', MiB, [[0, 300 * KiB, 1]]);
  qemuIo('qcow2', path, ['discard 100k 16k']);
  model.zero(100 * KiB, 16 * KiB);
  poke64(path, fieldsOf(path).refcountTableOffset, 0);
  const device = run('losetup', ['--find', '--show', path]).trim();
  onTestFinished(() => run('losetup', ['--detach', device]));
  expect(repaired(device, 'all').findings).toEqual([]);
  expectQemuAgrees({ path: device, model });
});
