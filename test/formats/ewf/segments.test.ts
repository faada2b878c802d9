import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { convertImage } from '../../../src/tools/convert.js';
import { MiB, TiB } from '../../../src/units.js';
import { noticesOf, thrownBy, withImage } from '../../support/disks.js';
import { filesUnder, memoryFolder } from '../../support/files.js';
import { progressOf } from '../../support/long-work.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { overriding } from '../../support/wrapped-io.js';
import { acquire, CHUNK, mixedContent, segmentOf } from './acquire.js';
import { buildE01, buildEx01 } from './build.js';

const NOISE = new Random('segments').bytes(110 * CHUNK);
const contentOf = (path, options = {}) =>
  withImage(path, options, (disk) => readBytes(disk, 0, disk.size));
const refusalOf = (path) => thrownBy(() => noticesOf(path)).message;

function swap(first, second) {
  fs.renameSync(first, `${first}~`);
  fs.renameSync(second, first);
  fs.renameSync(`${first}~`, second);
}

describe.each([
  ['E', (folder, content) => acquire(folder, content)],
  ['s', (folder, content) => acquire(folder, content, '-f', 'smart')],
  ['Ex', (folder, content) => buildEx01(folder, content, { perTable: 31, tablesPerSegment: 1 })],
])('four segments from .%s01 on', (initial, write) => {
  const build = (content = NOISE) => {
    const path = write(memoryFolder(), content);
    return [path, ...[2, 3, 4].map((number) => segmentOf(path, `${initial}0${number}`))];
  };

  test('open as a whole, whichever is named', () => {
    const [first, , third] = build();
    expect(contentOf(third).equals(NOISE)).toBe(true);
    expect(noticesOf(third).notices).toContain(`one part of ${first}`);
    fs.rmSync(first);
    expect(refusalOf(third)).toContain(`which starts with ${basename(first)}`);
  });

  test.each([1, 3])('lack the one at index %i, which is named', (index) => {
    const paths = build();
    fs.rmSync(paths[index]);
    expect(refusalOf(paths[0])).toContain(`segment ${basename(paths[index])} is missing`);
  });

  test.each([0, 1])('have the one at index %i swapped with the next, which is named', (index) => {
    const paths = build();
    swap(paths[index], paths[index + 1]);
    expect(refusalOf(paths[0])).toContain(`${paths[index]}: it is segment ${index + 2} of`);
  });

  test.each([0, 1, 3])('have the one at index %i cut off, which is named', (index) => {
    const paths = build();
    fs.truncateSync(paths[index], fs.statSync(paths[index]).size - 10);
    expect(refusalOf(paths[0])).toContain(`${paths[index]}: the segment is truncated`);
  });

  test('give up just the missing one to a salvage', async () => {
    const [first, second] = build();
    fs.rmSync(second);
    const lost = { offset: 31 * CHUNK, length: 31 * CHUNK };
    expect(checkImage(first)).toMatchObject({ corruptions: 1, damaged: [lost] });
    const copy = join(memoryFolder(), 'copy.raw');
    await convertImage(first, copy, { salvage: true });
    const expected = Buffer.from(NOISE).fill(0, lost.offset, lost.offset + lost.length);
    expect(fs.readFileSync(copy).equals(expected)).toBe(true);
  });
});

