import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { convertImage } from '../../../src/tools/convert.js';
import { KiB, MiB } from '../../../src/units.js';
import { noticesOf, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile } from '../../support/files.js';
import {
  AT,
  descriptorText,
  expectQemuAgrees,
  flatDisk,
  hostedExtent,
  put,
  scribble,
  singleFile,
  tablePlaces,
  u32,
  u64,
} from './images.js';

const errorOf = (path) => thrownBy(() => withImage(path, {}, (disk) => readBytes(disk, 0, 512)));

test('a table entry of 1 is an error unless the header allows zeroed grains', () => {
  const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
  for (const which of ['gd', 'rgd']) patchFile(path, tablePlaces(path, which).table, u32(1));
  expect(errorOf(path).code).toBe('corrupt');
});

test.each([
  ['RW 2048 SPARSE "d-s001.vmdk" 8', {}, 'gives an offset'],
  ['RW 4096 SPARSE "d-s001.vmdk"', {}, 'its descriptor expects'],
  ['RW 2048 SPARSE "d-s001.vmdk"', { cid: 'none' }, 'not a hexadecimal number'],
  ['RW 2048 SPARSE "d-s001.vmdk"', { more: ['parentCID=1'] }, 'a second time'],
])('a descriptor with %s and %j is refused', (line, options, words) => {
  const folder = memoryFolder();
  hostedExtent(folder, 'd-s001.vmdk', MiB);
  const path = put(folder, 'd.vmdk', descriptorText('twoGbMaxExtentSparse', [line], options));
  expect(errorOf(path).message).toContain(words);
});

test.each([
  ['another size', AT.capacity, u64(4096), 'describes another disk'],
  ['no marker', -512, Buffer.alloc(512), 'footer'],
])('a stream whose footer has %s is refused', async (_, offset, bytes, words) => {
  const folder = memoryFolder();
  const path = join(folder, 'd.vmdk');
  await convertImage(flatDisk(folder, 'vm', MiB).path, path, { compress: true });
  patchFile(path, fs.statSync(path).size - KiB + offset, bytes);
  expect(errorOf(path).message).toContain(words);
});

test('an empty file in place of a missing sparse extent lets the rest be read', () => {
  const folder = memoryFolder();
  hostedExtent(folder, 'd-s002.vmdk', MiB);
  const lines = [1, 2].map((number) => `RW 2048 SPARSE "d-s00${number}.vmdk"`);
  const path = put(folder, 'd.vmdk', descriptorText('twoGbMaxExtentSparse', lines));
  expect(errorOf(path).code).toBe('not-found');
  put(folder, 'd-s001.vmdk', '');
  expect(errorOf(path).code).toBe('truncated');
  expect(withImage(path, {}, (disk) => readBytes(disk, MiB, KiB))).toEqual(Buffer.alloc(KiB));
});

test('a header of version 3 is warned of as change tracking', () => {
  const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
  patchFile(path, AT.version, u32(3));
  expect(noticesOf(path).notices).toContain('change tracking');
});

test('a vmfsThin disk is not refused, but written like a vmfs one', () => {
  const { path, model } = flatDisk(memoryFolder(), 'vm', MiB);
  const text = fs.readFileSync(path, 'utf8');
  fs.writeFileSync(path, text.replace('"vmfs"', '"vmfsThin"'));
  scribble(path, model, [700]);
  // QEMU does not know that name.
  fs.writeFileSync(path, text);
  expectQemuAgrees(path, model);
});
