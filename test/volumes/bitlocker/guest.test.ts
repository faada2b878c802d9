import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { KiB } from '../../../src/units.js';
import { disk, filesystem, HIBERFILE, scratch, windows } from '../../guest/build.js';
import { openFiles, refusedFiles } from '../../guest/opened.js';
import { patchFile, peek } from '../../support/files.js';
import { imgmount, lacksRoot, tryImgmount } from '../../support/mounts.js';
import { bitLockerVolume, KEY_FILE, RECOVERY, RECOVERY_ID } from './build.js';

const ROOM = Buffer.alloc(256 * KiB, 'kept for BitLocker. ');

/** As in Windows, a file keeps the filesystem away from BitLocker's ranges. */
function windowsDisk({ files, damage, ...options } = {}) {
  const plain = windows({ 'System Volume Information/FVE2': ROOM, ...files });
  damage?.(plain);
  const content = fs.readFileSync(plain);
  const at = content.indexOf(ROOM);
  const { bytes } = bitLockerVolume({
    ...{ content, protectors: ['tpm', 'recovery', 'startup'], movedOffset: at + 192 * KiB },
    ...{ blockOffsets: [at, at + 64 * KiB, at + 128 * KiB], ...options },
  });
  fs.writeFileSync(plain, bytes);
  const folder = scratch();
  fs.writeFileSync(join(folder, 'key.bek'), KEY_FILE);
  fs.writeFileSync(join(folder, 'recovery.txt'), `${RECOVERY}\n`);
  const others = [filesystem('vfat', 'EFI'), filesystem('ntfs', 'Recovery')];
  const image = disk(folder, 'windows.qcow2', [...others, plain]);
  const [key, recovery] = ['key.bek', 'recovery.txt'].map((name) => [
    '--key-file',
    join(folder, name),
  ]);
  return { image, key, recovery };
}

function fsck(...args) {
  const { status, stdout } = tryImgmount('fsck', ...args, '--json');
  return { code: status, ...JSON.parse(stdout).filesystems.at(-1) };
}

describe.skipIf(lacksRoot)('Windows in BitLocker (needs root)', () => {
  test('info, files and exec reach it', () => {
    const { image, key, recovery } = windowsDisk();
    expect(JSON.parse(imgmount('info', image, ...key, '--json')).volumes.slice(-2)).toMatchObject([
      { name: 'part3', filesystem: 'BitLocker', label: 'PC C: 1/2/2026' },
      { name: 'part3-unlocked', type: 'crypt', filesystem: 'ntfs', label: 'Windows' },
    ]);
    const guest = openFiles(image, ...recovery, '--write');
    expect(guest.shell('cat WINDOWS/system32/config/SAM; echo new > note')).toBe('accounts\n');
    guest.close();
    expect(imgmount('exec', image, ...key, '--', 'ntfscat', '{part3-unlocked}', 'note')).toBe(
      'new\n',
    );
  });

  test('fsck checks and repairs it, and without a key all commands name the recovery password', () => {
    const damage = (path) =>
      patchFile(path, peek(path, 56, 4).readUInt32LE() * 4 * KiB + 100, Buffer.of(9));
    const { image, key } = windowsDisk({ damage });
    const advice = new RegExp(`is locked.*recovery password \\(id ${RECOVERY_ID}\\).*--key-file`);
    expect(imgmount('info', image)).toMatch(advice);
    expect(tryImgmount('exec', image, '--', 'true', '{part3-unlocked}')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(advice),
    });
    expect(refusedFiles(image, '--root', 'part3-unlocked')).toMatch(advice);
    const note = expect.stringMatching(advice);
    expect(fsck(image)).toMatchObject({
      code: 8,
      name: 'part3-unlocked',
      status: 'not-checked',
      note,
    });
    expect(fsck(image, 'part3-unlocked', ...key).code).toBe(4);
    expect(fsck(image, ...key, '--repair')).toMatchObject({
      name: 'part3-unlocked',
      status: 'repaired',
    });
  });

  test.each([
    ['is hibernated', { files: HIBERFILE }],
    ['has not finished encrypting', { states: [3, 4], encryptedBytes: 1000 * KiB }],
  ])('one that %s is not written', (reason, options) => {
    const { image, key } = windowsDisk(options);
    expect(refusedFiles(image, ...key, '--write')).toContain(reason);
  });
});
