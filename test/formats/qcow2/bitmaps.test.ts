import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { BITMAP } from '../../../src/formats/qcow2/bitmaps.js';
import { amendImage } from '../../../src/tools/amend.js';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { changeSnapshot } from '../../../src/tools/snapshot.js';
import { KiB, MiB, TiB } from '../../../src/units.js';
import { expectSectorsFrom, modelOf, thrownBy, withImage } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { qemuCheck, qemuImg, qemuIo } from '../../support/qemu.js';
import { attempt, run } from '../../support/run.js';
import {
  childOf,
  CLUSTER,
  expectOnlyLeaks,
  expectQemuAgrees,
  fill,
  poke64,
  qemuAllocatedClusters,
  qemuDetails,
  qemuImage,
  targetOf,
  zero,
} from './images.js';

const flagsOf = (path) =>
  Object.fromEntries(qemuDetails(path).bitmaps.map(({ name, flags }) => [name, flags.join()]));

/** The ranges that QEMU would back up. It exports no bitmap that is inconsistent. */
function dirtyRanges(path, name) {
  const socket = join(memoryFolder(), 'nbd');
  // The server ends with its one client.
  run('qemu-nbd', ['--fork', '-r', '-f', 'qcow2', '-B', name, '-k', socket, path], {
    stdio: 'ignore',
  });
  const source = `driver=nbd,server.type=unix,server.path=${socket},x-dirty-bitmap=qemu:dirty-bitmap:${name}`;
  return JSON.parse(qemuImg('map', '--output=json', '--image-opts', source))
    .filter(({ data }) => !data)
    .map(({ start, length }) => [start, start + length]);
}

/** Adds the enabled bitmap "daily" and the disabled "past", which have both recorded `writes`. */
function track(image, granularity, writes) {
  const { path, model } = image;
  for (const name of ['daily', 'past']) qemuImg('bitmap', '--add', '-g', granularity, path, name);
  qemuIo(
    'qcow2',
    path,
    writes.map(([offset, length]) => `write -P 5 ${offset} ${length}`),
  );
  for (const [offset, length] of writes) model.fill(offset, length, 5);
  qemuImg('bitmap', '--disable', path, 'past');
  return image;
}

const VALID = { daily: 'auto', past: '' };
const OUTDATED = { daily: 'in-use,auto', past: '' };
const recordOf = (path, name) => fs.readFileSync(path).lastIndexOf(name) - BITMAP.bytes;

function setRecord(path, name, fields) {
  const at = recordOf(path, name);
  patchFile(path, at, BITMAP.patch(peek(path, at, BITMAP.bytes), fields));
}

describe('resize', () => {
  // A cluster of 512 bytes holds the bits of 2 MiB.
  const tiny = (size, writes) => track(qemuImage('cluster_size=512', size), 512, writes);

  test('growing keeps what was recorded, and an enabled bitmap counts the new range', () => {
    const image = tiny(3 * MiB + 512, [
      [KiB, 512],
      [3 * MiB - 512, 512],
    ]);
    const { path, model } = image;
    const [size, notices] = [9 * MiB + 1536, []];
    resizeImage(path, { to: size }, { onNotice: (notice) => notices.push(notice) });
    expect(notices).toEqual([]);
    expectQemuAgrees({ path, model: model.resized(size) });
    const recorded = [
      [KiB, 1536],
      [3 * MiB - 512, 3 * MiB],
    ];
    expect(dirtyRanges(path, 'past')).toEqual(recorded);
    expect(dirtyRanges(path, 'daily')).toEqual([...recorded, [3 * MiB + 512, size]]);
  });

  test('what a shrink cut off is not recorded when the disk grows again', () => {
    const { path, model } = tiny(5 * MiB, [
      [MiB - KiB, 8 * KiB],
      [4 * MiB, 512],
    ]);
    const size = MiB + 1536;
    resizeImage(path, { to: size }, { shrink: true });
    expectQemuAgrees({ path, model: model.resized(size) });
    expect(dirtyRanges(path, 'daily')).toEqual([[MiB - KiB, size]]);
    amendImage(path, { size: '4M' });
    expect(dirtyRanges(path, 'past')).toEqual([[MiB - KiB, size]]);
    expect(dirtyRanges(path, 'daily')).toEqual([[MiB - KiB, 4 * MiB]]);
  });

  test('QEMU goes on recording, and the granule at the old end counts as written', () => {
    const { path } = track(qemuImage('compat=1.1', 200 * KiB), '64k', [[0, 512]]);
    resizeImage(path, { to: MiB });
    qemuIo('qcow2', path, ['write 64k 512']);
    expect(dirtyRanges(path, 'daily')).toEqual([
      [0, 128 * KiB],
      [192 * KiB, MiB],
    ]);
    qemuCheck('qcow2', path);
  });

  test('an inconsistent bitmap does not prevent it, and stays so', () => {
    const { path, model } = tiny(MiB, [[0, 512]]);
    withImage(path, {}, (disk) => fill(disk, model, 0, 1, 1));
    resizeImage(path, { to: 5 * MiB });
    expect(flagsOf(path)).toEqual(OUTDATED);
    expectQemuAgrees({ path, model: model.resized(5 * MiB) });
  });

  test('reverting to a snapshot of another size takes a disabled bitmap along', () => {
    const image = qemuImage('cluster_size=512', MiB, [[0, 512, 1], 'old']);
    const { path, snapshots } = image;
    qemuImg('resize', '-q', path, '5M');
    track(image, 512, [
      [KiB, 512],
      [4 * MiB, 512],
    ]);
    changeSnapshot(path, 'revert', 'old');
    expect(flagsOf(path)).toEqual(OUTDATED);
    expectQemuAgrees({ path, model: snapshots.old });
    expect(dirtyRanges(path, 'past')).toEqual([[KiB, 1536]]);
  });

  test('a size at which QEMU could not load a bitmap is refused before any write', () => {
    const { folder, path } = track(qemuImage('compat=1.1', MiB), 512, [[0, 512]]);
    const before = fingerprint(folder);
    expect(thrownBy(() => resizeImage(path, { to: 2 * TiB + 512 })).message).toMatch(
      /bitmap "daily" would pass the 512 MiB/,
    );
    expect(thrownBy(() => amendImage(path, { size: '0' }, { shrink: true })).message).toMatch(
      /empty disk/,
    );
    expect(fingerprint(folder)).toEqual(before);
  });

  test.each([
    // With these clusters QEMU writes a feature table, which pushes the bitmaps out of sector 0.
    ['growth', 'cluster_size=8k', MiB, 33 * MiB],
    ['shrink', 'cluster_size=512', 3 * MiB, MiB],
  ])(
    'an interrupted %s leaves valid bitmaps of the size that the disk has',
    (_, create, from, to) => {
      const { folder, path, model } = track(qemuImage(create, from), 512, [[KiB, 512]]);
      let states = 0;
      interruptEverywhere(
        folder,
        (options) => resizeImage(path, { to }, { ...options, shrink: true }),
        (options) => {
          if (states++ % 6 === 0) expect(flagsOf(path)).toEqual(VALID);
          expectOnlyLeaks(path, options);
          expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [
            model,
            model.resized(to),
          ]);
        },
      );
      qemuCheck('qcow2', path);
      expect(dirtyRanges(path, 'past')).toEqual([[KiB, 1536]]);
    },
  );
});

