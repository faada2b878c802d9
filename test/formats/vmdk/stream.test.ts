import * as fs from 'node:fs';
import { join } from 'node:path';
import { deflateSync, inflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { convertImage } from '../../../src/tools/convert.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import { AT, expectQemuAgrees, singleFile, tablePlaces, u32, u32At, u64 } from './images.js';

const FIRST_GRAIN = 64 * KiB;

/** With a grain that does not compress, an empty table, and a last grain of three sectors. */
function source() {
  const folder = memoryFolder();
  const model = new Model(64 * MiB + 1536).fill(100, 70 * KiB, 1).fill(64 * MiB, 1536, 2);
  model.write(MiB, new Random('stream').bytes(64 * KiB));
  return { model, raw: model.save(join(folder, 'disk.raw')), path: join(folder, 'disk.vmdk') };
}

async function ours(options = { compress: true }) {
  const { model, raw, path } = source();
  await convertImage(raw, path, options);
  return { model, path };
}

const errorOf = (path) => thrownBy(() => withImage(path, {}, () => {}));

test.each([{ compress: true }, { formatOptions: { subformat: 'streamOptimized' } }])(
  'convert with %j writes a stream that QEMU reads',
  async (options) => {
    const { model, path } = await ours(options);
    expectQemuAgrees(path, model);
    expectSound(path);
    expect(withImage(path, {}, (disk) => disk.writable)).toBe(false);
  },
);

test('a written stream can be read from marker to marker, as an importer does', async () => {
  const { model, path } = await ours();
  const bytes = fs.readFileSync(path);
  const seen = [];
  for (let at = FIRST_GRAIN; at < bytes.length;) {
    const [value, size] = [bytes.readUInt32LE(at), bytes.readUInt32LE(at + 8)];
    seen.push(size ? 'grain' : ['end', 'table', 'directory', 'footer'][bytes[at + 12]]);
    if (size) {
      const grain = inflateSync(bytes.subarray(at + 12, at + 12 + size));
      expect(grain.equals(model.read(value * 512, 64 * KiB))).toBe(true);
    }
    at += 512 * (size ? Math.ceil((12 + size) / 512) : 1 + value);
  }
  expect(seen.join(' ')).toBe('grain grain grain table grain table directory footer end');
});

test.each([0, -512, 100, 512, 2 * MiB])('the footer is found with %i more bytes', async (more) => {
  const { model, path } = await ours();
  fs.truncateSync(path, fs.statSync(path).size + more);
  expectImage(path, model);
});

test.each([true, false])('grains without markers are read (a length first: %s)', (sized) => {
  const path = singleFile(memoryFolder(), 'd.vmdk', MiB, { redundant: false });
  const grain = deflateSync(Buffer.alloc(4 * KiB, 7));
  const sector = u32At(path, AT.overhead);
  patchFile(path, AT.flags, u32(0x10001));
  patchFile(path, tablePlaces(path, 'gd').table, u32(sector));
  patchFile(path, sector * 512, Buffer.concat(sized ? [u32(grain.length), grain] : [grain], 512));
  expectImage(path, new Model(MiB).fill(0, 4 * KiB, 7));
});

test('a stream without its footer is refused as truncated', async () => {
  const { path } = await ours();
  fs.truncateSync(path, fs.statSync(path).size - 1024);
  expect(errorOf(path).code).toBe('truncated');
});

test('a stream with its directory in the header is read, and refused once cut off', () => {
  const { model, raw, path } = source();
  qemuImg('convert', '-O', 'vmdk', '-o', 'subformat=streamOptimized', raw, path);
  expectImage(path, model);
  const lastGrain = fs.readFileSync(path).lastIndexOf(u64((64 * MiB) / 512));
  for (const size of [lastGrain + 20, lastGrain, FIRST_GRAIN + 512, 12 * KiB]) {
    fs.truncateSync(path, size);
    expect(errorOf(path).code).toBe('truncated');
  }
});

test.each([
  ['marker', 0],
  ['content', 40],
])('a grain with damaged %s is an error, and the others are read', async (_, offset) => {
  const { model, path } = await ours();
  patchFile(path, FIRST_GRAIN + offset, Buffer.from('bad'));
  withImage(path, {}, (disk) => {
    expect(thrownBy(() => readBytes(disk, 0, 1)).code).toBe('corrupt');
    expect(readBytes(disk, 64 * KiB, KiB)).toEqual(model.read(64 * KiB, KiB));
  });
  expect(checkImage(path).damaged).toMatchObject([{ offset: 0, length: 64 * KiB }]);
});
