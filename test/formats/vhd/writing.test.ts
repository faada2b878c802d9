import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { createImage } from '../../../src/tools/create.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { diskUsage, memoryFolder, patchFile, peek } from '../../support/files.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuIo } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import {
  BLOCK,
  blockOffset,
  buildFixed,
  buildSparse,
  editFooters,
  footerOf,
  setEntry,
  sizeOf,
  STORED_BLOCK,
} from './build.js';
import {
  expectAllRead,
  expectLibvhdiReads,
  expectQemuReads,
  expectSevenZipReads,
} from './judges.js';

const DATA = new Random('data').bytes(4 * KiB);
const dynamic = (options = {}) =>
  buildSparse(join(memoryFolder(), 'disk.vhd'), { size: MiB, writes: [[0, 512]], ...options });

function childOf(content, options = {}) {
  const parent = buildFixed(join(memoryFolder(), 'base.vhd'), content, options);
  return { parent, ...buildSparse(`${parent.path}.avhd`, { parent, ...options }) };
}

function write({ path, model }, offset, bytes) {
  withImage(path, {}, (disk) => writeBytes(disk, offset, bytes));
  model.write(offset, bytes);
}

test('the footer moves behind a new block, with the bytes that we do not know', () => {
  const image = dynamic();
  editFooters(image.path, (footer) => footer.write('kept', 200));
  const [footer, size] = [footerOf(image.path), sizeOf(image.path)];
  write(image, 3 * BLOCK + 7, DATA);
  expect(sizeOf(image.path)).toBe(size + STORED_BLOCK);
  expect([footerOf(image.path), peek(image.path, 0, 512)]).toEqual([footer, footer]);
  // 7-Zip refuses a footer with anything in its reserved bytes.
  expectQemuReads(image.path, image.model);
  expectLibvhdiReads([image.path], image.model);
});

test('the first write puts a lost footer back', () => {
  const image = dynamic();
  fs.truncateSync(image.path, sizeOf(image.path) - 512);
  write(image, 0, DATA);
  expectSound(image.path);
  expectAllRead(image.path, image.model);
});

test('bytes under clear bits are hidden, and stay so in every reader once the block is written', () => {
  const image = dynamic();
  for (const offset of [1024, 20 * KiB]) {
    patchFile(image.path, blockOffset(image.path, 0) + 512 + offset, DATA);
  }
  expectImage(image.path, image.model);
  write(image, 8 * KiB + 100, DATA);
  expectAllRead(image.path, image.model);
});

test('a write to a child copies the rest of its bitmap byte, and keeps the sectors that were there', () => {
  const image = childOf(new Random('base').bytes(BLOCK), { writes: [[4 * KiB + 512, 512]] });
  write(image, 6 * KiB + 1, DATA);
  expect(peek(image.path, blockOffset(image.path, 0), 4)).toEqual(Buffer.of(0, 0xff, 0xff, 0));
  expectLibvhdiReads([image.path, image.parent.path], image.model);
});

test("a child leaves alone what lies past its geometry's end", () => {
  const size = 3 * 4 * 17 * 512;
  const fields = { creator: 'vpc ', chs: [3, 4, 17] };
  const image = childOf(new Random('base').bytes(BLOCK), fields);
  write(image, size - 512, DATA.subarray(0, 512));
  // The disk ends four sectors into this bitmap byte; Hyper-V shows the parent in the other four.
  expect(peek(image.path, blockOffset(image.path, 0) + Math.floor(size / 4096), 1)[0]).toBe(0xf0);
  expectImage(image.path, image.model.resized(size));
});

test('zeros in a child hide the parent, and are a hole in the file', () => {
  const { path, parent, model } = childOf(new Random('base').bytes(MiB));
  withImage(path, {}, (disk) => disk.zero(100, MiB - 200, 'punch'));
  expectLibvhdiReads([path, parent.path], model.zero(100, MiB - 200));
  expect(diskUsage(path)).toBeLessThan(64 * KiB);
});

