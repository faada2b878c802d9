import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { FormatOptions } from '../../../src/formats/contract/format-options.js';
import { convertImage } from '../../../src/tools/convert.js';
import { createImage } from '../../../src/tools/create.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { diskUsage, memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuCheck, qemuImg, qemuIo } from '../../support/qemu.js';
import { run } from '../../support/run.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { expectQemuAgrees, fill, mixedContent, qemuDetails, qemuImage, qemuMap } from './images.js';

function created(options, size, more = {}, folder = memoryFolder()) {
  const path = join(folder, 'new.qcow2');
  createImage(path, { size, formatOptions: FormatOptions.parse([options]), ...more });
  return path;
}

test.each([
  ['', { compat: '1.1', 'refcount-bits': 16 }],
  ['compat=0.10,cluster_size=512', { compat: '0.10' }],
  ['cluster_size=2M,refcount_bits=1', { 'refcount-bits': 1 }],
  ['cluster_size=512,refcount_bits=64,preallocation=metadata', { 'refcount-bits': 64 }],
  [
    'extended_l2=on,compression_type=zstd,lazy_refcounts=on',
    { 'extended-l2': true, 'compression-type': 'zstd', 'lazy-refcounts': true },
  ],
])('QEMU and we can both write to a new image (%s)', (options, details) => {
  const model = new Model(5 * MiB + 512);
  const path = created(options, model.size);
  expect(qemuDetails(path)).toMatchObject(details);
  qemuIo('qcow2', path, ['write -P 1 1M 70k']);
  model.fill(MiB, 70 * KiB, 1);
  withImage(path, {}, (disk) => fill(disk, model, model.size - 5000, 5000, 2));
  expectQemuAgrees({ path, model });
});

test.each(['metadata', 'falloc', 'full'])('preallocation=%s maps every cluster', (mode) => {
  const path = created(`preallocation=${mode}`, 4 * MiB);
  expect(qemuMap(path).every(({ offset }) => offset !== undefined)).toBe(true);
  expect(diskUsage(path) >= 4 * MiB).toBe(mode !== 'metadata');
  qemuCheck('qcow2', path);
});

test('preallocated subclusters do not hide the parent', () => {
  const { folder, path: parent, model } = qemuImage('cluster_size=4k', MiB, [[0, 70 * KiB, 1]]);
  const path = created('preallocation=metadata,extended_l2=on', MiB, { parent }, folder);
  expect(fs.statSync(path).size).toBeGreaterThan(MiB);
  expectQemuAgrees({ path, model });
});

test('an empty 64 TiB image is small, and its far end can be written', () => {
  const path = created('', 64 * TiB);
  expect(diskUsage(path)).toBeLessThan(256 * KiB);
  withImage(path, {}, (disk) => {
    expect(disk.engine.extent(0, disk.size).run).toMatchObject({
      kind: 'absent',
      length: 64 * TiB,
    });
    writeBytes(disk, 64 * TiB - 512, Buffer.alloc(512, 7));
    expect(readBytes(disk, 64 * TiB - 513, 2)).toEqual(Buffer.of(0, 7));
  });
  qemuIo('qcow2', path, [`read -P 7 ${64 * TiB - 512} 512`]);
  qemuCheck('qcow2', path);
});

test.each([
  ['cluster_size=3k', /power of two/],
  ['extended_l2=on,cluster_size=8k', /at least 16K/],
  ['compat=0.10,compression_type=zstd', /needs version 3/],
  ['refcount_bits=3', /1, 2, 4/],
  ['data_file=../elsewhere', /beside the image/],
  ['data_file_raw=on', /give data_file/],
  ['cluster_size=2k,refcount_bits=64,preallocation=metadata', /cover a file of only 512 GiB/],
  ['cluster_size=512', /map at most 128 GiB/],
])('-o %s is refused', (options, reason) => {
  expect(thrownBy(() => created(options, TiB)).message).toMatch(reason);
});

async function converted(options, compress) {
  const folder = memoryFolder();
  const model = Model.of(mixedContent(MiB + 512));
  const path = join(folder, 'out.qcow2');
  const formatOptions = FormatOptions.parse([options]);
  await convertImage(model.save(join(folder, 'in.raw')), path, { compress, formatOptions });
  expectImage(path, model);
  return { folder, path, model };
}

test.each([
  'cluster_size=4k',
  'compat=0.10,cluster_size=512',
  'cluster_size=16k,compression_type=zstd,extended_l2=on',
  'cluster_size=4k,refcount_bits=2',
])('a compressed copy is smaller, and QEMU reads it (%s)', async (options) => {
  const image = await converted(options, true);
  expectQemuAgrees(image);
  expect(fs.statSync(image.path).size).toBeLessThan(0.8 * MiB);
});

test('1-bit refcounts give each compressed stream a cluster of its own', async () => {
  expectQemuAgrees(await converted('cluster_size=4k,refcount_bits=1', true));
});

test('a raw data file is the disk', async () => {
  const { folder, model } = await converted('data_file=out.img,data_file_raw=on', false);
  expect(fs.readFileSync(join(folder, 'out.img')).equals(model.read(0, model.size))).toBe(true);
  const image = `driver=qcow2,file.filename=${folder}/out.qcow2,data-file.filename=${folder}/out.img`;
  qemuImg('check', '--image-opts', image);
  qemuImg('compare', '--image-opts', image, `driver=raw,file.filename=${folder}/in.raw`);
});

test.each([
  ['', false],
  ['compat=0.10,cluster_size=512', false],
  ['cluster_size=2M,refcount_bits=1,preallocation=metadata', false],
  ['cluster_size=4k', true],
  ['compat=0.10', true],
])('7-Zip reads a copy (%s, compressed: %s)', async (options, compress) => {
  const { folder, path } = await converted(options, compress);
  sevenZipCompare('qcow', path, join(folder, 'in.raw'));
});

test('a disk that its refcounts could not cover when full is made with a warning', () => {
  const noticesFor = (size) => {
    const notices = [];
    const onNotice = (notice) => notices.push(notice);
    qemuCheck('qcow2', created('cluster_size=512,refcount_bits=64', size, { onNotice }));
    return notices;
  };
  expect(noticesFor(GiB)).toEqual([]);
  expect(noticesFor(40 * GiB)).toEqual([expect.stringMatching(/only 32 GiB.*never be filled/)]);
});

test('QEMU finds a data file with a colon in its name, from the directory that a notice names', () => {
  const [folder, notices] = [memoryFolder(), []];
  const onNotice = (notice) => notices.push(notice);
  const path = created('data_file=vm:data', MiB, { onNotice }, folder);
  withImage(path, {}, (disk) => writeBytes(disk, 0, Buffer.alloc(512, 7)));
  run('qemu-io', ['-c', 'read -P 7 0 512', path], { cwd: folder });
  expect(notices).toEqual([expect.stringMatching(/working directory/)]);
});