describe('a segment of another image', () => {
  const SMALL = mixedContent(20);
  const other = (content, options) => buildE01(memoryFolder(), content, options);

  test.each([
    ['set identifier', buildE01, () => other(SMALL, { setId: Buffer.alloc(16, 9) })],
    ['number of sectors', buildE01, () => other(mixedContent(21))],
    [
      'set identifier',
      buildEx01,
      () => buildEx01(memoryFolder(), SMALL, { setId: Buffer.alloc(16, 9) }),
    ],
  ])('is told by its %s', (sign, build, foreign) => {
    const path = build(memoryFolder(), SMALL);
    const [source, second] = [foreign(), path].map((first) => first.replace(/1$/, '2'));
    fs.copyFileSync(source, second);
    expect(refusalOf(path)).toContain(
      `${second}: it does not belong to ${basename(path)}: its ${sign}`,
    );
  });

  test('with no such sign is told by the number of chunks, or else by the hash', () => {
    const path = buildE01(memoryFolder(), SMALL);
    const replaceBy = (first) => fs.copyFileSync(segmentOf(first, 'E02'), segmentOf(path, 'E02'));
    replaceBy(other(SMALL, { perTable: 3 }));
    expect(refusalOf(path)).toContain('hold 19 chunks, and its disk has 21');
    replaceBy(other(mixedContent(20, 'another disk')));
    expect(checkImage(path).findings[0].message).toMatch(
      /^the disk's md5 is \w+, but the image stores/,
    );
  });

  test('is left alone if it lies past the last one', () => {
    const path = buildE01(memoryFolder(), SMALL);
    fs.writeFileSync(segmentOf(path, 'E04'), 'left over');
    expect(contentOf(path).equals(SMALL)).toBe(true);
  });
});

test('segments are found in another letter case, and in a tar', () => {
  const folder = memoryFolder();
  const path = acquire(folder, NOISE);
  const archive = join(memoryFolder(), 'evidence.tar');
  run('tar', ['-cf', archive, '-C', folder, ...fs.readdirSync(folder)]);
  expect(contentOf(archive).equals(NOISE)).toBe(true);
  fs.renameSync(segmentOf(path, 'E02'), segmentOf(path, 'e02'));
  expect(contentOf(path).equals(NOISE)).toBe(true);
});

test('a renamed first segment opens only if it is the whole image', () => {
  const [whole, split] = [mixedContent(2), NOISE].map((content) => {
    const path = acquire(memoryFolder(), content);
    fs.renameSync(path, segmentOf(path, 'bin'));
    return segmentOf(path, 'bin');
  });
  expect(contentOf(whole).equals(mixedContent(2))).toBe(true);
  expect(refusalOf(split)).toContain('Give each segment its original name');
});

describe('a set of 800 segments', () => {
  const content = new Random('many').bytes(800 * 8192);
  const shape = { chunkBytes: 8192, perTable: 1, tablesPerSegment: 1 };

  test('goes on with EAA and FAA, as libewf has it', () => {
    const path = buildE01(memoryFolder(), content, shape);
    expect(basename(filesUnder(dirname(path)).at(-1))).toBe('disk.FAY');
    expect(run('ewfverify', ['-q', path])).toContain('SUCCESS');
    expect(contentOf(segmentOf(path, 'FAB')).equals(content)).toBe(true);
    expect(checkImage(path).findings).toEqual([]);
    for (const extension of ['FAY', 'EBC']) {
      fs.rmSync(segmentOf(path, extension));
      expect(refusalOf(path)).toContain(`segment disk.${extension} is missing`);
    }
  });

  test('is refused for a cut-off one in its middle, which it names', () => {
    const path = buildE01(memoryFolder(), content, shape);
    fs.truncateSync(segmentOf(path, 'EAA'), 2000);
    expect(refusalOf(path)).toContain('disk.EAA: the segment is truncated');
  });

  test.each([
    [2, 801],
    [0, 799],
  ])('is refused if a foreign one of %i chunks would shift those behind it', (count, total) => {
    const anonymous = { ...shape, setId: Buffer.alloc(16) };
    const path = buildE01(memoryFolder(), content, anonymous);
    const tamper = (kind, bytes) => void (kind === 'table' && bytes.writeUInt32LE(count));
    const foreign = buildE01(memoryFolder(), content, { ...anonymous, perTable: 2, tamper });
    fs.copyFileSync(segmentOf(foreign, 'E50'), segmentOf(path, 'E50'));
    const readBehind = (disk) => readBytes(disk, 60 * 8192, 8192);
    expect(thrownBy(() => withImage(path, {}, readBehind)).message).toContain(
      `hold ${total} chunks, and its disk has 800`,
    );
  });
});

