import { crc32 } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../../src/units.js';
import { A, B, expectDisk, expectRefused } from '../../support/archives.js';
import { thrownBy } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { contentOf, diskBytes, fileOf, namelessFiles, openWatched, sum, through } from './build.js';

const DISK = diskBytes('blocks');
const BLOCK = 64 * KiB;

function opened(path) {
  const watched = openWatched(path);
  onTestFinished(watched.close);
  return watched;
}

/** Where xz says that each block is stored. */
const storedBlocks = (path) =>
  run('xz', ['--robot', '-lv', path])
    .split('\n')
    .map((line) => line.split('\t'))
    .filter(([kind]) => kind === 'block')
    .map((cells) => ({ offset: Number(cells[4]), length: Number(cells[6]) }));

test.each([
  'xz -T1 --block-size=64KiB',
  'xz -T2 --block-size=50001 --check=sha256',
  'xz -T1 --block-list=1,100000,7,0 --check=crc32',
  'xz -T1 --block-size=64KiB --check=none --delta --lzma2=preset=0',
  '7zz a -si -so -txz -ms=64k x',
])('"%s" is read in place, at any offset', (command) => {
  const { content } = opened(fileOf(through(command, DISK)));
  expect([content.size, content.descriptor()]).toEqual([DISK.length, -1]);
  const random = new Random(command);
  for (let round = 0; round < 50; round++) {
    const offset = random.below(DISK.length);
    const length = random.below(Math.min(3 * BLOCK, DISK.length - offset) + 1);
    expect(content.readBytes(offset, length).equals(DISK.subarray(offset, offset + length))).toBe(
      true,
    );
  }
  expectDisk(fileOf(through(command, DISK)), DISK);
});

test('a read fetches its own block, once', () => {
  const path = fileOf(through('xz --block-size=64KiB', DISK));
  const { content, reads } = opened(path);
  expect(sum(reads.splice(0))).toBeLessThan(65 * KiB);
  for (const offset of [5, 9000, 0]) content.readBytes(BLOCK + offset, 100);
  expect(reads).toEqual([storedBlocks(path)[1].length]);
});

test('streams with different checksums are read in place as one', () => {
  const path = fileOf(through('xz -C crc32', A), Buffer.alloc(12), through('xz -C sha256', B));
  expect(opened(path).content.descriptor()).toBe(-1);
  expectDisk(path, Buffer.concat([A, B]));
});

test.each([
  ['data', ({ offset, length }) => offset + (length >> 1)],
  ['checksum', ({ offset, length }) => offset + length - 1],
])('a block with damaged %s is an error, and the others are read', (_, placeIn) => {
  const stream = through('xz --block-size=64KiB', DISK);
  stream[placeIn(storedBlocks(fileOf(stream))[1])] ^= 1;
  const { content, reads } = opened(fileOf(stream));
  reads.length = 0;
  for (const offset of [BLOCK, 2 * BLOCK - 1])
    expect(thrownBy(() => content.readBytes(offset, 1))).toMatchObject({
      code: 'corrupt',
      errno: 'EIO',
    });
  expect(reads.length).toBe(1);
  expect(content.readBytes(0, BLOCK).equals(DISK.subarray(0, BLOCK))).toBe(true);
});

test.each([0, 1, 99, 101, 127])(
  'an index that claims %d bytes for a block of 100 is found out',
  (claim) => {
    const stream = through('xz -T1 --block-size=100', Buffer.alloc(300, 'abc'));
    const index = stream.subarray(-24, -12);
    expect([index[1], index[5]]).toEqual([3, 100]);
    index[5] = claim;
    index.writeUInt32LE(crc32(index.subarray(0, 8)), 8);
    expect(thrownBy(() => contentOf(fileOf(stream))).code).toBe('corrupt');
  },
);

test('a damaged index is an error', () => {
  const stream = through('xz --block-size=64KiB', DISK);
  stream[stream.length - 20] ^= 1;
  expectRefused(fileOf(stream), 'corrupt', 'xz data is damaged');
});

const marked = (mark, bytes) => through('xz -0 -T1', Buffer.concat([mark], bytes));

test('a block past the limit makes it unpack the file', () => {
  const { content } = opened(fileOf(marked(A, 64 * MiB + 1), marked(B, B.length)));
  expect(content.descriptor()).toBeGreaterThan(0);
  expect(content.readBytes(64 * MiB + 1, B.length).equals(B)).toBe(true);
});

test('the cache is bounded, and no block is decoded more than twice', () => {
  const [size, count] = [16 * MiB, 10];
  const pair = [marked(A, size), marked(B, size)];
  const before = sum(namelessFiles().map(({ blocks }) => blocks));
  const { content, reads } = opened(
    fileOf(
      ...Array(count / 2)
        .fill(pair)
        .flat(),
    ),
  );
  const passes = [0, 1, 2, 3].map(() => {
    reads.length = 0;
    for (let block = 0; block < count; block++) {
      const expected = block % 2 ? B : A;
      expect(content.readBytes(block * size, A.length).equals(expected)).toBe(true);
      expect(content.readBytes((block + 1) * size - 1, 1)[0]).toBe(0);
    }
    return {
      decoded: reads.length,
      spilled: sum(namelessFiles().map(({ blocks }) => blocks)) > before,
    };
  });
  expect(passes[0]).toEqual({ decoded: count, spilled: false });
  expect(passes[1].spilled).toBe(true);
  expect(passes[3].decoded).toBe(0);
  expect(sum(passes.map(({ decoded }) => decoded))).toBeLessThanOrEqual(2 * count);
});
