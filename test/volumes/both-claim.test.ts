import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../src/units.js';
import { patchFile, peek } from '../support/files.js';
import { attempt, run } from '../support/run.js';
import { openVolumes } from '../support/volumes.js';
import { made } from './signatures/samples.js';
import { blankDisk, blkid, contentsAt, sfdisk, writeRecord } from './tables.js';

describe('a GPT written over ext4, which e2fsck rescued from a backup superblock', () => {
  const SIZE = 160 * MiB;
  const isSound = (path) => attempt('e2fsck', ['-fn', path]).status === 0;

  function rescued() {
    const path = made('mkfs.ext4 -q -b 4096 -L wsl $0', SIZE / MiB);
    // This is what Windows writes when it initialises a disk.
    sfdisk(
      path,
      'label: gpt\nfirst-lba: 34\nstart=34,size=32734,type=E3C9E316-0B5C-4DB8-817D-F92DF00215AE\n',
    );
    expect(contentsAt(path)).toMatchObject({ kind: 'gpt', filesystem: undefined, warnings: [] });
    attempt('e2fsck', ['-fy', '-b', 32768, '-B', 4096, path]);
    expect(isSound(path)).toBe(true);
    return path;
  }

  test('shows both, and does not call the GPT damaged', () => {
    const path = rescued();
    const contents = contentsAt(path);
    expect(contents).toMatchObject({ kind: 'gpt', partitions: [{ number: 1 }] });
    expect(contents.filesystem).toEqual({ ...blkid(path), type: 'ext4', label: 'wsl' });
    expect(contents.warnings).toEqual([
      expect.stringMatching(/both ext4.*GPT.*can destroy the ext4/),
    ]);
    expect(contents.warnings[0]).not.toContain('damaged');
  });

  test('says the same of remains that have no whole copy', () => {
    const path = rescued();
    patchFile(path, SIZE - 512, Buffer.alloc(512));
    expect(contentsAt(path)).toMatchObject({
      kind: 'none',
      filesystem: { type: 'ext4' },
      warnings: [expect.stringMatching(/remains of a GPT.*would destroy the ext4/)],
    });
  });

  test('is plain ext4 again once the signatures of the table are wiped', () => {
    const path = rescued();
    run('wipefs', ['--all', '--force', '--types', 'gpt,PMBR', path]);
    expect(contentsAt(path)).toMatchObject({
      kind: 'none',
      filesystem: { type: 'ext4' },
      warnings: [],
    });
    expect(isSound(path)).toBe(true);
  });
});

test('an MBR over an old filesystem shows both, and its partitions stay writable', () => {
  const path = sfdisk(made('mkfs.ext4 -q $0', 8), 'label: dos\nstart=1MiB\n');
  const { named, warnings } = openVolumes(path);
  expect(named('disk').signature).toEqual(blkid(path));
  expect(named('part1').disk.writable).toBe(true);
  expect(warnings).toEqual([expect.stringMatching(/both ext4.*MBR.*can destroy the partitions/)]);
});

test('wiping the old filesystem leaves the partitions', () => {
  const path = sfdisk(made('mkfs.ext4 -q $0', 8), 'label: dos\nstart=1MiB\n');
  run('wipefs', ['--all', '--force', '--types', 'ext4', path]);
  expect(contentsAt(path)).toMatchObject({
    partitions: [{ number: 1 }],
    filesystem: undefined,
    warnings: [],
  });
});

test('the backup of a GPT that mkfs replaced is no table', () => {
  const path = sfdisk(blankDisk(8 * MiB), 'label: gpt\nstart=1MiB\n');
  patchFile(path, 0, peek(made('mkfs.ext4 -q $0', 8), 0, 64 * KiB));
  expect(contentsAt(path)).toMatchObject({
    kind: 'none',
    filesystem: { type: 'ext4' },
    warnings: [],
  });
});

test('the FAT parameters that a boot loader kept in the MBR are no filesystem', () => {
  const path = blankDisk(8 * MiB);
  patchFile(path, 0, peek(made('mkfs.fat $0', 8), 0, 90));
  writeRecord(path, 0, [[0x83, 2048, 4096]]);
  expect(contentsAt(path)).toMatchObject({ kind: 'mbr', filesystem: undefined, warnings: [] });
});

test('a bootable disc, and FAT with a table of itself, have both without a warning', () => {
  const disc = writeRecord(made('genisoimage -quiet -o $0 $1', 0), 0, [[0xef, 100, 100]]);
  fs.truncateSync(disc, 2 * MiB);
  for (const [path, type] of [
    [disc, 'iso9660'],
    [made('mkfs.fat --mbr=y $0', 8), 'vfat'],
  ])
    expect(contentsAt(path)).toMatchObject({ kind: 'mbr', filesystem: { type }, warnings: [] });
});
