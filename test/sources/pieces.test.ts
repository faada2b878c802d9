import * as fs from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { commitImage } from '../../src/tools/commit.js';
import { resizeImage } from '../../src/tools/resize.js';
import { KiB } from '../../src/units.js';
import { put, scribble } from '../formats/vmdk/images.js';
import { expectRefused } from '../support/archives.js';
import { CORPUS, hasCorpus, hashRange } from '../support/corpus.js';
import { expectImage, noticesOf, thrownBy, withImage } from '../support/disks.js';
import { memoryFolder, patchFile } from '../support/files.js';
import { Model } from '../support/model.js';
import { qemuImg } from '../support/qemu.js';
import { Random } from '../support/random.js';
import { run } from '../support/run.js';

const CONTENT = new Random('pieces').bytes(256 * KiB);

/** Has `split` cut some bytes into `STEM.001` and so on. */
function split(content = CONTENT, { stem = 'disk', from = 1, bytes = 100_000 } = {}) {
  const folder = memoryFolder();
  const flags = [`--numeric-suffixes=${from}`, '-a3', `-b${bytes}`];
  run('split', [...flags, '-', `${stem}.`], { input: content, cwd: folder });
  return { folder, piece: (number) => join(folder, `${stem}.00${number}`) };
}

test.each([0, 1])('pieces from %d are one disk, whichever is named', (from) => {
  const { piece } = split(CONTENT, { from });
  for (const number of [from, from + 2]) expectImage(piece(number), Model.of(CONTENT));
  expectImage(piece(from), Model.of(CONTENT), { format: 'raw' });
  expect(noticesOf(piece(from)).notices).toContain('one of 3 pieces');
});

test('writes and discards cross from piece to piece, and the size stays', () => {
  const { folder, piece } = split();
  const model = scribble(piece(1), Model.of(CONTENT), [98_000]);
  withImage(piece(1), {}, (disk) => {
    disk.zero(190_000, 20_000, 'punch');
    expectRefused(piece(2), 'in-use', 'in use');
  });
  model.zero(190_000, 20_000);
  expect(thrownBy(() => resizeImage(piece(1), { by: KiB })).message).toContain('pieces');
  const joined = run('sh', ['-c', 'cat disk.*'], { cwd: folder, encoding: 'buffer' });
  expect(joined.equals(model.read(0, CONTENT.length))).toBe(true);
});

test('a gap, or a piece that was cut short, is an error that names the piece', () => {
  for (const number of [1, 2]) {
    const { piece } = split();
    fs.rmSync(piece(number));
    expectRefused(piece(3 - number), 'not-found', `disk.00${number} is missing`);
  }
  const { piece } = split();
  fs.truncateSync(piece(2), 512);
  expectRefused(piece(1), 'truncated', 'disk.002 has 512 bytes');
});

test('a piece that is a link to elsewhere is not followed', () => {
  const { piece } = split();
  fs.rmSync(piece(3));
  fs.symlinkSync(put(memoryFolder(), 'secret', 'password'), piece(3));
  expectRefused(piece(1), 'reference-refused', 'secret');
});

test('an image in pieces is read, and numbered backups or years are no pieces', () => {
  const folder = memoryFolder();
  const image = join(folder, 'backup.001');
  qemuImg('convert', '-O', 'qcow2', put(folder, 'dump.2023', CONTENT), image);
  const { piece } = split(fs.readFileSync(image), { stem: 'vm.qcow2', bytes: 200_000 });
  for (const number of [1, 2]) expectImage(piece(number), Model.of(CONTENT));
  expect(noticesOf(piece(1))).toEqual({
    writable: false,
    notices: expect.stringContaining('cannot grow'),
  });
  fs.copyFileSync(image, join(folder, 'backup.002'));
  put(folder, 'dump.2024', CONTENT);
  for (const name of ['backup.001', 'backup.002', 'dump.2023'])
    expect(noticesOf(join(folder, name))).toEqual({ writable: true, notices: '' });
});

