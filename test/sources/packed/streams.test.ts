import * as fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { XZ } from '../../../src/sources/codecs.js';
import { decode } from '../../../src/sources/decoding.js';
import { KiB, MiB } from '../../../src/units.js';
import { A, expectDisk, expectRefused, ova, ovfOf } from '../../support/archives.js';
import { thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { contentOf, diskBytes, fileOf, through } from './build.js';

const DISK = diskBytes('streams');
const HALVES = [DISK.subarray(0, 100_001), DISK.subarray(100_001)];
const NOTHING = Buffer.alloc(0);
const TOOLS = ['gzip', 'xz -T1', 'zstd', 'bzip2'];

test.each([
  ...TOOLS,
  'gzip -1 --rsyncable',
  'xz -T1 --check=sha256',
  'xz -T1 --check=none',
  'xz -T1 --x86 --lzma2=preset=1',
  'zstd --no-check',
  'zstd --long=30',
  'pzstd -p2 -c -',
  'bzip2 -1',
  '7zz a -si -so -tgzip x',
  '7zz a -si -so -txz x',
  '7zz a -si -so -tbzip2 x',
  'zstd | bzip2 | xz --block-size=9999 | gzip',
])('what "%s" wrote is read', (command) => expectDisk(fileOf(through(command, DISK)), DISK));

describe.each(TOOLS)('%s', (tool) => {
  const [first, second, empty] = [...HALVES, NOTHING].map((part) => through(tool, part));

  test('streams that follow each other are one disk, with empty ones and padding', () => {
    expectDisk(fileOf(empty, first, empty, second, empty, Buffer.alloc(10 * KiB)), DISK);
  });

  test('a cut-off file is an error', () => {
    for (const kept of [20, second.length >> 1, second.length - 4, second.length - 1])
      expectRefused(fileOf(first, second.subarray(0, kept)), 'truncated', 'truncated');
  });

  test('a flipped bit is an error, in the data and in the checksum', () => {
    for (const at of [first.length >> 1, first.length - (tool.startsWith('xz') ? 30 : 3)]) {
      const damaged = Buffer.from(first);
      damaged[at] ^= 0x10;
      expectRefused(fileOf(damaged), 'corrupt', 'data is damaged');
    }
  });

  test('a second stream whose start is damaged does not give a shorter disk', () => {
    const words = `ends at byte ${first.length}`;
    expectRefused(fileOf(first, Buffer.from('?'), second.subarray(1)), 'corrupt', words);
    expectRefused(fileOf(first, Buffer.alloc(16), second.subarray(16)), 'corrupt', words);
    expectRefused(fileOf(first, Buffer.alloc(MiB + 4)), 'corrupt', words);
  });

  test('what is appended is not ignored', () => {
    const { message } = thrownBy(() => contentOf(fileOf(first, Buffer.from('signed'))));
    expect(message).toMatch(/what follows|appended/);
  });
});

test('only xz allows zeros between streams, in fours', () => {
  const joined = (tool, zeros) =>
    fileOf(through(tool, HALVES[0]), Buffer.alloc(zeros), through(tool, HALVES[1]));
  expectDisk(joined('xz', 8), DISK);
  expectDisk(joined('xz', 100 * KiB), DISK);
  expectRefused(joined('xz', 6), 'corrupt', 'what follows');
  expectRefused(joined('gzip', 8), 'corrupt', 'what follows');
});

test('a signature that lies across two reads starts the next stream', () => {
  const skippable = Buffer.alloc(4 * MiB - 2, 1);
  skippable.writeUInt32LE(0x184d2a5f);
  skippable.writeUInt32LE(skippable.length - 8, 4);
  const frame = through('zstd', DISK);
  expectDisk(fileOf(skippable, frame, skippable), DISK);
  expectRefused(fileOf(frame, skippable.subarray(0, 99)), 'truncated', 'zstd data stops');
});

test.each(['gzip -1', 'zstd -1'])('%s is read past one buffer of input', (tool) => {
  const disk = new Random('large').bytes(9 * MiB + 1);
  expect(contentOf(fileOf(through(tool, disk))).equals(disk)).toBe(true);
});

test("OpenWrt's metadata and signature after a gzip stream are left out", () => {
  const appended = (text) => {
    const trailer = Buffer.alloc(16);
    trailer.write('FWx0');
    trailer.writeUInt32BE(text.length + 16, 12);
    return Buffer.concat([Buffer.from(text), trailer]);
  };
  const [stream, rest] = [through('gzip', DISK), [appended('{"version": 1}'), appended('sig')]];
  expectDisk(fileOf(stream, ...rest), DISK);
  expectRefused(fileOf(stream.subarray(0, -1), ...rest), 'truncated', 'gzip data stops');
});

test('a zstd frame that needs a dictionary, or too much memory, is refused by name', () => {
  const frame = (...header) => fileOf(Buffer.of(0x28, 0xb5, 0x2f, 0xfd, ...header, 9, 0, 0, 65));
  expect(contentOf(frame(0, 0)).toString()).toBe('A');
  expectRefused(frame(1, 0, 7), 'unsupported', 'needs a dictionary');
  expectRefused(frame(0, (32 - 10) << 3), 'unsupported', 'needs more memory');
});

test('an xz dictionary of 4 GiB is refused', () => {
  const stream = through('xz -T1', DISK);
  const header = stream.subarray(12, 24);
  header[4] = 40;
  header.writeUInt32LE(crc32(header.subarray(0, 8)), 8);
  expectRefused(fileOf(stream), 'unsupported', 'needs more memory');
});

test('a missing library is an error that names its package', () => {
  const packed = { path: 'a.xz', codec: { ...XZ, decoder: () => undefined }, parts: [] };
  expect(thrownBy(() => decode(packed, () => {})).message).toContain('package liblzma5');
});

test('a compressed image is read-only, and writable through an overlay', () => {
  const folder = memoryFolder();
  const [image, overlay] = [join(folder, 'disk.qcow2'), join(folder, 'top.qcow2')];
  qemuImg('convert', '-O', 'qcow2', fileOf(DISK), image);
  const path = fileOf(through('zstd', fs.readFileSync(image)));
  expect(withImage(path, {}, (disk) => disk.writable)).toBe(false);
  withImage(path, { overlay }, (disk) => writeBytes(disk, 0, A));
  expectDisk(overlay, Buffer.concat([A, DISK.subarray(A.length)]), { allowPaths: ['/'] });
  expectDisk(path, DISK);
});

test('a gzipped disk in an appliance, and a gzipped appliance, are read', () => {
  const path = ova({ 'vm.ovf': ovfOf('disk.img.gz'), 'disk.img.gz': through('gzip', DISK) });
  expectDisk(path, DISK);
  expectDisk(fileOf(through('gzip', fs.readFileSync(path))), DISK);
});

test('with the format raw, the compressed bytes are the disk', () => {
  const stream = through('gzip', DISK);
  expect(contentOf(fileOf(stream), { format: 'raw' }).equals(stream)).toBe(true);
});
