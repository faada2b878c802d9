import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { KiB, MiB } from '../../../src/units.js';
import { thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { EFFORT, Random } from '../../support/random.js';
import {
  BLOCK,
  blockOffset,
  buildFixed,
  buildSparse,
  footerOf,
  setEntry,
  sizeOf,
} from './build.js';

const inNewFolder = (name = 'disk.vhd') => join(memoryFolder(), name);
const lastSectorOf = (index, blockBytes = BLOCK) => ({
  offset: (index + 1) * blockBytes - 512,
  length: 512,
});

/** Writes as a program does that leaves the bitmap out when it counts a block's length. */
function packed(writes, options = {}) {
  const { parent, blockBytes = BLOCK } = options;
  const path = parent ? `${parent.path}.avhd` : inNewFolder();
  const { model } = buildSparse(path, { size: 8 * blockBytes, ...options });
  const footer = footerOf(path);
  const random = new Random('packed');
  const places = new Map();
  let end = sizeOf(path) - 512;
  for (const [offset, length] of writes) {
    const [index, into] = [Math.floor(offset / blockBytes), offset % blockBytes];
    if (!places.has(index)) {
      places.set(index, end);
      setEntry(path, index, end);
      patchFile(path, end, Buffer.alloc(512));
      patchFile(path, (end += blockBytes), footer);
    }
    const bitmap = peek(path, places.get(index), 512);
    for (let sector = into / 512; sector < (into + length) / 512; sector++) {
      bitmap[sector >> 3] |= 0x80 >> (sector % 8);
    }
    const bytes = random.bytes(length);
    patchFile(path, places.get(index), bitmap);
    patchFile(path, places.get(index) + 512 + into, bytes);
    model.write(offset, bytes);
  }
  return { path, model };
}

/** Requires reads to fail in the ranges that `check` names, and to be right in all others. */
function damageOf({ path, model }) {
  const damaged = checkImage(path).damaged.map(({ offset, length }) => ({ offset, length }));
  withImage(path, { readOnly: true }, (disk) => {
    let start = 0;
    for (const { offset, length } of [...damaged, { offset: disk.size, length: 0 }]) {
      const count = offset - start;
      expect(readBytes(disk, start, count).equals(model.read(start, count)), `at ${start}`).toBe(
        true,
      );
      if (length > 0) {
        expect(['corrupt', 'truncated']).toContain(thrownBy(() => readBytes(disk, offset, 1)).code);
      }
      start = offset + length;
    }
  });
  return damaged;
}

test.each([
  ['in order', [0, 1, 2]],
  ['from last to first, over the bitmaps', [2, 1, 0]],
])('blocks 4096 sectors apart that are filled %s lose one sector each', (_, order) => {
  const blockBytes = 2 * MiB;
  const starts = [0, 1, 2].map((index) => [index * blockBytes, 512]);
  const writes = [...starts, ...order.map((index) => [index * blockBytes, blockBytes])];
  const image = packed(writes, { blockBytes, size: 3 * blockBytes });
  expect(blockOffset(image.path, 1) - blockOffset(image.path, 0)).toBe(4096 * 512);
  expect(damageOf(image)).toEqual([0, 1].map((index) => lastSectorOf(index, blockBytes)));
});

test('a last sector that was never written is not lost', () => {
  const partly = [1, 2, 3].map((index) => [index * BLOCK, 16 * KiB]);
  expect(damageOf(packed([[0, BLOCK], ...partly]))).toEqual([lastSectorOf(0)]);
  const image = packed(partly);
  expect(damageOf(image)).toEqual([]);
  expect(checkImage(image.path).corruptions).toBe(3);
  withImage(image.path, {}, (disk) => {
    expect(thrownBy(() => writeBytes(disk, BLOCK, Buffer.of(1))).code).toBe('corrupt');
  });
});

test('a child loses the whole block whose bitmap was overwritten', () => {
  const parent = buildFixed(inNewFolder('base.vhd'), new Random('base').bytes(8 * BLOCK));
  const writes = [
    [0, BLOCK],
    [BLOCK, 4 * KiB],
    [3 * BLOCK, 4 * KiB],
    [5 * BLOCK, 4 * KiB],
    [4 * BLOCK - 512, 512],
  ];
  expect(damageOf(packed(writes, { parent }))).toEqual([
    lastSectorOf(0),
    lastSectorOf(3),
    { offset: 5 * BLOCK, length: BLOCK },
  ]);
});

test('after any writes, reads are right outside a few last sectors', () => {
  const random = new Random('tight');
  for (let round = 0; round < 20 * EFFORT; round++) {
    const writes = Array.from({ length: 12 }, () => {
      const start = random.pick([0, BLOCK / 512 - 1, random.below(BLOCK / 512)]);
      const count = random.pick([1, BLOCK / 512 - start]);
      return [random.below(6) * BLOCK + start * 512, count * 512];
    });
    for (const { offset, length } of damageOf(packed(writes))) {
      expect([(offset + length) % BLOCK, length]).toEqual([0, 512]);
    }
  }
});

test.each([-512, 512])('one entry that is off by %i bytes is not taken for this', (shift) => {
  const { path } = buildSparse(inNewFolder(), { size: MiB, writes: [[0, 3 * BLOCK]] });
  setEntry(path, 1, blockOffset(path, 1) + shift);
  const offset = shift < 0 ? 0 : BLOCK;
  expect(checkImage(path).damaged).toMatchObject([{ offset, length: 2 * BLOCK }]);
});

test('a repair leaves such a file alone, and names the way out', () => {
  const { path } = packed([0, 1, 2].map((index) => [index * BLOCK, BLOCK]));
  const [before, notices] = [fs.readFileSync(path), []];
  checkImage(path, { repair: 'all', onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual([expect.stringContaining('convert --salvage')]);
  expect(fs.readFileSync(path).equals(before)).toBe(true);
});
