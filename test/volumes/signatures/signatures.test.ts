import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { contentsInfo } from '../../../src/tools/contents-info.js';
import { KiB, MiB } from '../../../src/units.js';
import { patchFile, peek } from '../../support/files.js';
import { Random } from '../../support/random.js';
import { attempt } from '../../support/run.js';
import { blankDisk, blkid, contentsAt, ext4At, sfdisk } from '../tables.js';
import { lacks, unpacked } from './corpus.js';
import { CRAFTED, put, writeLvmLabel, writeZfsLabel } from './crafted.js';
import { made, SAMPLES } from './samples.js';

const signatureAt = (path) => contentsAt(path).filesystem;

test.each(SAMPLES)('%s from `%s` is named as blkid names it', (type, command, size) => {
  const path = made(command, size);
  const judged = blkid(path);
  expect(judged.type).toBe(type);
  expect(contentsAt(path).warnings).toEqual(
    type === 'bcache' ? [expect.stringContaining('does not open')] : [],
  );
  expect(signatureAt(path)).toEqual(judged);
});

test.each(CRAFTED)('a header of %s is named as blkid names it', (type, make) => {
  const path = make();
  const judged = blkid(path);
  expect(judged.type).toBe(type);
  // An old blkid gives BitLocker no label or UUID.
  if (type === 'BitLocker' && !judged.uuid) expect(signatureAt(path).type).toBe(type);
  else expect(signatureAt(path)).toEqual(judged);
});

test('BitLocker has its description as the label, and its volume id as the UUID', () => {
  const [, make] = CRAFTED.find(([type]) => type === 'BitLocker');
  expect(signatureAt(make())).toEqual({
    type: 'BitLocker',
    label: 'PC C',
    uuid: '74786973-6565-206e-6279-746520696421',
  });
});

test.skipIf(lacks('signatures.tar.zst'))(
  "util-linux's images give their results (needs the corpus)",
  () => {
    const folder = unpacked('signatures.tar.zst');
    const expected = Object.entries(
      JSON.parse(fs.readFileSync(join(folder, 'expected.json'), 'utf8')),
    );
    expect(expected.length).toBeGreaterThan(40);
    for (const [name, { TYPE, LABEL, UUID }] of expected)
      expect
        // Many of these images are only the start of their filesystem.
        .soft({ ...signatureAt(join(folder, name)), isCutOff: undefined, isDirty: undefined }, name)
        .toEqual({ type: TYPE, label: LABEL, uuid: UUID });
  },
);

test('random bytes and an empty disk have no signature', () => {
  const path = blankDisk(5 * MiB);
  expect(signatureAt(path)).toBeUndefined();
  patchFile(path, 0, new Random('no signature').bytes(5 * MiB));
  put(path, KiB + 56, { 0: '\x53\xef' });
  expect(contentsAt(path)).toMatchObject({ filesystem: undefined, warnings: [] });
});

test('the JSON has the UUIDs of filesystems and of partitions', () => {
  const uuid = 'ada110f6-bd6d-49db-955d-342c27627b61';
  const path = sfdisk(blankDisk(), 'label: dos\nlabel-id: 0xab\nstart=1MiB,size=4MiB\n');
  ext4At(path, MiB, 4 * MiB, '-U', uuid);
  expect(contentsInfo(contentsAt(path)).partitions).toEqual([
    {
      number: 1,
      offset: MiB,
      size: 4 * MiB,
      type: '83',
      partuuid: '000000ab-01',
      filesystem: 'ext4',
      uuid,
    },
  ]);
  expect(contentsInfo(contentsAt(made(`mkfs.ext4 -qU ${uuid} $0`, 4))).uuid).toBe(uuid);
});

