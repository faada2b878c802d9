import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../../src/units.js';
import { ownPartitions } from '../../../src/volumes/contents.js';
import { hashRange } from '../../support/corpus.js';
import { patchFile } from '../../support/files.js';
import { openVolumes } from '../../support/volumes.js';
import { lacks, listIn, unpacked } from '../signatures/corpus.js';
import {
  blankDisk,
  contentsAt,
  ext4At,
  parted,
  partxSectors,
  sectorsOf,
  twoBsds,
  writeDisklabel,
  writeRecord,
} from '../tables.js';

const numbersIn = ({ partitions }) => partitions.map(({ number }) => number);
const slice = (type, entries, options) =>
  writeDisklabel(writeRecord(blankDisk(), 0, [[type, 2048, 8192]]), 2049 * 512, entries, options);

describe('inside an MBR', () => {
  test('BSD partitions follow the logical ones, and are partitions of the disk itself', () => {
    const path = twoBsds(blankDisk());
    ext4At(path, 3072 * 512 + MiB, MiB / 2, '-L', 'usr');
    expect(sectorsOf(contentsAt(path))).toEqual(partxSectors(path));
    const tree = openVolumes(path);
    expect(ownPartitions(tree).map(({ name }) => name)).toEqual(
      [1, 3, 5, 6, 7, 8, 9, 10].map((number) => `part${number}`),
    );
    expect(tree.named('part8')).toMatchObject({
      partition: { type: '4.2BSD', name: 'e' },
      signature: { label: 'usr' },
    });
    expect(tree.warnings).toEqual([]);
  });

  test.each([
    ['an old FreeBSD', 0xa5],
    ['NetBSD', 0xa9],
  ])('%s counts from the start of the disk', (_name, type) => {
    const path = slice(type, [
      [7, 2112, 4096],
      [0, 0, 0],
      [0, 2048, 8192],
    ]);
    expect(sectorsOf(contentsAt(path))).toEqual([
      [1, 2048, 8192],
      [5, 2112, 4096],
    ]);
    expect(partxSectors(path)).toHaveLength(2);
  });

  test('a label in a partition of another type is not read', () => {
    expect(numbersIn(contentsAt(slice(0x83, [[7, 2112, 4096]])))).toEqual([1]);
  });

  test('a label with a wrong checksum costs its partitions, and later ones keep their numbers', () => {
    const path = twoBsds(blankDisk());
    patchFile(path, 2049 * 512 + 152, Buffer.of(17));
    const contents = contentsAt(path);
    expect(numbersIn(contents)).toEqual([1, 3, 5, 9, 10]);
    expect(contents.warnings).toEqual([expect.stringContaining('fails its checksum')]);
  });

  test.each([
    ['sectors of 4096 bytes', [[7, 2112, 512]], { sectorBytes: 4096 }],
    ['past 2 TiB', [[7, 2 ** 32 + 2112, 512]], { version: 1 }],
  ])('what Linux would misplace is left out: %s', (words, entries, options) => {
    expect(contentsAt(slice(0xa6, entries, options))).toMatchObject({
      partitions: [{ number: 1 }],
      warnings: [expect.stringContaining(words)],
    });
  });

  test.skipIf(lacks('volumes.json'))(
    "util-linux's image gives its results (needs the corpus)",
    () => {
      const { open, volumes } = listIn('volumes.json').find((entry) => entry.case === 'bsd-in-mbr');
      const path = join(unpacked('volumes/bsd-in-mbr.tar.zst'), open);
      const nested = ownPartitions(openVolumes(path, { readOnly: true })).slice(2);
      expect(nested.map(({ disk, size }) => ({ size, sha256: hashRange(disk) }))).toEqual(volumes);
      expect(sectorsOf(contentsAt(path))).toEqual(partxSectors(path));
    },
  );
});

describe('on a whole disk', () => {
  test("parted's label is read", () => {
    const path = parted(blankDisk(), 'mklabel bsd mkpart ext2 1MiB 3MiB mkpart ext2 4MiB 5MiB');
    expect(contentsAt(path)).toMatchObject({ kind: 'bsd', warnings: [] });
    expect(sectorsOf(contentsAt(path))).toEqual([
      [1, 2048, 4096],
      [2, 8192, 2048],
    ]);
  });

  test.each([512, 128])('a label at byte %i is numbered as partx numbers it', (offset) => {
    const path = writeDisklabel(blankDisk(), offset, [
      [7, 16, 4080],
      [0, 0, 0],
      [0, 0, 8192],
      [1, 4096, 4096],
    ]);
    expect(sectorsOf(contentsAt(path))).toEqual([
      [1, 16, 4080],
      [2, 4096, 4096],
    ]);
    expect(sectorsOf(contentsAt(path))).toEqual(partxSectors(path));
  });

  test('the label of a slice that was copied out of its disk is left out', () => {
    const path = writeDisklabel(blankDisk(), 512, [
      [7, 2064, 4080],
      [0, 0, 0],
      [0, 2048, 8192],
    ]);
    expect(contentsAt(path)).toMatchObject({
      kind: 'none',
      warnings: [expect.stringContaining('larger disk')],
    });
  });
});
