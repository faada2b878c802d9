import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { GiB } from '../../../src/units.js';
import { pack } from '../../machines/ovf/build.js';
import { buildFixed } from '../../formats/vhd/build.js';
import { withImage } from '../../support/disks.js';
import { memoryFolder, patchFile, peek, writeSparse } from '../../support/files.js';
import { attempt, run } from '../../support/run.js';
import {
  A,
  B,
  expectDisk,
  expectRefused,
  ova,
  ovfOf,
  readsToList,
  sealHeader,
} from '../../support/archives.js';

describe('the archive', () => {
  const long = `${'folder/'.repeat(16)}dísk.img`;

  test.each(['ustar', 'gnu', 'pax'])('a long name is read in the %s form', (format) => {
    const path = ova({ 'vm.ovf': ovfOf(long), [long]: A }, `--format=${format}`);
    expectDisk(path, A, { disk: long });
  });

  test.each(['gnu', 'pax'])('a member over 8 GiB, and one behind it, are read (%s)', (format) => {
    const folder = memoryFolder();
    const size = 9 * GiB;
    writeSparse(join(folder, 'big.img'), { size, pieces: [] });
    // Only tar's headers are wanted; the data becomes a hole.
    const start = join(folder, 'start');
    const script = 'tar --format="$1" -cf - -C "$2" big.img | head -c 1536 > "$3"';
    run('sh', ['-c', script, 'sh', format, folder, start]);
    const dataOffset = format === 'pax' ? 1536 : 512;
    const rest = fs.readFileSync(ova({ 'small.img': B }));
    const path = join(folder, 'big.ova');
    const pieces = [
      { offset: 0, bytes: peek(start, 0, dataOffset) },
      { offset: dataOffset + size - A.length, bytes: A },
      { offset: dataOffset + size, bytes: rest },
    ];
    writeSparse(path, { size: dataOffset + size + rest.length, pieces });
    withImage(path, { disk: 'big.img' }, (disk) => {
      expect(disk.size).toBe(size);
      expect(readBytes(disk, size - A.length, A.length)).toEqual(A);
    });
    expectDisk(path, B, { disk: 'small.img' });
  });

  test('a hard link leads to its data, and the later of two members wins', () => {
    const folder = memoryFolder();
    fs.writeFileSync(join(folder, 'a.img'), A);
    fs.linkSync(join(folder, 'a.img'), join(folder, 'link.img'));
    const path = pack(folder, { 'a.img': undefined, 'link.img': undefined });
    fs.writeFileSync(join(folder, 'a.img'), B);
    run('tar', ['-rf', path, '-C', folder, './a.img']);
    expectDisk(path, A, { disk: 'link.img' });
    expectDisk(path, B, { disk: 'a.img' });
  });

  test.each([
    ['tar', '--format=v7'],
    ['bsdtar', '--format=v7'],
    ['tar', '--format=gnu', '--label=backup'],
  ])(
    'one without a magic is read, and its directories are no files (%s %s)',
    (program, ...flags) => {
      const folder = memoryFolder();
      fs.mkdirSync(join(folder, 'vm.img'));
      fs.writeFileSync(join(folder, 'vm.img/a.img'), A);
      const path = join(folder, 'backup');
      run(program, [...flags, '-cf', path, '-C', folder, 'vm.img']);
      expect(peek(path, 257, 5)).toEqual(Buffer.alloc(5));
      expectDisk(path, A);
    },
  );

  test.each([
    ['a wrong checksum', (header) => header.write('b')],
    ['no name', (header) => sealHeader(header.fill(0, 0, 100))],
    ['boot code for a name', (header) => sealHeader(header.fill('\x01\x90', 0, 4, 'latin1'))],
    ['text for a number', (header) => sealHeader(header.fill('x', 136, 140))],
    ['an unknown type', (header) => sealHeader(header.fill('?', 156, 157))],
    ['another magic', (header) => sealHeader(header.fill('x', 257, 260))],
  ])('a disk that starts like a v7 header but for %s stays raw', (_, change) => {
    const content = fs.readFileSync(ova({ 'a.img': A }, '--format=v7'));
    change(content);
    const path = join(memoryFolder(), 'disk');
    fs.writeFileSync(path, content);
    expectDisk(path, content);
  });

  test('small members are listed in few reads', () => {
    const notes = Array.from({ length: 300 }, (_, index) => [`note${index}`, 'text']);
    const path = ova({ ...Object.fromEntries(notes), 'a.img': A }, '--format=pax');
    expect(readsToList(path)).toBeLessThan(8);
  });

  test('it is refused as truncated wherever it is cut before its last disk ends', () => {
    const members = { 'vm.ovf': ovfOf('a.img', 'b.img'), 'a.img': A, 'b.img': B };
    const path = ova(members, '--format=pax');
    const end = fs.readFileSync(path).indexOf(B) + B.length;
    fs.truncateSync(path, end);
    expectDisk(path, B, { disk: 'b.img' });
    for (let size = end - 256; size >= 512; size -= 256) {
      fs.truncateSync(path, size);
      expectRefused(path, 'truncated', 'the archive is truncated', { disk: 'a.img' });
    }
  });

  test('a damaged header is refused', () => {
    const path = ova({ 'a.img': A, 'b.img': B });
    patchFile(path, 512 + A.length + 130, Buffer.from('1'));
    expectRefused(path, 'corrupt', `header at byte ${512 + A.length} is damaged`);
  });

  test('a header that was wiped is not taken for the end, which would bring back an older disk', () => {
    const folder = memoryFolder();
    const path = pack(folder, { 'a.img': A });
    fs.writeFileSync(join(folder, 'a.img'), B);
    run('tar', ['-rf', path, '-C', folder, 'a.img']);
    patchFile(path, fs.readFileSync(path).indexOf(B) - 512, Buffer.alloc(512));
    expect(attempt('tar', ['-tf', path]).stderr).toContain('lone zero block');
    expectRefused(path, 'truncated', 'its end-of-archive marker is missing');
  });

  test.each(['gnu', 'pax'])('names in an old code page stay distinct (%s)', (format) => {
    const folder = memoryFolder();
    for (const [name, content] of Object.entries({ 'd\xe4.img': A, 'd\xf6.img': B }))
      fs.writeFileSync(Buffer.from(join(folder, name), 'latin1'), content);
    run('sh', ['-c', 'cd "$1" && tar --format="$2" -cf both.tar *.img', 'sh', folder, format]);
    const path = join(folder, 'both.tar');
    expectRefused(path, 'invalid-argument', 'it holds 2 disks');
    expectDisk(path, A, { disk: 'dä.img' });
    expectDisk(path, B, { disk: 'dö.img' });
  });

  test.each(['gnu', 'pax'])('the rest of a disk in a later volume is no disk (%s)', (format) => {
    const folder = memoryFolder();
    fs.writeFileSync(join(folder, 'a.img'), Buffer.concat([A, A, A, A]));
    fs.writeFileSync(join(folder, 'b.img'), B);
    const [first, second] = ['1.tar', '2.tar'].map((name) => join(folder, name));
    const volumes = ['-M', '-L', '30', '-f', first, '-f', second];
    run('tar', ['-c', `--format=${format}`, ...volumes, '-C', folder, 'a.img', 'b.img']);
    expectRefused(second, 'invalid-argument', 'it holds 2 disks: a.img, b.img');
    expectRefused(second, 'unsupported', 'a.img is stored in several volumes', { disk: 'a.img' });
    expectDisk(second, B, { disk: 'b.img' });
  });

  test("Solaris's extended header is read as a pax header", () => {
    const path = ova({ [long]: A }, '--format=pax');
    fs.writeFileSync(path, sealHeader(fs.readFileSync(path).fill('X', 156, 157)));
    expect(run('bsdtar', ['-tf', path])).toMatch(/^(folder\/){16}d.+sk\.img\n$/);
    expectDisk(path, A, { disk: long });
    expectRefused(path, 'invalid-argument', long, { disk: 'other.img' });
  });

  test('a global header changes no member', () => {
    expectDisk(ova({ 'a.img': A }, '--format=pax', '--pax-option=comment=backup'), A);
  });

  test('a tar without a disk is refused, and opens as raw on request', () => {
    const path = ova({ 'notes.txt': 'hello', 'cd.iso': A });
    expectRefused(path, 'unknown-format', 'no disk');
    expectDisk(path, fs.readFileSync(path), { format: 'raw' });
  });

  test('a fixed VHD whose guest starts with a tar is no archive', () => {
    const content = fs.readFileSync(ova({ 'a.img': A }));
    expectDisk(buildFixed(join(memoryFolder(), 'disk.vhd'), content).path, content);
  });

  test('an endless row of headers is refused', () => {
    const path = ova({ 'a.img': '' });
    fs.writeFileSync(path, Buffer.alloc((2 ** 15 + 1) * 512, peek(path, 0, 512)));
    expectRefused(path, 'corrupt', 'more than 32768 headers', { readOnly: true });
  });
});