describe('changes that leave the disk the same', () => {
  function family(childSize = MiB) {
    const parent = track(qemuImage('cluster_size=4k', MiB), '4k', [[0, 4 * CLUSTER]]);
    const child = track(childOf(parent, 'cluster_size=4k', childSize), '4k', [[CLUSTER, CLUSTER]]);
    return { parent, child };
  }

  test.each([MiB, 200 * MiB])(
    "commit keeps the child's bitmaps, and outdates the parent's (a child of %i)",
    (size) => {
      const { parent, child } = family(size);
      commitImage(child.path);
      expect(qemuAllocatedClusters(child.path)).toBe(0);
      expect(dirtyRanges(child.path, 'daily')).toEqual([[CLUSTER, 2 * CLUSTER]]);
      expect(flagsOf(parent.path)).toEqual(OUTDATED);
      expectQemuAgrees(child);
      expectQemuAgrees({ path: parent.path, model: child.model });
    },
  );

  test('copy-on-read keeps them', () => {
    const { child } = family();
    withImage(child.path, { copyOnRead: true }, (disk) => readBytes(disk, 0, MiB));
    expect(qemuAllocatedClusters(child.path)).toBe(4);
    expect(dirtyRanges(child.path, 'daily')).toEqual([[CLUSTER, 2 * CLUSTER]]);
    expectQemuAgrees(child);
  });

  test.each([
    ['a write to a copied cluster', (disk, model) => fill(disk, model, 0, 512, 9)],
    ["a write to the child's own cluster", (disk, model) => fill(disk, model, CLUSTER, 512, 9)],
    ['a write to a new cluster', (disk, model) => fill(disk, model, 64 * KiB, 512, 9)],
    ['a discard', (disk, model) => zero(disk, model, 0, CLUSTER, 'punch')],
  ])('after copy-on-read, %s still outdates them', (_, change) => {
    const { child } = family();
    withImage(child.path, { copyOnRead: true }, (disk) => {
      readBytes(disk, 0, 4 * CLUSTER);
      change(disk, child.model);
    });
    expect(flagsOf(child.path)).toEqual(OUTDATED);
    expectQemuAgrees(child);
  });

  test('no interruption leaves a changed disk with a bitmap that looks valid', () => {
    const { folder, path, model } = family().child;
    const record = recordOf(path, 'daily');
    interruptEverywhere(
      folder,
      (options) =>
        withImage(path, { ...options, copyOnRead: true }, (disk) => {
          readBytes(disk, 0, CLUSTER);
          fill(disk, model.clone(), 0, 2 * CLUSTER, 9);
        }),
      () => {
        const isInUse = BITMAP.decode(peek(path, record, BITMAP.bytes)).flags & 1;
        if (!isInUse) expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model]);
      },
    );
    expect(flagsOf(path)).toEqual(OUTDATED);
  });
});

test.each([
  ['a table of the wrong length', (path) => setRecord(path, 'daily', { tableSize: 2 })],
  ['an unknown type', (path) => setRecord(path, 'daily', { type: 2 })],
  ['a reserved flag', (path) => setRecord(path, 'daily', { flags: 0x12 })],
  [
    'a reserved bit in its table',
    (path) => poke64(path, targetOf(path, recordOf(path, 'daily')), 2),
  ],
])('a bitmap with %s, which QEMU refuses, is found and given up', (_, damage) => {
  const image = track(qemuImage('cluster_size=4k', MiB), '4k', [[0, 512]]);
  const { path } = image;
  damage(path);
  expect(attempt('qemu-io', ['-r', '-c', 'read 0 512', path]).status).toBe(1);
  expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
  expect(checkImage(path, { repair: 'all' }).findings).toEqual([]);
  expect(attempt('qemu-img', ['check', path])).toMatchObject({ status: 0, stderr: '' });
  expectQemuAgrees(image);
});