test('pieces in an archive are one disk too', () => {
  const path = join(memoryFolder(), 'evidence.tar');
  run('tar', ['-cf', path, '-C', split().folder, '.']);
  expectImage(path, Model.of(CONTENT));
});

test('an overlay is tied to every piece, opens by itself, and is committed', () => {
  const { folder, piece } = split();
  const overlay = join(folder, 'fix.qcow2');
  const model = scribble(piece(1), Model.of(CONTENT), [199_000], { overlay });
  expectImage(overlay, model);
  expect(thrownBy(() => qemuImg('convert', overlay, join(folder, 'out'))).message).toContain(
    'imgmount',
  );
  commitImage(overlay);
  expectImage(piece(1), model);
  scribble(piece(1), model, [0], { overlay });
  patchFile(piece(3), 0, Buffer.from('changed'));
  fs.utimesSync(piece(3), 4e9, 4e9);
  expectRefused(overlay, 'parent-mismatch', 'has changed since');
});

test('an overlay that was made on one piece alone still shows just that', () => {
  const folder = memoryFolder();
  const [first, overlay] = [put(folder, 'disk.001', CONTENT), join(folder, 'fix.qcow2')];
  const model = scribble(first, Model.of(CONTENT), [0], { overlay });
  put(folder, 'disk.002', CONTENT);
  expectImage(overlay, model);
  expectImage(first, model, { overlay });
});

test.each([
  ['a partition table', 'echo ,, | sfdisk -q "$0"'],
  ['ext2', 'mkfs.ext2 -q "$0"'],
])('numbered raw disks that each hold %s are no pieces, unlike one that was cut', (_, fill) => {
  const folder = memoryFolder();
  const paths = [1, 2, 4].map((number) =>
    put(folder, `backup.00${number}`, Buffer.alloc(256 * KiB, number)),
  );
  for (const path of paths) run('sh', ['-c', fill, path]);
  for (const path of paths) expectImage(path, Model.of(fs.readFileSync(path)));
  const content = fs.readFileSync(paths[0]);
  expectImage(split(content).piece(1), Model.of(content));
});

test('a piece that happens to start with a signature is still a piece', () => {
  const content = Buffer.from(CONTENT);
  gzipSync('a file of the guest').copy(content, 100_000);
  expectImage(split(content).piece(2), Model.of(content));
});

test('a piece with a high number is not taken for a whole disk', () => {
  const folder = memoryFolder();
  for (const number of ['0001', '0999', '1000']) put(folder, `wide.${number}`, 'piece');
  for (const number of ['001', '099', '100']) put(folder, `disk.${number}`, 'piece');
  expectRefused(join(folder, 'wide.1000'), 'not-found', 'wide.0002 is missing');
  expectRefused(join(folder, 'disk.100'), 'not-found', 'disk.002 is missing');
});

test('a flat extent that was cut short does not move the rest of a disk without a descriptor', () => {
  const folder = memoryFolder();
  const [first] = [8, 4, 8].map((size, index) =>
    put(folder, `d-f00${index + 1}.vmdk`, CONTENT.subarray(0, size * KiB)),
  );
  expectRefused(first, 'truncated', 'd-f002.vmdk has 4096 bytes');
});

test.skipIf(!hasCorpus)('public pieces give their hash (needs the corpus)', () => {
  const entry = JSON.parse(fs.readFileSync(join(CORPUS, 'volumes.json'))).find(
    ({ kind }) => kind === 'split-raw',
  );
  const folder = memoryFolder();
  run('tar', ['--zstd', '-xf', join(CORPUS, `volumes/${entry.case}.tar.zst`), '-C', folder]);
  const found = withImage(join(folder, entry.open), {}, (disk) => ({
    size: disk.size,
    sha256: hashRange(disk),
  }));
  expect([found]).toEqual(entry.volumes);
});
