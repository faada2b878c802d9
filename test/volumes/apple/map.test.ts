import { expect, test } from 'vitest';
import { MiB } from '../../../src/units.js';
import { patchFile } from '../../support/files.js';
import {
  blankDisk,
  contentsAt,
  ext4At,
  parted,
  partxSectors,
  sectorsOf,
  writeAppleMap,
  writeRecord,
} from '../tables.js';

const ENTRIES = [
  ['Apple_partition_map', 1, 15],
  ['Apple_Void', 0, 0],
  ['Apple_HFS', 16, 512],
  ['Apple_Free', 528, 16],
];

test("parted's map is numbered as partx numbers it, with names and types", () => {
  const path = parted(
    blankDisk(),
    'mklabel mac mkpart Macintosh hfs+ 1MiB 3MiB mkpart root ext2 4MiB 8MiB',
  );
  ext4At(path, 4 * MiB, 4 * MiB);
  const contents = contentsAt(path);
  expect(sectorsOf(contents)).toEqual(partxSectors(path));
  expect(contents).toMatchObject({ kind: 'apm', sectorBytes: 512, warnings: [] });
  expect(contents.partitions.slice(0, 3)).toMatchObject([
    { type: 'Apple_partition_map' },
    { type: 'Apple_HFS', name: 'Macintosh' },
    { name: 'root', filesystem: { type: 'ext4' } },
  ]);
});

test('a map counts in its own blocks, and an empty entry keeps its number free', () => {
  const contents = contentsAt(writeAppleMap(blankDisk(), 2048, ENTRIES));
  expect(sectorsOf(contents)).toEqual([
    [1, 4, 60],
    [3, 64, 2048],
    [4, 2112, 64],
  ]);
  expect(contents).toMatchObject({ sectorBytes: 512, warnings: [] });
});

test('a map that breaks off keeps the entries before', () => {
  const path = writeAppleMap(blankDisk(), 512, ENTRIES);
  patchFile(path, 4 * 512, Buffer.from('??'));
  expect(contentsAt(path)).toMatchObject({
    partitions: [{ number: 1 }, { number: 3 }],
    warnings: [expect.stringContaining('breaks off at entry 4')],
  });
});

test('a map that does not count in the blocks that it states is left out', () => {
  const { kind, warnings } = contentsAt(writeAppleMap(blankDisk(), 2048, ENTRIES, 512));
  expect(kind).toBe('none');
  expect(warnings).toContainEqual(expect.stringContaining('does not count in'));
});

test('as for Linux, an MBR wins over a map', () => {
  const path = writeRecord(writeAppleMap(blankDisk(), 2048, ENTRIES), 0, [[0x83, 2048, 2048]]);
  expect(contentsAt(path)).toMatchObject({ kind: 'mbr', partitions: [{ number: 1 }] });
});
