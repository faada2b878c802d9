import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { KiB } from '../../src/units.js';
import { fingerprint, patchFile, peek } from '../support/files.js';
import { IMGMOUNT, imgmount, lacksRoot, start, tryImgmount, until } from '../support/mounts.js';
import { attempt, run } from '../support/run.js';
import {
  blank,
  crashed,
  disk,
  encrypted,
  filesystem,
  linux,
  packed,
  plant,
  scratch,
} from './build.js';
import { expectReleased, openFiles, refusedFiles } from './opened.js';

const FILES = { 'folder/file': 'content\n' };
const flip = (path, offset) => patchFile(path, offset, Buffer.of(~peek(path, offset, 1)[0]));

function miscountF2fsLinks(path) {
  const top = scratch();
  plant(top, FILES);
  run('sload.f2fs', ['-f', top, path]);
  // An inode has its name's length at byte 88, and its count of links at 12.
  patchFile(path, fs.readFileSync(path).indexOf('\x04\0\0\0file\0') - 88 + 12, Buffer.of(5));
}

/** How each is damaged, and its owner's check. */
const TYPES = {
  ext4: [
    (path) => run('debugfs', ['-w', '-R', 'sif folder/file links_count 5', path]),
    'e2fsck',
    '-fn',
  ],
  xfs: [
    (path) => run('xfs_db', ['-x', '-c', 'path /folder/file', '-c', 'write core.nlinkv2 5', path]),
    'xfs_repair',
    '-fn',
  ],
  vfat: [
    (path) => patchFile(path, peek(path, 14, 2).readUInt16LE() * 512 + 99, Buffer.alloc(6, 0xff)),
    'fsck.fat',
    '-n',
  ],
  exfat: [(path) => flip(path, 11 * 512), 'fsck.exfat', '-n'],
  ntfs: [
    (path) => flip(path, Number(peek(path, 56, 8).readBigUInt64LE()) * 4 * KiB + 100),
    'ntfsfix',
    '-n',
  ],
  f2fs: [miscountF2fsLinks, 'fsck.f2fs', '-f', '--dry-run'],
};

function damaged(type) {
  const path = filesystem(type, 'DATA', type === 'f2fs' ? undefined : FILES);
  TYPES[type][0](path);
  return path;
}

function fsck(...args) {
  const { status, stdout, stderr } = tryImgmount('fsck', ...args, '--json');
  const report = JSON.parse(stdout || JSON.stringify(stderr));
  expect(report['exit-code'], stderr).toBe(status);
  return { code: status, statuses: report.filesystems.map((one) => one.status), ...report };
}

