import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { systemError } from '../../../src/host/libc.js';
import { checkImage } from '../../../src/tools/check.js';
import { noticesOf, thrownBy, withImage } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { tryImgmount } from '../../support/mounts.js';
import { attempt } from '../../support/run.js';
import { overriding } from '../../support/wrapped-io.js';
import { acquire, CHUNK, mixedContent, sectionIn } from './acquire.js';
import { buildE01, buildEx01 } from './build.js';

const CONTENT = mixedContent(12);
const ALL = Array.from({ length: 13 }, (_, index) => index);
const TABLE_HEADER = 24;

const flip = (path, offset) => patchFile(path, offset, Buffer.from([peek(path, offset, 1)[0] ^ 1]));

/** The chunks that are EIO. Every other one must be right. */
function failingChunks(path, options = {}) {
  return withImage(path, options, (disk) =>
    ALL.filter((index) => {
      const wanted = CONTENT.subarray(index * CHUNK, (index + 1) * CHUNK);
      const read = (length) => readBytes(disk, index * CHUNK, length);
      let found;
      try {
        found = read(wanted.length);
      } catch (error) {
        expect([error.errno, thrownBy(() => read(512)).errno]).toEqual(['EIO', 'EIO']);
        return true;
      }
      expect(found.equals(wanted)).toBe(true);
      return false;
    }),
  );
}

function chunkOffset(path, index) {
  const { start } = sectionIn(path, 'table');
  const base = Number(peek(path, start + 8, 8).readBigUInt64LE());
  return base + (peek(path, start + TABLE_HEADER + 4 * index, 4).readUInt32LE() % 2 ** 31);
}

describe.each(['encase6', 'smart'])('in %s', (format) => {
  test.each([
    ['a chunk of noise', 4, (path) => chunkOffset(path, 4) + 5000],
    ['the checksum of a chunk of noise', 4, (path) => chunkOffset(path, 5) - 1],
    ['a compressed chunk', 7, (path) => chunkOffset(path, 7) + 5000],
    ['the checksum of a compressed chunk', 7, (path) => chunkOffset(path, 8) - 1],
    ['the checksum of an empty chunk', 8, (path) => chunkOffset(path, 9) - 1],
    ['the short last chunk', 12, (path) => chunkOffset(path, 12) + 100],
  ])('a wrong bit in %s costs just that chunk', (_name, index, place) => {
    const path = acquire(memoryFolder(), CONTENT, '-f', format);
    flip(path, place(path));
    expect(attempt('ewfverify', ['-q', path]).status).toBe(1);
    expect(failingChunks(path)).toEqual([index]);
    expect(checkImage(path)).toMatchObject({
      corruptions: 1,
      damaged: [{ offset: index * CHUNK }],
      hashes: [{ algorithm: 'md5', computed: undefined }],
    });
  });
});

test('a bad sector of the host costs just its chunk, though stored chunks are read together', () => {
  const path = acquire(memoryFolder(), CONTENT, '-c', 'none');
  const bad = chunkOffset(path, 5) + CHUNK / 2;
  const wrapIo = (io) =>
    overriding(io, {
      read(buffer, start, length, offset) {
        if (offset <= bad && bad < offset + length) throw systemError('read', 'EIO');
        return io.read(buffer, start, length, offset);
      },
    });
  expect(failingChunks(path, { wrapIo })).toEqual([5]);
});

test('a wrong bit in a chunk of an Ex01 costs just that chunk', () => {
  const path = buildEx01(memoryFolder(), CONTENT);
  flip(path, fs.readFileSync(path).indexOf(CONTENT.subarray(4 * CHUNK, 5 * CHUNK)));
  expect(failingChunks(path)).toEqual([4]);
});

test.each([
  ['table', 0],
  ['table', TABLE_HEADER + 5],
  ['table2', 0],
  ['table2', TABLE_HEADER + 5],
  ['header2', 20],
  ['data', 8],
  ['hash', 0],
])('damage to the %s section at byte %i is found, and costs none of the disk', (type, at) => {
  const path = acquire(memoryFolder(), CONTENT);
  flip(path, sectionIn(path, type).start + at);
  expect(failingChunks(path)).toEqual([]);
  expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
});

test('a table that is damaged with its mirror costs its own chunks', () => {
  const path = buildE01(memoryFolder(), CONTENT);
  for (const type of ['table', 'table2']) flip(path, sectionIn(path, type).start + TABLE_HEADER);
  expect(failingChunks(path)).toEqual([0, 1, 2, 3]);
  expect(checkImage(path).damaged).toMatchObject([{ offset: 0, length: 4 * CHUNK }]);
  for (const type of ['table', 'table2']) flip(path, sectionIn(path, type).start);
  expect(thrownBy(() => noticesOf(path)).message).toMatch(/the table at byte \d+ is damaged/);
});

test("an entry of SMART that leads to another entry's chunk is not followed", () => {
  const path = acquire(memoryFolder(), CONTENT, '-f', 'smart');
  const entries = sectionIn(path, 'table').start + TABLE_HEADER;
  patchFile(path, entries + 4 * 6, peek(path, entries + 4 * 5, 4));
  expect(failingChunks(path)).toEqual([5, 6]);
});

test('a section whose size and successor disagree is refused', () => {
  const tamper = (kind, bytes) => {
    if (kind === 'descriptor' && bytes.includes('sectors')) bytes[24] ^= 1;
  };
  const path = buildE01(memoryFolder(), CONTENT, { tamper });
  expect(thrownBy(() => noticesOf(path)).message).toContain('does not end where the next one');
});

describe('the check command', () => {
  const build = (options) => buildE01(memoryFolder(), CONTENT, options);

  test('gives the hashes that ewfacquire stored', () => {
    const path = acquire(memoryFolder(), CONTENT, '-d', 'sha1');
    const sumOf = (name) => attempt(`${name}sum`, [], { input: CONTENT }).stdout.split(' ')[0];
    const { status, stdout } = tryImgmount('check', path, '--json');
    expect([status, JSON.parse(stdout).hashes]).toEqual([
      0,
      ['md5', 'sha1'].map((algorithm) => ({
        algorithm,
        stored: sumOf(algorithm),
        computed: sumOf(algorithm),
      })),
    ]);
  });

  test('fails for a wrong SHA-1 beside a right MD5, and repairs nothing', () => {
    const path = build({ tamper: (kind, bytes) => void (kind === 'digest' && (bytes[20] ^= 1)) });
    const before = fingerprint(dirname(path));
    const { status, stdout } = tryImgmount('check', path, '--repair', 'all');
    expect(status).toBe(2);
    expect(stdout).toMatch(/md5: \w+ matches.*\nsha1: \w+ differs[^]*cannot be repaired/);
    expect(fingerprint(dirname(path))).toEqual(before);
  });

  test('says so if there is no hash, and lists what was not acquired', () => {
    const { status, stdout } = tryImgmount('check', build({ hashes: [], errors: [[128, 8]] }));
    expect(status).toBe(0);
    expect(stdout).toMatch(/not acquired: 4 KiB of the disk at offset 65536\nIt stores no hash/);
  });
});