describe('labels', () => {
  /** Where the label's entry is in the root directory, which comes after any copy in a boot sector. */
  const lastPlaceOf = (path, text) => peek(path, 0, 4 * MiB).lastIndexOf(text);

  test.each([
    ['in the root directory wins over the boot sector', 'NEW', 'NEW'],
    ['that was deleted is none', '\xe5LD', undefined],
  ])('a FAT label %s', (_what, stored, label) => {
    const path = made('mkfs.fat -F 32 -n OLD $0', 40);
    put(path, lastPlaceOf(path, 'OLD   '), { 0: stored });
    expect(blkid(path).label).toBe(label);
    expect(signatureAt(path)).toEqual(blkid(path));
  });

  test('bytes that are not UTF-8 are escaped', () => {
    const path = made('mkfs.fat -n OLD $0', 4);
    put(path, lastPlaceOf(path, 'OLD   '), { 0: '\x05\x99' });
    expect(signatureAt(path).label).toBe('\\xe5\\x99D');
  });

  test('a FAT32 label is found in a later cluster, and a chain that loops ends', () => {
    const path = made('mkfs.fat -F 32 -s 1 -n OLD $0', 40);
    const [root, fat] = [lastPlaceOf(path, 'OLD   '), 32 * 512];
    put(path, root, { 0: Buffer.alloc(512, 0xe5), [3 * 512]: 'FAR        \x08' });
    put(path, fat, { 8: '\x05\0\0\0', 20: '\xff\xff\xff\x0f' });
    expect([blkid(path).label, signatureAt(path).label]).toEqual(['FAR', 'FAR']);
    put(path, fat, { 8: '\x02\0\0\0' });
    expect(signatureAt(path)).toEqual({ type: 'vfat', uuid: blkid(path).uuid });
  });

  test("what follows the end of exFAT's root directory is no label", () => {
    const path = made('mkfs.exfat -L old $0', 8);
    const root = lastPlaceOf(path, Buffer.from('\x83\x03o\0l\0d\0', 'latin1'));
    put(path, root, { 0: '\x03', 1024: '\x83\x04garbage!' });
    expect(blkid(path).label).toBeUndefined();
    expect(signatureAt(path)).toEqual(blkid(path));
  });

  test('UFS2 has a label and an id', () => {
    const path = made('makefs -t ffs -s 4m -o version=2 $0 $1', 0);
    const superblock = peek(path, 0, MiB).indexOf('19015419', 0, 'hex') - 1372;
    put(path, superblock, { 144: 'eight id', 680: 'one' });
    expect(signatureAt(path)).toEqual({ ...blkid(path), label: 'one' });
  });

  test('an NTFS label that crosses a sector is whole', () => {
    const label = 'abcdefghij'.repeat(10);
    expect(signatureAt(made(`mkfs.ntfs -qFQL ${label} $0`, 4)).label).toBe(label);
  });
});

describe('damage', () => {
  test.each([
    ['ext4', 'mkfs.ext4 -qL one $0', 4, KiB + 121],
    ['xfs', 'mkfs.xfs -qL one $0', 320, 109],
    ['btrfs', 'mkfs.btrfs -qL one $0', 128, 64 * KiB + 300],
    ['f2fs', 'mkfs.f2fs -q -l one -O extra_attr,sb_checksum $0', 64, KiB + 126],
    ['exfat', 'mkfs.exfat -L one $0', 8, 96],
    ['erofs', 'mkfs.erofs $0 $1', 0, KiB + 64],
  ])('%s with a wrong checksum keeps only its type', (type, command, size, offset) => {
    const path = put(made(command, size), offset, { 0: '?' });
    expect(signatureAt(path)).toEqual({ type, isDamaged: true });
  });

  test('BitLocker without its metadata is still named', () => {
    const path = put(blankDisk(MiB), 0, { 0: '\xeb\x58\x90-FVE-FS-' });
    expect(signatureAt(path)).toEqual({ type: 'BitLocker', isDamaged: true });
  });

  test('the second header of LUKS2 counts only where nothing else is found', () => {
    const [, command, size] = SAMPLES.find(([type]) => type === 'crypto_LUKS');
    const path = made(command, size);
    const whole = blkid(path);
    patchFile(path, 0, Buffer.alloc(4 * KiB));
    expect(signatureAt(path)).toEqual({ ...whole, isDamaged: true });
    patchFile(path, 0, peek(made('mkswap $0', 4), 0, 4 * KiB));
    expect(signatureAt(path).type).toBe('swap');
  });
});

describe('two signatures', () => {
  function ext4OverBtrfs() {
    const path = made('mkfs.btrfs -q $0', 128);
    patchFile(path, 0, peek(made('mkfs.ext4 -q $0', 4), 0, 4 * KiB));
    return path;
  }

  test('of rival filesystems neither is picked, and a warning names both', () => {
    const path = ext4OverBtrfs();
    expect(attempt('blkid', ['-p', path]).stderr).toContain('ambivalent');
    expect(contentsAt(path)).toMatchObject({
      filesystem: undefined,
      warnings: [expect.stringContaining('signatures of ext4 and btrfs')],
    });
  });

  test('a damaged rival loses to a sound one', () => {
    const path = put(ext4OverBtrfs(), 64 * KiB + 300, { 0: '?' });
    expect(contentsAt(path)).toMatchObject({ filesystem: { type: 'ext4' }, warnings: [] });
  });

  test('LVM wins over the remains of a filesystem', () => {
    const path = writeLvmLabel(made('mkfs.btrfs -q $0', 128));
    expect(blkid(path).type).toBe('LVM2_member');
    expect(signatureAt(path)).toEqual(blkid(path));
  });

  test("the labels of ZFS at the end of the last partition are not the disk's", () => {
    const path = sfdisk(blankDisk(66 * MiB), 'label: dos\nstart=1MiB\n');
    expect(contentsAt(writeZfsLabel(path, 66 * MiB - 256 * KiB))).toMatchObject({
      filesystem: undefined,
      partitions: [{ filesystem: { type: 'zfs_member', label: 'tank' } }],
      warnings: [expect.stringMatching(/^part1: .* ZFS pool/)],
    });
  });
});