test('a large block is a hole but for what was written, and a discard gives that back', () => {
  const image = dynamic({ size: 64 * MiB, blockBytes: 32 * MiB, writes: [] });
  write(image, 40 * MiB, new Random('large').bytes(MiB));
  expect(diskUsage(image.path)).toBeLessThan(MiB + 64 * KiB);
  expectQemuReads(image.path, image.model);
  withImage(image.path, {}, (disk) => disk.zero(32 * MiB, 32 * MiB, 'punch'));
  expect(diskUsage(image.path)).toBeLessThan(64 * KiB);
  expectQemuReads(image.path, image.model.zero(32 * MiB, 32 * MiB));
});

test('barriers are paid for each batch of blocks, not for each block', () => {
  const { path } = dynamic({ size: 100 * BLOCK, writes: [] });
  const recorder = new Recorder(join(path, '..'));
  withImage(path, { wrapIo: recorder.wrapIo }, (disk) => {
    for (let index = 0; index < 100; index++) writeBytes(disk, index * BLOCK, DATA);
    expect(recorder.log.filter(({ call }) => call === 'sync')).toHaveLength(1 + 3 * 2);
  });
});

test('QEMU can append to a file that a killed writer left, and so can we', () => {
  const { path, model } = dynamic({ size: 16 * BLOCK });
  const copies = ['qemu.vhd', 'ours.vhd'].map((name) => join(memoryFolder(), name));
  withImage(path, {}, (disk) => {
    writeBytes(disk, BLOCK, DATA);
    for (const copy of copies) fs.copyFileSync(path, copy);
  });
  model.write(BLOCK, DATA);
  write({ path: copies[1], model: model.clone() }, 2 * BLOCK, DATA);
  expect(sizeOf(copies[1])).toBe(sizeOf(path) + STORED_BLOCK);
  const offsets = Array.from({ length: 12 }, (_, index) => (index + 2) * BLOCK);
  qemuIo(
    'vpc',
    copies[0],
    offsets.map((offset) => `write -P 9 ${offset} 512`),
  );
  for (const offset of offsets) model.fill(offset, 512, 9);
  expectImage(copies[0], model);
});

test('the largest disk is written at its end, and a file never outgrows its entries', () => {
  const path = join(memoryFolder(), 'disk.vhd');
  createImage(path, { size: 2040 * GiB });
  const offset = 2040 * GiB - 4 * KiB;
  withImage(path, {}, (disk) => writeBytes(disk, offset, Buffer.alloc(4 * KiB, 5)));
  qemuIo('vpc', path, [`read -P 5 ${offset} 4k`]);

  const stored = 2 * MiB + 512;
  const last = 2 * TiB - 2.5 * stored - 256;
  setEntry(path, 0, last);
  patchFile(path, last + stored, footerOf(path));
  withImage(path, {}, (disk) => {
    writeBytes(disk, 2 * MiB, DATA);
    expect(thrownBy(() => writeBytes(disk, 4 * MiB, DATA)).errno).toBe('ENOSPC');
  });
  expect(withImage(path, {}, (disk) => readBytes(disk, 2 * MiB, DATA.length))).toEqual(DATA);
});

test('copy-on-read leaves both footers and the header as they are', () => {
  const { path, parent, model } = childOf(new Random('base').bytes(2 * BLOCK), { parentTime: 77 });
  const identity = () => [peek(path, 0, 1536), footerOf(path)];
  const [before, size] = [identity(), sizeOf(path)];
  withImage(path, { copyOnRead: true }, (disk) => readBytes(disk, 0, BLOCK));
  expect([identity(), sizeOf(path)]).toEqual([before, size + STORED_BLOCK]);
  expectLibvhdiReads([path, parent.path], model);
  expectSevenZipReads(path, model);
});
