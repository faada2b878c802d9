// What the format pages claim, and the formats' own tests do not show.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkImage } from '../../src/tools/check.js';
import { convertImage } from '../../src/tools/convert.js';
import { createImage } from '../../src/tools/create.js';
import { GiB, KiB, MiB, TiB } from '../../src/units.js';
import { fileOf, through } from '../sources/packed/build.js';
import { expectRefused } from '../support/archives.js';
import { expectImage, noticesOf, withImage } from '../support/disks.js';
import { memoryFolder, patchFile } from '../support/files.js';
import { Random } from '../support/random.js';
import { run } from '../support/run.js';
import { makeBundle, TOP } from './parallels/images.js';
import { buildFixed, buildSparse, editHeader, sizeOf } from './vhd/build.js';
import { writeVhdx } from './vhdx/images.js';

const inNewFolder = (name) => join(memoryFolder(), name);

describe('a VHD', () => {
  const dynamic = () => buildSparse(inNewFolder('disk.vhd'), { size: MiB, writes: [[0, 512]] });

  test('is read-only if a checksum without a copy is wrong', () => {
    const [sparse, fixed] = [dynamic(), buildFixed(inNewFolder('disk.vhd'), Buffer.alloc(KiB, 1))];
    patchFile(sparse.path, 512 + 38, Buffer.of(0));
    patchFile(fixed.path, sizeOf(fixed.path) - 446, Buffer.of(0));
    for (const { path, model } of [sparse, fixed]) {
      expectImage(path, model);
      expect(noticesOf(path)).toEqual({
        writable: false,
        notices: expect.stringContaining('checksum'),
      });
    }
  });

  test('is refused if its table is too short', () => {
    const { path } = dynamic();
    editHeader(path, (header) => header.writeUInt32BE(1, 28));
    expectRefused(path, 'corrupt', 'cannot map a disk');
  });
});

describe('a VHDX', () => {
  const blockBytesOf = (options) => {
    const path = inNewFolder('new.vhdx');
    createImage(path, { ...options, formatOptions: { block_state_zero: 'off' } });
    return withImage(path, {}, ({ layers }) => layers[0].description.clusterBytes);
  };

  test('gets a block size that suits its size, or its being a child', () => {
    const sizes = [GiB, GiB + MiB, 100 * GiB + MiB, 32 * TiB + MiB];
    expect(sizes.map((size) => blockBytesOf({ size }) / MiB)).toEqual([8, 16, 32, 64]);
    const parent = writeVhdx(inNewFolder('base.vhdx'), { size: MiB }).path;
    expect(blockBytesOf({ parent })).toBe(2 * MiB);
  });

  test('that Hyper-V did not finish is refused', () => {
    const items = [['71cc85f0-1b69-4e28-9558-c3bf83ae75d3', 0, Buffer.alloc(4)]];
    const { path } = writeVhdx(inNewFolder('disk.vhdx'), { size: MiB, items });
    expectRefused(path, 'unsupported', 'never finished');
  });
});

test.each(['Start', 'End', 'Type'])('a Parallels descriptor without <%s> is refused', (name) => {
  const layers = [{ guid: TOP }];
  const { path, descriptor } = makeBundle(memoryFolder(), { sizes: [16 * KiB], layers });
  const text = fs.readFileSync(descriptor, 'utf8');
  fs.writeFileSync(descriptor, text.replace(new RegExp(`<${name}>.*?</${name}>`), ''));
  expectRefused(path, 'corrupt', `has no <${name}>`);
});

describe('an xz file that is read in place', () => {
  const BLOCK = 64 * KiB;
  const disk = new Random('xz').bytes(3 * BLOCK);

  /** Random bytes do not shrink, so each block is stored close to its own offset. */
  function withDamagedBlock(index) {
    const stream = through('xz --block-size=64KiB', disk);
    stream[(index + 0.5) * BLOCK] ^= 1;
    return fileOf(stream);
  }

  test('passes check with a damaged block, and a salvage saves the others', async () => {
    const [path, copy] = [withDamagedBlock(1), inNewFolder('copy.raw')];
    expect(checkImage(path).corruptions).toBe(0);
    await convertImage(path, copy, { salvage: true });
    expect(fs.readFileSync(copy).equals(Buffer.from(disk).fill(0, BLOCK, 2 * BLOCK))).toBe(true);
  });

  test.each([0, 2])('does not open if block %i of three is damaged', async (index) => {
    const path = withDamagedBlock(index);
    expectRefused(path, 'corrupt', 'xz data is damaged');
    await expect(convertImage(path, inNewFolder('copy.raw'), { salvage: true })).rejects.toThrow(
      'xz data is damaged',
    );
  });
});

test('7-Zip and RAR archives are refused by name', () => {
  const archive = inNewFolder('disk.7z');
  run('7zz', ['a', archive, fileOf(Buffer.alloc(KiB))]);
  expectRefused(archive, 'unknown-format', '7-Zip archive');
  const rar = fileOf(Buffer.from('Rar!\x1a\x07\x01\0', 'latin1'), Buffer.alloc(KiB));
  expectRefused(rar, 'unknown-format', 'RAR archive');
});
