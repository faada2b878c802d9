import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Slice } from '../../../src/disk/slice.js';
import { MiB } from '../../../src/units.js';
import { readContents } from '../../../src/volumes/contents.js';
import { withImage } from '../../support/disks.js';
import { patchFile } from '../../support/files.js';
import { run } from '../../support/run.js';
import { writeLvmLabel } from '../signatures/crafted.js';
import { blankDisk, contentsAt, ext4At, writeRecord } from '../tables.js';

/** Partitions for fdisk, each with its kind (`p`, `e` or `l`), start and size in MiB. */
function disk(sectorBytes, partitions, size = 64) {
  const path = blankDisk(size * MiB);
  const sector = (mebibytes) => (mebibytes * MiB) / sectorBytes;
  const keys = partitions.map(
    ([kind, start, length]) =>
      `n\n${kind}\n${kind === 'l' ? '' : '\n'}${sector(start)}\n${sector(start + length) - 1}\n`,
  );
  run('fdisk', ['-b', sectorBytes, path], { input: `o\n${keys.join('')}w\n` });
  return path;
}

const BARE_LABEL = expect.stringContaining('part1 is an LVM physical volume');

function expectPlaces(contents, sectorBytes, places, warnings = []) {
  expect(contents).toMatchObject({ kind: 'mbr', sectorBytes, warnings });
  expect(
    contents.partitions.map(({ number, offset, size }) => [number, offset / MiB, size / MiB]),
  ).toEqual(places);
}

describe.each([512, 1024, 2048, 4096])('an MBR in %i-byte sectors', (sectorBytes) => {
  test('is told from a filesystem', () => {
    const path = disk(sectorBytes, [['p', 2, 4]]);
    ext4At(path, 2 * MiB, 4 * MiB);
    expectPlaces(contentsAt(path), sectorBytes, [[1, 2, 4]]);
  });

  test('is told from a signature that states no size', () => {
    const path = writeLvmLabel(disk(sectorBytes, [['p', 2, 4]]), 2 * MiB);
    expectPlaces(contentsAt(path), sectorBytes, [[1, 2, 4]], [BARE_LABEL]);
  });

  test('is told from logical partitions alone, even empty ones', () => {
    const path = disk(sectorBytes, [
      ['e', 1, 20],
      ['l', 2, 4],
      ['l', 8, 4],
    ]);
    expectPlaces(contentsAt(path), sectorBytes, [
      [5, 2, 4],
      [6, 8, 4],
    ]);
  });

  test.each([
    [1, 1],
    [8, 40],
  ])('is told where a wrong size leads to the filesystem at %i MiB too', (start, size) => {
    const path = disk(
      sectorBytes,
      [
        ['p', 1, 1],
        ['p', 2, 6],
        ['p', 8, 40],
      ],
      512,
    );
    ext4At(path, start * MiB, size * MiB);
    expectPlaces(contentsAt(path), sectorBytes, [
      [1, 1, 1],
      [2, 2, 6],
      [3, 8, 40],
    ]);
  });
});

test('a backup superblock does not change the sector size of a damaged filesystem', () => {
  const path = disk(512, [['p', 8, 16]]);
  ext4At(path, 8 * MiB, 16 * MiB, '-b', 1024);
  patchFile(path, 8 * MiB, Buffer.alloc(4096));
  expectPlaces(contentsAt(path), 512, [[1, 8, 16]]);
});

test('a disk that is cut off keeps its sector size', () => {
  const path = disk(4096, [
    ['p', 1, 16],
    ['p', 20, 16],
  ]);
  ext4At(path, MiB, 16 * MiB);
  fs.truncateSync(path, 8 * MiB);
  expect(contentsAt(path)).toMatchObject({ sectorBytes: 4096, partitions: [{ offset: MiB }] });
});

test('where two sizes are as likely, a warning says so', () => {
  const path = writeRecord(blankDisk(), 0, [[0x8e, 2048, 2048]]);
  for (const start of [MiB, 8 * MiB]) writeLvmLabel(path, start);
  expect(contentsAt(path)).toMatchObject({
    sectorBytes: 512,
    warnings: [expect.stringContaining('512 and of 4096'), BARE_LABEL],
  });
});

test('a size that is stated wins over what the partitions hold', () => {
  const path = disk(512, [['p', 2, 4]]);
  ext4At(path, 2 * MiB, 4 * MiB);
  const contents = withImage(path, {}, (image) =>
    readContents(new Slice(image, 'disk', 0, image.size, 2048)),
  );
  expectPlaces(contents, 2048, [[1, 8, 16]]);
});
