import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { GiB, MiB } from '../../../src/units.js';
import { pack } from '../../machines/ovf/build.js';
import { buildFixed } from '../../formats/vhd/build.js';
import { withImage } from '../../support/disks.js';
import { memoryFolder, patchFile, peek, writeSparse } from '../../support/files.js';
import { run } from '../../support/run.js';
import { A, B, expectDisk, expectRefused, ova, ovfOf } from '../../support/archives.js';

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

  test.each(['gnu', 'pax'])('a sparse member is refused, and hides no other (%s)', (format) => {
    const folder = memoryFolder();
    const pieces = Array.from({ length: 30 }, (_, index) => ({ offset: index * MiB, bytes: A }));
    writeSparse(join(folder, 'holes.img'), { size: 32 * MiB, pieces });
    const path = pack(folder, { 'holes.img': undefined, 'b.img': B }, `--format=${format}`, '-S');
    expectRefused(path, 'unsupported', 'sparse form', { disk: 'holes.img' });
    expectDisk(path, B, { disk: 'b.img' });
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
