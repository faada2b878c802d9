import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { createImage } from '../../../src/tools/create.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { hasCorpus, unpack } from '../../support/corpus.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  noticesOf,
  thrownBy,
  withImage,
  writeBytes,
} from '../../support/disks.js';
import { fingerprint, memoryFolder, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from '../../support/qemu.js';
import { run } from '../../support/run.js';
import { expectSound } from '../../support/structure.js';
import {
  addExtension,
  CLOSED,
  featuresOf,
  fieldOf,
  guid,
  isAllDirty,
  makeBundle,
  makeHds,
  qemuReadBundle,
  TOP,
} from './images.js';

const CLUSTER = 4 * KiB;
const ones = Buffer.alloc(512, 1);
const filled = (...indexes) => indexes.map((index) => [index, 2 + index]);
const lone = (options = {}) =>
  makeHds(join(memoryFolder(), 'disk.hds'), {
    size: 8 * CLUSTER,
    clusters: filled(3, 0, 7),
    ...options,
  });
const bundle = (options = {}) =>
  makeBundle(memoryFolder(), {
    sizes: [8 * CLUSTER],
    layers: [{ guid: TOP, clusters: [filled(3, 0)] }],
    ...options,
  });
const edit = ({ descriptor }, from, to) =>
  fs.writeFileSync(descriptor, fs.readFileSync(descriptor, 'utf8').replace(from, to));
const saved = (model) => model.save(join(memoryFolder(), 'model.raw'));
const contentOf = (path) => withImage(path, { readOnly: true }, modelOf);

function refusal(path, size) {
  const before = fingerprint(dirname(path));
  const { message } = thrownBy(() => resizeImage(path, { to: size }, { shrink: true }));
  expect(fingerprint(dirname(path))).toEqual(before);
  return message;
}

/** Every element of a descriptor with its text, as Python's parser reads it. */
function elementsOf(descriptor) {
  const script =
    'import json, sys, xml.etree.ElementTree as tree\n' +
    'print(json.dumps([[e.tag, (e.text or "").strip()] for e in tree.parse(sys.argv[1]).iter()]))';
  return JSON.parse(run('/usr/bin/python3', ['-c', script, descriptor]));
}

function expectOnlyChanged(descriptor, before, values) {
  const lastEnd = before.findLastIndex(([tag]) => tag === 'End');
  const expected = before.map(([tag, text], index) => {
    return [tag, tag === 'End' && index !== lastEnd ? text : String(values[tag] ?? text)];
  });
  expect(elementsOf(descriptor)).toEqual(expected);
}

describe('a lone file', () => {
  test.each([
    ['in its room', 100 * MiB, 2048],
    ['over its clusters, past 2 TiB', 2 * TiB + MiB, 9 * 2048],
  ])('grows its BAT %s, and QEMU carries on', (_, size, dataSector) => {
    const path = join(memoryFolder(), 'disk.hds');
    qemuImg('create', '-q', '-f', 'parallels', path, 2 * MiB);
    qemuIo('parallels', path, ['write -P 1 1M 1M', 'write -P 2 0 1M']);
    resizeImage(path, { to: size });
    expect(
      ['dataSector', 'entries', 'heads', 'cylinders'].map((name) => fieldOf(path, name)),
    ).toEqual([dataSector, size / MiB, 16, size / 512 / 16 / 32]);
    // ploop reads all that lies before the data as entries.
    expect(peek(path, 72, dataSector * 512 - 72).equals(Buffer.alloc(dataSector * 512 - 72))).toBe(
      true,
    );
    const last = `${size - 512} 512`;
    qemuIo('parallels', path, [
      `read -P 0 ${last}`,
      `write ${last}`,
      'read -P 2 0 1M',
      'read -P 1 1M 1M',
    ]);
    qemuCheck('parallels', path);
  });

  test('with clusters of 63 sectors and no data offset hides what lay past its old end', () => {
    const clusterBytes = 63 * 512;
    const options = {
      size: 2 * clusterBytes + 512,
      clusterBytes,
      extended: false,
      fields: { dataSector: 0 },
    };
    const { path, model } = lone({ ...options, clusters: filled(1, 2) });
    resizeImage(path, { to: 8 * MiB + 512 });
    expect(fieldOf(path, 'dataSector')).toBe(64);
    qemuCompare('parallels', path, saved(model.resized(8 * MiB + 512)));
    qemuCheck('parallels', path);
  });

  test('interrupted, is the old disk or the new, and its bitmap always has that size', () => {
    const { path, model } = lone({ size: 1.5 * CLUSTER, clusters: filled(1) });
    addExtension(path, ['bitmap']);
    // The BAT takes the cluster of data, and those of the old extension and of its replacement.
    const grown = model.resized(5200 * CLUSTER);
    const resize = (options) => resizeImage(path, { to: grown.size }, options);
    interruptEverywhere(dirname(path), resize, (options) => {
      const found = contentOf(path);
      expectSectorsFrom(found, [model, grown]);
      expect(Number(featuresOf(path)[0].data.readBigUInt64LE()) * 512).toBe(found.size);
      expectSound(path, {}, { leaks: true });
      resize(options);
      expectImage(path, grown);
    });
    expect(featuresOf(path).map(isAllDirty)).toEqual([true]);
    expect(fieldOf(path, 'mark')).toBe(CLOSED);
    expectSound(path);
    qemuCompare('parallels', path, saved(grown));
  });

  test('lengthens the table of a bitmap as QEMU requires, and drops one that has no room', () => {
    const { path } = lone();
    addExtension(path, ['bitmap']);
    resizeImage(path, { to: 300 * MiB });
    expect(featuresOf(path)[0].data.subarray(28).toString('hex')).toBe(
      `03000000${'0100000000000000'.repeat(3)}`,
    );
    expect(qemuImg('info', path)).toContain('300 MiB');
    const notices = [];
    resizeImage(path, { to: 64 * GiB }, { onNotice: (message) => notices.push(message) });
    expect(notices).toEqual([expect.stringMatching(/bitmap.*is dropped/)]);
    expect(featuresOf(path)).toEqual([]);
    expectSound(path);
  });

  test('is refused a size that it or its owners cannot have', () => {
    expect(refusal(lone().path, CLUSTER)).toMatch(/cannot shrink/);
    expect(refusal(lone().path, MiB + 1)).toMatch(/whole sectors of 512 B.* is 1049088/);
    expect(refusal(lone().path, 2 * TiB)).toMatch(/at most 1099511627776/);
    const large = lone({ size: MiB, clusterBytes: 64 * KiB, extended: false });
    expect(refusal(large.path, MiB + 512)).toMatch(/whole clusters of 64 KiB/);
    expect(refusal(large.path, 2 * TiB)).toMatch(/at most 2199023255040/);
    fs.truncateSync(large.path, 100 * KiB);
    expect(refusal(large.path, 2 * MiB)).toMatch(/truncated/);
    const { path } = lone();
    addExtension(path, [{ magic: 5n, flags: 2, data: ones }]);
    expect(refusal(path, 8 * MiB)).toMatch(/an unknown feature may own/);
  });

  test('grows to take a larger overlay', () => {
    const { path, model } = lone();
    const overlay = join(dirname(path), 'overlay.qcow2');
    createImage(overlay, { parent: path, size: 8 * MiB });
    withImage(overlay, {}, (disk) => writeBytes(disk, 7 * MiB, ones));
    commitImage(overlay);
    qemuCompare('parallels', path, saved(model.resized(8 * MiB).write(7 * MiB, ones)));
    qemuCheck('parallels', path);
  });
});

describe('a bundle', () => {
  test.skipIf(!hasCorpus)(
    "of Parallels Desktop's gets its size and geometry, and keeps all else (needs the corpus)",
    () => {
      const { folder } = unpack('parallels-expanding');
      const descriptor = join(folder, 'DiskDescriptor.xml');
      const file = join(folder, `expanding.hdd.0.${TOP}.hds`);
      const before = elementsOf(descriptor);
      const second = peek(file, MiB, MiB);
      resizeImage(folder, { to: 300 * GiB });
      expectOnlyChanged(descriptor, before, {
        Disk_size: 629145600,
        End: 629145600,
        Cylinders: 1228800,
      });
      expect(
        ['sectors', 'cylinders', 'dataSector', 'mark'].map((name) => fieldOf(file, name)),
      ).toEqual([629145600, 1228800, 4096, 0x37316470]);
      expect(peek(file, 100 * MiB, MiB).equals(second)).toBe(true);
      qemuCheck('parallels', file);
      expectSound(folder);
    },
  );

  test.each([
    ['in the sector of the size', undefined],
    ['in another sector', 600],
    ['across two sectors', 1023],
  ])('with its End %s shows the old disk or the new, however it is interrupted', (_, endAt) => {
    const image = bundle({ layers: [{ guid: TOP, clusters: [filled(3)] }] });
    const { path, model, descriptor, files } = image;
    // A geometry that is too large must not keep a descriptor shut that was left halfway.
    edit(image, '<Cylinders>4', '<Cylinders>5');
    const found = fs.readFileSync(descriptor, 'utf8').indexOf('<End>') + 5;
    if (endAt)
      edit(image, '<StorageData>', `<!-- <End>999</End>-->${' '.repeat(endAt - found - 22)}$&`);
    expect(fs.readFileSync(descriptor, 'utf8').indexOf('>64</End>') + 1).toBe(endAt ?? found);
    const before = elementsOf(descriptor);
    const grown = model.resized(1280 * CLUSTER);
    const resize = (options) => resizeImage(path, { to: grown.size }, options);
    const told = new Set();
    interruptEverywhere(dirname(path), resize, (options) => {
      expectSectorsFrom(contentOf(path), [model, grown]);
      expectSound(path, {}, { leaks: true });
      told.add(/interrupted resize/.test(noticesOf(path).notices));
      resize(options);
      expect(fs.readFileSync(descriptor, 'utf8')).toMatch(/<Disk_size>10240<.*<End>10240</s);
    });
    expect(told.has(true)).toBe(endAt !== undefined);
    expectOnlyChanged(descriptor, before, { Disk_size: 10240, End: 10240, Cylinders: 640 });
    expect(qemuReadBundle(files).equals(grown.read(0, grown.size))).toBe(true);
    qemuCheck('parallels', files[0][0]);
  });

  test('whose geometry does not divide the size gets one that does', () => {
    const image = bundle();
    edit(
      image,
      /<Cylinders>.*<\/Sectors>/s,
      '<Cylinders>0</Cylinders><Heads>255</Heads><Sectors>63</Sectors>',
    );
    const before = elementsOf(image.descriptor);
    resizeImage(image.path, { to: 11 * CLUSTER });
    expectOnlyChanged(image.descriptor, before, {
      Disk_size: 88,
      End: 88,
      Cylinders: 11,
      Heads: 1,
      Sectors: 8,
    });
    expect(['heads', 'cylinders'].map((name) => fieldOf(image.files[0][0], name))).toEqual([1, 11]);
  });

  test.each([false, true])(
    'that is split grows by its last file (plain: %s), up to the size of the first',
    (plain) => {
      const layers = [{ guid: TOP, plain, clusters: [filled(1), filled(0)] }];
      const { path, model, descriptor, files } = bundle({
        sizes: [8 * CLUSTER, 2 * CLUSTER],
        layers,
      });
      expect(refusal(path, 18 * CLUSTER)).toMatch(
        /would need another\. It can grow to 65536 bytes/,
      );
      const before = elementsOf(descriptor);
      const grown = model.resized(16 * CLUSTER);
      const resize = (options) => resizeImage(path, { to: grown.size }, options);
      interruptEverywhere(dirname(path), resize, () =>
        expectSectorsFrom(contentOf(path), [model, grown]),
      );
      expectOnlyChanged(descriptor, before, { Disk_size: 128, End: 128, Cylinders: 8 });
      expect(qemuReadBundle(files).equals(grown.read(0, grown.size))).toBe(true);
      expectSound(path);
    },
  );

  test('hides what a snapshot holds past the old end, and leaves the snapshot alone', () => {
    const { path, model, files } = bundle({
      layers: [{ guid: guid('a'), clusters: [filled(1)] }, { guid: TOP }],
    });
    makeHds(files[0][0], { size: 10 * CLUSTER, clusters: filled(1, 9) });
    const before = fingerprint(path)[files[0][0]];
    const grown = model.resized(12 * CLUSTER);
    const notices = new Set();
    const resize = (options) =>
      resizeImage(
        path,
        { to: grown.size },
        { ...options, onNotice: (message) => notices.add(message) },
      );
    interruptEverywhere(dirname(path), resize, (options) => {
      expectSectorsFrom(contentOf(path), [model, grown]);
      resize(options);
      expectImage(path, grown);
    });
    expect([...notices].join()).toMatch(/snapshots keep their size/);
    expect(fingerprint(path)[files[0][0]]).toBe(before);
    qemuCheck('parallels', files[1][0]);
  });

  test('is refused where it could not grow safely', () => {
    const onPlain = bundle({ layers: [{ guid: guid('a'), plain: true }, { guid: TOP }] });
    expect(refusal(onPlain.path, MiB)).toMatch(/snapshots lie on a plain file/);
    const packed = bundle();
    edit(packed, /\n/g, '');
    expect(refusal(packed.path, MiB)).toMatch(/no room to change the size/);
    const begun = bundle();
    makeHds(begun.files[0][0], { size: 2 * MiB });
    expect(refusal(begun.path, MiB)).toMatch(/Give at least 2097152 bytes/);
    const cut = bundle({ layers: [{ guid: TOP, plain: true }] });
    fs.truncateSync(cut.files[0][0], CLUSTER);
    expect(refusal(cut.path, MiB)).toMatch(/truncated/);
  });

  test('check names an End past the disk, unless it is the size that is damaged', () => {
    const image = bundle();
    edit(image, '<End>64', '<End>80');
    expect(checkImage(image.path).findings).toMatchObject([
      { kind: 'leak', message: expect.stringMatching(/interrupted resize/) },
    ]);
    edit(image, '<Disk_size>64', '<Disk_size>24');
    expect(thrownBy(() => noticesOf(image.path)).message).toMatch(/storages hold 40960 bytes/);
  });
});