describe('a salvage lists as doubtful', () => {
  async function salvageNotices(path) {
    const notices = [];
    const onNotice = (notice) => notices.push(notice);
    await convertImage(path, join(memoryFolder(), 'copy.raw'), { salvage: true, onNotice });
    return notices.join('\n');
  }

  test('what it counts back from the end of an acquisition that was stopped', async () => {
    const stopped = NOISE.subarray(0, 24 * CHUNK);
    const tamper = (kind, bytes) => {
      if (kind !== 'volume') return;
      bytes.writeUInt32LE(32, 4);
      bytes.writeUInt32LE((32 * CHUNK) / 512, 16);
    };
    const path = buildE01(memoryFolder(), stopped, { hashes: [], tamper });
    fs.rmSync(segmentOf(path, 'E02'));
    expect(await salvageNotices(path)).toContain(
      `${8 * CHUNK} bytes at offset ${24 * CHUNK}: copied, but may be wrong`,
    );
  });

  test('all that it copies if the chunks do not add up', async () => {
    const content = NOISE.subarray(0, 24 * CHUNK);
    const path = buildE01(memoryFolder(), content);
    const foreign = buildE01(memoryFolder(), content, { perTable: 3 });
    fs.copyFileSync(segmentOf(foreign, 'E02'), segmentOf(path, 'E02'));
    expect(await salvageNotices(path)).toContain(
      `${22 * CHUNK} bytes at offset 0: copied, but may be wrong`,
    );
  });
});

test.each([buildE01, buildEx01])(
  'a slow walk shows its progress inside a segment (%#)',
  (build) => {
    const path = build(memoryFolder(), NOISE.subarray(0, 8 * CHUNK));
    const reports = progressOf(() => noticesOf(path));
    const label = `Reading the tables of ${basename(path)}`;
    expect(reports).toEqual([4, 8].map((chunks) => [label, chunks * CHUNK, 8 * CHUNK]));
  },
);

test('opening takes three small reads for each further table', () => {
  const chunk = { isCompressed: true, stored: deflateSync(Buffer.alloc(512)) };
  const [few, more] = [2, 12].map((tablesPerSegment) => {
    const chunks = Array.from({ length: tablesPerSegment * 2000 }, () => chunk);
    const shape = { chunks, chunkBytes: 512, perTable: 2000, tablesPerSegment };
    const path = buildE01(memoryFolder(), Buffer.alloc(chunks.length * 512), shape);
    let reads = 0;
    const wrapIo = (io) => overriding(io, { read: (...range) => (reads++, io.read(...range)) });
    return withImage(path, { wrapIo, readOnly: true }, () => reads);
  });
  expect(more - few).toBe(30);
});

test('opening 2 TiB in 2048 segments takes few reads of each', () => {
  const chunkBytes = 16 * MiB;
  const marked = [0, 70_000, 2 ** 17 - 1];
  const filler = { isCompressed: true, stored: Buffer.alloc(1) };
  const chunks = Array.from({ length: 2 ** 17 }, () => filler);
  for (const index of marked)
    chunks[index] = {
      isCompressed: true,
      stored: deflateSync(Buffer.alloc(chunkBytes, `${index} `), { level: 1 }),
    };
  const options = { chunks, chunkBytes, size: 2 * TiB, perTable: 64, tablesPerSegment: 1 };
  const path = buildE01(memoryFolder(), Buffer.alloc(0), options);
  const reads = [];
  const wrapIo = (io, file) =>
    overriding(io, { read: (...request) => reads.push(basename(file)) && io.read(...request) });
  withImage(path, { wrapIo, readOnly: true }, (disk) => {
    expect(new Set(reads).size).toBe(2048);
    expect(reads.length).toBeLessThan(2048 + 20);
    for (const index of marked)
      expect(readBytes(disk, index * chunkBytes, 20).toString()).toMatch(`${index} ${index} `);
  });
});
