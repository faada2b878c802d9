import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Keychain } from '../../../src/crypto/keychain.js';
import { PHDR } from '../../../src/crypto/luks/luks1.js';
import { readBytes } from '../../../src/disk/disk.js';
import { qcow2 } from '../../../src/formats/qcow2/index.js';
import { amendImage } from '../../../src/tools/amend.js';
import { checkImage } from '../../../src/tools/check.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { changeSnapshot } from '../../../src/tools/snapshot.js';
import { KiB, MiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
} from '../../support/disks.js';
import { diskUsage, fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuImgWithKdf } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { keychainOf } from '../../support/volumes.js';
import { PASSPHRASE } from '../../volumes/luks/build.js';
import {
  encryptedImage,
  expectQemuCheck,
  expectQemuDecrypts,
  luksAreaOf,
  qemuIoOn,
  readWithQemu,
  SECRET,
  setLuksArea,
  withHostFile,
} from './encrypted-images.js';
import {
  CLUSTER,
  entryOffsetOf,
  fill,
  poke64,
  qemuImage,
  setFields,
  targetOf,
  zero,
} from './images.js';

const options = { keys: keychainOf(PASSPHRASE) };
const SIZE = 128 * KiB;
const openError = (path, given = options) => thrownBy(() => withImage(path, given, () => {}));

/** With 16 KiB of data at its start, which QEMU wrote. */
function filled(create = 'cluster_size=4k', more = {}) {
  const image = encryptedImage(create, SIZE, more);
  qemuIoOn(image.path, ['write -P 1 0 16k']);
  image.model.fill(0, 16 * KiB, 1);
  return image;
}

const withDataFile = (create = '') => {
  const folder = memoryFolder();
  return filled(`cluster_size=4k,data_file=${folder}/data.img${create}`, { folder });
};

test('an image that QEMU encrypted is read and written, and holds no plain byte', () => {
  const path = join(memoryFolder(), 'disk.qcow2');
  const create = 'encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=1';
  qemuImgWithKdf('create', '-q', ...SECRET, '-f', 'qcow2', '-o', create, path, MiB);
  qemuIoOn(path, ['write -P 1 60k 10k']);
  const model = new Model(MiB).fill(60 * KiB, 10 * KiB, 1);
  expectImage(path, model, options);
  withImage(path, options, (disk) => {
    fill(disk, model, 65 * KiB + 1, 300 * KiB, 'top secret');
    zero(disk, model, 100 * KiB + 3, 100 * KiB, 'punch');
    expect(disk.locate(64 * KiB, 512).file.descriptor()).toBe(-1);
  });
  expect(fs.readFileSync(path).includes('top secret')).toBe(false);
  expectQemuDecrypts(path, model);
  expect(checkImage(path).findings).toEqual([]);
});

test('opening needs the key, and describing does not', () => {
  const { path } = filled();
  for (const given of [{}, { keys: keychainOf() }, { keys: keychainOf('hunter2') }]) {
    const { code, message } = openError(path, given);
    expect(code).toBe('permission');
    expect(message).toMatch(/^\S+encrypted\.qcow2: it is encrypted with LUKS.*--key-file FILE\.$/);
    expect(message).not.toContain('hunter2');
  }
  expect(withHostFile(path, qcow2.describe)).toMatchObject({
    encrypted: true,
    details: { encrypt: { format: 'luks' } },
  });
});

test('another cipher is refused by name before a key is asked for, and can be checked', () => {
  const { path } = filled();
  const { offset } = luksAreaOf(path);
  patchFile(path, offset, PHDR.patch(peek(path, offset, PHDR.bytes), { cipherName: 'serpent' }));
  const keys = new Keychain([], { ask: () => expect.unreachable(), show() {} });
  expect(openError(path, { keys }).message).toMatch(/"serpent-xts-plain64".*qemu-img convert/);
  expect(checkImage(path).findings).toEqual([]);
});

test('a header that contradicts itself is refused, and never shows ciphertext', () => {
  const { path } = filled();
  setFields(path, { cryptMethod: 0 });
  expect(openError(path).message).toContain('says that it is not encrypted');
  const plain = qemuImage('cluster_size=4k', SIZE).path;
  setFields(plain, { cryptMethod: 2 });
  expect(openError(plain).message).toContain('does not say where its LUKS header is');
});

test('a preallocated hole reads as QEMU decrypts it, and zeros written to it are stored', () => {
  const { path } = filled('cluster_size=4k,preallocation=metadata');
  const model = Model.of(readWithQemu(path));
  expectImage(path, model, options);
  withImage(path, options, (disk) => fill(disk, model, 64 * KiB, 8 * KiB, 0));
  expectQemuDecrypts(path, model);
});

test('a compressed cluster, which QEMU does not encrypt, is read, and rewritten encrypted', () => {
  const { path, model } = filled();
  qemuIoOn(path, ['write -c -P 5 32k 4k']);
  expectImage(path, model.fill(32 * KiB, 4 * KiB, 5), options);
  withImage(path, options, (disk) => fill(disk, model, 33 * KiB, 1, 6));
  expectQemuDecrypts(path, model);
});

test('a file may end inside a cluster with subclusters', () => {
  const { path, model } = encryptedImage('cluster_size=64k,extended_l2=on', SIZE);
  qemuIoOn(path, ['write -P 1 0 2k']);
  withImage(path, options, (disk) => fill(disk, model.fill(0, 2 * KiB, 1), 9 * KiB + 1, 5, 2));
  expectQemuDecrypts(path, model);
});

