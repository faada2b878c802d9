import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readContents } from '../../src/volumes/contents.js';
import { MiB } from '../../src/units.js';
import { withImage } from '../support/disks.js';
import { patchFile, tempFolder } from '../support/files.js';
import { emptyFile } from '../support/guest-disk.js';
import { run } from '../support/run.js';

const SIZE = 64 * MiB;
const contentsOf = (path) => withImage(path, { format: 'raw' }, (disk) => readContents(disk));
const places = ({ partitions }) =>
  partitions.map(({ number, offset, size }) => [number, offset / MiB, size / MiB]);

function partitioned(script) {
  const path = emptyFile(join(tempFolder(), 'disk.img'), SIZE);
  run('sfdisk', ['-q', '--no-tell-kernel', path], { input: script });
  return path;
}

const gptDisk = () =>
  partitioned('label: gpt\n1: start=1MiB,size=4MiB,name="début"\n3: start=8MiB,size=16MiB\n');
const mbrDisk = () =>
  partitioned(
    'label: dos\nstart=1MiB,size=4MiB\nstart=8MiB,size=40MiB,type=5\nstart=50MiB,size=2MiB\nstart=9MiB,size=3MiB\nstart=20MiB,size=5MiB\n',
  );
const GPT_PLACES = [
  [1, 1, 4],
  [3, 8, 16],
];

describe('MBR', () => {
  test('logical partitions count from 5, and their container is left out', () => {
    const contents = contentsOf(mbrDisk());
    expect(places(contents)).toEqual([
      [1, 1, 4],
      [3, 50, 2],
      [5, 9, 3],
      [6, 20, 5],
    ]);
    expect(contents).toMatchObject({ kind: 'mbr', sectorBytes: 512, warnings: [] });
  });

  test('a loop in the chain of logical partitions is a warning', () => {
    const path = mbrDisk();
    patchFile(path, 8 * MiB + 446 + 16 + 8, Buffer.alloc(4));
    const contents = contentsOf(path);
    expect(places(contents).map(([number]) => number)).toEqual([1, 3, 5]);
    expect(contents.warnings).toEqual([expect.stringContaining('broken')]);
  });

  test('a partition past the end of the disk is cut or left out', () => {
    const path = mbrDisk();
    fs.truncateSync(path, 22 * MiB);
    const contents = contentsOf(path);
    expect(places(contents)).toEqual([
      [1, 1, 4],
      [5, 9, 3],
      [6, 20, 2],
    ]);
    expect(contents.warnings).toHaveLength(2);
  });
});

describe('GPT', () => {
  test('partitions keep their slot as their number, and their name', () => {
    const contents = contentsOf(gptDisk());
    expect(places(contents)).toEqual(GPT_PLACES);
    expect(contents.partitions[0]).toMatchObject({
      name: 'début',
      type: '0fc63daf-8483-4772-8e79-3d69d8477de4',
    });
    expect(contents.warnings).toEqual([]);
  });

  test.each([
    ['header', 512 + 40],
    ['entries', 1024 + 33],
  ])('the backup stands in when the primary %s fails its checksum', (_part, offset) => {
    const path = gptDisk();
    patchFile(path, offset, Buffer.from([0x55]));
    const contents = contentsOf(path);
    expect(places(contents)).toEqual(GPT_PLACES);
    expect(contents.warnings).toEqual([expect.stringContaining('backup is used')]);
  });

  test('with both copies damaged there is a warning and no partition', () => {
    const path = gptDisk();
    for (const offset of [512 + 40, SIZE - 512 + 40]) patchFile(path, offset, Buffer.from([0x55]));
    expect(contentsOf(path)).toMatchObject({
      partitions: [],
      warnings: [expect.stringContaining('damaged')],
    });
  });

  test('a disk that has grown keeps its table without a warning', () => {
    const path = gptDisk();
    fs.truncateSync(path, 2 * SIZE);
    expect(contentsOf(path)).toMatchObject({ kind: 'gpt', warnings: [] });
  });
});

test.each([
  ['gpt', 'g\nn\n\n'],
  ['mbr', 'o\nn\np\n\n'],
])('%s with 4096-byte sectors is recognised', (kind, keys) => {
  const path = emptyFile(join(tempFolder(), 'disk.img'), SIZE);
  run('fdisk', ['-b', '4096', path], { input: `${keys}512\n2559\nw\n` });
  run('mkfs.ext4', ['-q', '-E', `offset=${2 * MiB}`, path, '8M']);
  const contents = contentsOf(path);
  expect(contents).toMatchObject({ kind, sectorBytes: 4096 });
  expect(places(contents)).toEqual([[1, 2, 8]]);
});

test.each([
  ['an MBR', mbrDisk],
  ['an MBR without an id', () => partitioned('label: dos\nlabel-id: 0\nstart=1MiB\n')],
  ['a GPT', gptDisk],
])('the partitions of %s have the PARTUUID that libblkid gives', (_name, make) => {
  const path = make();
  const { partitions } = contentsOf(path);
  expect(partitions.length).toBeGreaterThan(0);
  for (const { number, partUuid } of partitions)
    expect(partUuid).toBe(run('partx', ['-go', 'UUID', '-n', number, path]).trim() || undefined);
});

test.each([1024, 2048])('a GPT with %i-byte sectors is recognised', (sectorBytes) => {
  const path = emptyFile(join(tempFolder(), 'disk.img'), SIZE);
  run('fdisk', ['-b', sectorBytes, path], { input: 'g\nn\n\n\n+8M\nw\n' });
  expect(contentsOf(path)).toMatchObject({ kind: 'gpt', sectorBytes, warnings: [] });
  expect(places(contentsOf(path))).toEqual([[1, 1, 8]]);
});