describe.skipIf(lacksRoot)('fsck (making the guests needs root)', () => {
  test('clean filesystems of every type stay byte-identical, also with --repair', () => {
    const types = [...Object.keys(TYPES), 'btrfs'];
    const image = disk(
      scratch(),
      'all.qcow2',
      [...types, 'swap'].map((type) => filesystem(type, 'DATA')),
    );
    const before = fingerprint(dirname(image));
    for (const flags of [[], ['--repair']]) {
      const { code, filesystems } = fsck(image, ...flags);
      expect([code, filesystems]).toMatchObject([
        0,
        types.map((type) => ({ filesystem: type, status: 'clean' })),
      ]);
    }
    expect(fingerprint(dirname(image))).toEqual(before);
    expectReleased(image);
  });

  test.each(Object.keys(TYPES))('%s is rehearsed without a change, and then repaired', (type) => {
    const image = disk(scratch(), 'disk.vmdk', [damaged(type)]);
    const owner = () =>
      tryImgmount('exec', image, '--ephemeral', '--', ...TYPES[type].slice(1), '{1}').status;
    expect(owner()).not.toBe(0);
    const before = fingerprint(dirname(image));
    expect(fsck(image)).toMatchObject({ code: 4, statuses: ['repairable'] });
    expect(fingerprint(dirname(image))).toEqual(before);
    expect(fsck(image, '--repair')).toMatchObject({ code: 1, statuses: ['repaired'] });
    expect(owner()).toBe(0);
  });

  test('a repair in an overlay is inspected, and then committed', () => {
    const image = disk(scratch(), 'disk.vmdk', [filesystem('ext4', 'fine'), damaged('ext4')]);
    const overlay = ['--overlay', join(dirname(image), 'fix.qcow2')];
    expect(tryImgmount('fsck', image).stdout).toMatch(
      /^part1 \(ext4\): clean\npart2 \(ext4\): repairable\n[^]* {4}Inode \d+ ref count is 5[^]*--repair/,
    );
    expect(tryImgmount('fsck', image, 'part2', '--repair', ...overlay)).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/^part2 \(ext4\): repaired[^]*imgmount commit/),
    });
    expect([fsck(image).code, fsck(image, ...overlay).code]).toEqual([4, 0]);
    const guest = openFiles(image, ...overlay, '-r');
    expect(guest.shell('stat -c %h part2/folder/file')).toBe('1\n');
    guest.close();
    imgmount('commit', overlay[1]);
    expect(fsck(image).code).toBe(0);
  });

  test.each(['ext4', 'xfs'])('the journal of a crashed %s is replayed, never dropped', (type) => {
    const image = disk(scratch(), 'disk.qcow2', [crashed(filesystem(type, 'root', linux('')))]);
    const before = fingerprint(dirname(image));
    expect(fsck(image)).toMatchObject({
      code: 0,
      filesystems: [{ status: 'clean', note: expect.stringContaining('would be replayed') }],
    });
    if (type === 'xfs')
      expect(fsck(image, '--userspace')).toMatchObject({
        code: 8,
        filesystems: [{ note: expect.stringContaining('log is dirty') }],
      });
    expect(fingerprint(dirname(image))).toEqual(before);
    expect(fsck(image, '--repair')).toMatchObject({
      code: 0,
      filesystems: [{ note: expect.stringContaining('was replayed') }],
    });
    expect(fsck(image, '--userspace').filesystems).toEqual([
      expect.not.objectContaining({ note: expect.anything() }),
    ]);
    const guest = openFiles(image);
    expect(guest.shell('cat late')).toBe('flushed\n');
    guest.close();
  });

  test.each(['ext4', 'xfs', 'ntfs', 'exfat'])(
    '%s without its signature is reported, and repaired once it is named',
    (type) => {
      const raw = filesystem(type, 'root', FILES);
      patchFile(raw, type === 'ext4' ? KiB : 0, Buffer.alloc(512));
      const image = disk(scratch(), 'disk.qcow2', [raw, blank(8)]);
      expect(fsck(image, '--repair')).toMatchObject({
        code: 8,
        filesystems: [
          { note: expect.stringMatching(`remains of ${type}.*name part1`) },
          { note: 'no filesystem was found on it.' },
        ],
      });
      expect(fsck(image, '1', '--repair').statuses).toEqual(['repaired']);
      const guest = openFiles(image);
      expect(guest.shell('cat folder/file')).toBe('content\n');
      guest.close();
    },
  );

  test('a directory that cannot be listed keeps nothing else from being opened, and is repaired', () => {
    const home = filesystem('ext4', 'home', FILES);
    patchFile(
      home,
      Number(run('debugfs', ['-R', 'blocks /', home])) * KiB,
      Buffer.alloc(KiB, 0x55),
    );
    const image = disk(scratch(), 'disk.qcow2', [filesystem('ext4', 'root', linux('')), home]);
    openFiles(image).close();
    expect(fsck(image, '--repair').statuses).toEqual(['clean', 'repaired']);
  });

  test.each([
    [
      'shares its bytes with partitions',
      'partitions lie on the same bytes',
      (raw) => run('sfdisk', ['-q', '--wipe=never', raw], { input: 'start=1MiB\n' }),
    ],
    ['is cut off', 'larger than its volume', (raw) => fs.truncateSync(raw, 2 ** 23)],
  ])('a filesystem that %s is not repaired', (_title, note, change) => {
    const raw = damaged('ext4');
    change(raw);
    const image = packed(scratch(), 'disk.qcow2', raw);
    const before = fingerprint(dirname(image));
    const { code, filesystems } = fsck(image, '--repair');
    expect([code, filesystems[0].note]).toEqual([8, expect.stringContaining(note)]);
    expect(refusedFiles(image, '--write')).toContain(note);
    expect(fingerprint(dirname(image))).toEqual(before);
  });

  test('a piece of a dynamic disk is not repaired', () => {
    const image = disk(scratch(), 'disk.qcow2', [damaged('ntfs')]);
    imgmount(
      'exec',
      image,
      '--',
      'sfdisk',
      '-q',
      '--part-type',
      '{}',
      1,
      'af9b60a0-1431-4f62-bc68-3311714a69ad',
    );
    expect(fsck(image, '--repair')).toMatchObject({
      code: 8,
      filesystems: [{ note: expect.stringContaining('dynamic disk') }],
    });
  });

  test('marks that ask for a check are mentioned', () => {
    const [ext, ntfs] = [filesystem('ext4', 'a'), filesystem('ntfs', 'b')];
    run('debugfs', ['-w', '-R', 'ssv state 0', ext]);
    run('ntfsfix', [ntfs]);
    expect(fsck(disk(scratch(), 'disk.qcow2', [ext, ntfs])).filesystems).toMatchObject([
      { status: 'repairable', note: expect.stringContaining('marked') },
      { status: 'clean', note: expect.stringContaining('Windows will check it') },
    ]);
  });

  test('btrfs is only checked, a locked volume is named, and the codes add up', () => {
    const pool = filesystem('btrfs', 'pool', FILES);
    const bytes = fs.readFileSync(pool);
    for (let at = -1; (at = bytes.indexOf('folder', at + 1)) >= 0;) flip(pool, at);
    const image = disk(scratch(), 'disk.qcow2', [
      pool,
      damaged('ext4'),
      encrypted(filesystem('vfat', 'DATA')),
    ]);
    const { code, statuses, filesystems } = fsck(image, '--repair');
    expect([code, statuses]).toEqual([4 + 1 + 8, ['beyond-repair', 'repaired', 'not-checked']]);
    expect(filesystems[2].note).toContain('--key-file');
    imgmount('exec', image, '--', 'cmp', '{1}', pool);
  });

  test('what the image cannot read is not repaired away', () => {
    const image = packed(scratch(), 'disk.qcow2', damaged('ext4'));
    const table = Number(
      peek(image, Number(peek(image, 40, 8).readBigUInt64BE()), 8).readBigUInt64BE() & 0xffffffffn,
    );
    // The clusters that hold the inodes get entries that are not aligned.
    for (let index = 1; index < 8; index++)
      patchFile(image, table + index * 8 + 4, Buffer.of(0, 1, 2, 0));
    const before = fingerprint(dirname(image));
    expect(fsck(image, '--repair')).toMatchObject({
      code: 8,
      filesystems: [{ note: expect.stringContaining('the image failed') }],
    });
    expect(fingerprint(dirname(image))).toEqual(before);
  });

  test('a missing checker is named with its package, and other failures give 8 too', () => {
    const image = packed(scratch(), 'disk.qcow2', filesystem('ntfs', 'DATA'));
    expect(
      attempt(process.execPath, [IMGMOUNT, 'fsck', image], { env: { PATH: '/nowhere' } }),
    ).toMatchObject({
      status: 8,
      stdout: 'disk (ntfs): not checked: ntfsfix is not installed. Install the package ntfs-3g.\n',
    });
    for (const args of [['gone.vmdk'], [image, 'part7'], [image, '--what']])
      expect(tryImgmount('fsck', ...args)).toMatchObject({ status: 8, stdout: '' });
  });

  test.each(['kill -INT $$', 'exit 32'])(
    'a checker that meets Ctrl-C first ends the command as interrupted (%s)',
    (ending) => {
      const image = packed(scratch(), 'disk.qcow2', filesystem('ext4', 'root'));
      const folder = scratch();
      fs.writeFileSync(join(folder, 'e2fsck'), `#!/bin/sh\n${ending}\n`, { mode: 0o755 });
      const env = { ...process.env, PATH: `${folder}:${process.env.PATH}` };
      expect(attempt(process.execPath, [IMGMOUNT, 'fsck', image], { env })).toMatchObject({
        status: 130,
        stderr: expect.stringContaining('Nothing was changed'),
      });
      expectReleased(image);
    },
  );

  test('a terminal sees progress, and a signal stops the checker and leaves nothing', async () => {
    const image = packed(scratch(), 'disk.qcow2', filesystem('ext4', 'root'));
    const folder = scratch();
    fs.writeFileSync(join(folder, 'e2fsck'), '#!/bin/sh\necho 2 1 4 device >&3\nexec sleep 60\n', {
      mode: 0o755,
    });
    const env = { ...process.env, PATH: `${folder}:${process.env.PATH}` };
    const { child, output, exited } = start(
      'script',
      ['-qefc', `exec ${IMGMOUNT} fsck ${image}`, '/dev/null'],
      { env },
    );
    await until(() => output.stdout.includes('Checking disk (ext4): pass 2 of 5, 25%'));
    child.stdin.write('\x03');
    expect([await exited, output.stdout]).toEqual([
      130,
      expect.stringContaining('Nothing was changed'),
    ]);
    expectReleased(image);
  });
});