describe.each([
  ['a cluster', () => filled()],
  ['a subcluster', () => filled('cluster_size=32k,extended_l2=on')],
  ['a data file', () => withDataFile()],
])('a discard of %s', (_, build) => {
  test('gives its space back, and no power cut shows the hole through the cipher', () => {
    const { folder, path, model } = build();
    const usage = () =>
      fs.readdirSync(folder).reduce((sum, name) => sum + diskUsage(join(folder, name)), 0);
    const [before, old] = [usage(), model.clone()];
    const recorder = new Recorder(folder);
    withImage(path, { ...options, wrapIo: recorder.wrapIo }, (disk) =>
      zero(disk, model, 4 * KiB, 8 * KiB, 'punch'),
    );
    expect(usage()).toBe(before - 8 * KiB);
    expectQemuDecrypts(path, model);
    const verify = () => expectSectorsFrom(withImage(path, options, modelOf), [old, model]);
    recorder.forEachCrash(new Random('discard'), verify, 12);
  });
});

describe('the tools', () => {
  test.each([
    ['one file', () => filled()],
    ['a data file', () => withDataFile()],
    ['a raw data file', () => withDataFile(',data_file_raw=on')],
  ])('resize shows zeros in the new space of %s', (_, build) => {
    const { path, model } = build();
    withImage(path, options, (disk) => fill(disk, model, 16 * KiB - 3, 9 * KiB, 2));
    resizeImage(path, { to: 9 * KiB }, { ...options, shrink: true });
    resizeImage(path, { to: 3 * MiB }, options);
    expectQemuDecrypts(path, model.resized(9 * KiB).resized(3 * MiB));
  });

  test('snapshots are taken, reverted to and deleted', () => {
    const { path, model } = filled();
    changeSnapshot(path, 'create', 'one', options);
    withImage(path, options, (disk) => fill(disk, model.clone(), 100, 5000, 2));
    expectImage(path, model, { ...options, snapshot: 'one' });
    changeSnapshot(path, 'revert', 'one', options);
    changeSnapshot(path, 'delete', 'one', options);
    expectQemuDecrypts(path, model);
  });

  test('amend keeps the LUKS header, without a key', () => {
    const { path, model } = filled();
    for (const changes of [{ compat: '0.10' }, { compat: '1.1', refcount_bits: '64' }]) {
      amendImage(path, changes);
      expectQemuDecrypts(path, model);
    }
  });

  test('a downgrade hides a parent with encrypted zeros, and so needs the key', () => {
    const parent = qemuImage('cluster_size=4k', SIZE, [[0, SIZE, 9]]);
    const { folder, path, model } = filled('cluster_size=4k', { folder: parent.folder, parent });
    withImage(path, options, (disk) => zero(disk, model, 32 * KiB, 8 * KiB, 'punch'));
    const before = fingerprint(folder);
    expect(thrownBy(() => amendImage(path, { compat: '0.10' })).code).toBe('permission');
    expect(fingerprint(folder)).toEqual(before);
    amendImage(path, { compat: '0.10' }, options);
    withImage(path, options, (disk) => zero(disk, model, 64 * KiB, 8 * KiB, 'punch'));
    expectQemuDecrypts(path, model);
  });

  test('repair rebuilds lost refcounts around the LUKS header, without a key', () => {
    const { path, model } = filled();
    setFields(path, { refcountTableOffset: 0 });
    expect(checkImage(path, { repair: 'all' }).findings).toEqual([]);
    expectQemuDecrypts(path, model);
  });

  test('an entry that points at the LUKS header is never written through', () => {
    const { path } = filled();
    const { offset, length } = luksAreaOf(path);
    const area = peek(path, offset, length);
    poke64(path, entryOffsetOf(path, 1), (1n << 63n) | BigInt(offset + CLUSTER));
    const write = (disk) => disk.write(Buffer.alloc(512, 1), 0, 512, CLUSTER);
    expect(thrownBy(() => withImage(path, options, write)).message).toContain('on the LUKS header');
    expect(checkImage(path, { repair: 'all' }).findings).toEqual([]);
    expect(peek(path, offset, length).equals(area)).toBe(true);
    expectQemuCheck(path);
  });

  test.each([
    ['is not there', ({ offset, length }) => ({ offset: offset + CLUSTER, length })],
    ['ends before its key slots do', ({ offset }) => ({ offset, length: CLUSTER })],
    ['is longer than', ({ offset, length }) => ({ offset, length: length + 3 * CLUSTER })],
  ])('repair frees nothing if the LUKS header %s', (words, move) => {
    const { folder, path } = filled();
    setLuksArea(path, move(luksAreaOf(path)));
    const before = fingerprint(folder);
    for (const repair of ['leaks', 'all'])
      expect(checkImage(path, { repair }).findings[0].message).toContain(words);
    expect(fingerprint(folder)).toEqual(before);
  });

  test('a cluster that is cut off stays an error, as filling it up would show garbage', () => {
    const { path, model } = filled();
    fs.truncateSync(path, targetOf(path, entryOffsetOf(path, 3)) + 700);
    const lost = 3 * CLUSTER + 512;
    expect(checkImage(path, { repair: 'all' }).damaged).toMatchObject([{ offset: lost }]);
    withImage(path, options, (disk) => {
      expect(readBytes(disk, 0, lost).equals(model.read(0, lost))).toBe(true);
      expect(thrownBy(() => readBytes(disk, lost, 1)).code).toBe('truncated');
      expect(thrownBy(() => fill(disk, model, lost, 1, 2)).code).toBe('truncated');
    });
  });
});
