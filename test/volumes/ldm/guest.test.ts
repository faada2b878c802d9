import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../../src/units.js';
import { filesystem, packed, scratch, windows } from '../../guest/build.js';
import { openFiles, refusedFiles } from '../../guest/opened.js';
import { fingerprint } from '../../support/files.js';
import { imgmount, lacksRoot, tryImgmount } from '../../support/mounts.js';
import { Random } from '../../support/random.js';
import { Group } from './build.js';

const DISKS = ['mbr', 'gpt'].map((table) => ({ table, space: 9 * MiB }));

/** The words that name both disks. */
function guestOf(group) {
  const folder = scratch();
  const [first, second] = group
    .save(scratch())
    .map((raw, at) => packed(folder, `${at}.qcow2`, raw));
  return [first, '--with', second];
}

const holding = (kind, path) =>
  new Group(DISKS, { Volume1: { kind, on: [0, 1], content: fs.readFileSync(path) } });

function fsck(...words) {
  const { status, stdout } = tryImgmount('fsck', ...words, '--json');
  const rows = JSON.parse(stdout).filesystems.filter(
    ({ filesystem: type }) => type !== 'ldm_member',
  );
  return { status, rows };
}

describe.skipIf(lacksRoot)('a guest on dynamic disks (needs root)', () => {
  test('files and fsck reach NTFS on a spanned volume, and not its pieces', () => {
    // Larger than one piece, so that it lies on both.
    const large = new Random('large').bytes(4.25 * MiB);
    const guest = guestOf(holding('spanned', filesystem('ntfs', 'Data', { large })));
    const folder = dirname(guest[0]);
    const before = fingerprint(folder);
    expect(fsck(...guest)).toMatchObject({
      status: 0,
      rows: [{ name: 'ldm-Volume1', filesystem: 'ntfs', status: 'clean' }],
    });
    expect(fsck(guest[0], '--repair')).toMatchObject({
      status: 8,
      rows: [{ name: 'ldm-Volume1', note: expect.stringMatching(/Disk2 .* missing.*--with/) }],
    });
    expect(refusedFiles(guest[0], '--write')).toMatch(/Disk2 .* is missing.*--with/);
    expect(refusedFiles(...guest, '--write', '--root', 'part1')).toMatch(/names no filesystem/);
    expect(fingerprint(folder)).toEqual(before);

    const opened = openFiles(...guest, '--write');
    const copy = join(scratch(), 'large');
    expect([opened.paths, opened.stderr]).toEqual([['/'], '']);
    opened.shell(`cp large ${copy}; echo changed > new`);
    opened.close();
    expect(fs.readFileSync(copy).equals(large)).toBe(true);
    expect(imgmount('exec', ...guest, '--', 'ntfscat', '{ldm-Volume1}', 'new')).toBe('changed\n');
  });

  test('a mirrored Windows is one system, which is not written through its boot partitions', () => {
    const group = holding('mirrored', windows());
    for (const disk of group.disks)
      disk.partition([
        ['basic', 0, 8 * MiB],
        ['dynamic', 8 * MiB, MiB],
      ]);
    const guest = guestOf(group);
    const before = fingerprint(dirname(guest[0]));
    const opened = openFiles(...guest, '--ephemeral');
    expect(opened.shell('touch tried; cat WINDOWS/system32/config/SAM')).toBe('accounts\n');
    opened.close();
    expect(refusedFiles(guest[0], '--write')).toMatch(/ldm-Volume1 cannot be written: .* mirror/);
    expect(fsck(...guest, '--repair')).toMatchObject({
      status: 8,
      rows: [{ name: 'ldm-Volume1', note: expect.stringContaining('mirror') }],
    });
    expect(tryImgmount('exec', ...guest, '--', 'ntfslabel', '{1}', 'new').stderr).toMatch(
      /part1.raw is read-only: it shows a part of a dynamic volume/,
    );
    expect(fingerprint(dirname(guest[0]))).toEqual(before);
  });
});
