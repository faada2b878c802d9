import { describe, expect, test } from 'vitest';
import { lacksRoot } from '../support/mounts.js';
import { run } from '../support/run.js';
import { inSandbox } from '../support/sandbox.js';
import { crashed, disk, filesystem, group, HIBERFILE, linux, windows } from './build.js';

function asUser(partitions, script, fuseConf) {
  const end = `if grep -E "$PWD/guest|imgmount-$(id -u nobody)" /proc/mounts || ls -d guest 2>&-; then exit 9; fi`;
  const result = inSandbox(`${script}\n${end}`, {
    fuseConf,
    build: (folder) => disk(folder, 'disk.qcow2', partitions),
  });
  expect(result.status, result.stderr + result.stdout).toBe(0);
  return result;
}

describe.skipIf(lacksRoot)('an ordinary user (setting one up needs root)', () => {
  test("reads each filesystem of a crashed guest side by side, root's files too", () => {
    const secret = (path) => run('sh', ['-c', 'umask 077; echo private > "$0"', path]);
    const root = crashed(filesystem('ext4', 'root', { ...linux(''), secret }));
    const { stdout, stderr } = asUser(
      [
        filesystem('vfat', 'EFI', { note: 'fat\n' }),
        group({ root }),
        filesystem('xfs', 'data'),
        windows(),
      ],
      `sum=$(cksum disk.qcow2); user $imgmount files disk.qcow2 guest > /dev/null
      user cat guest/part1/note guest/my--vg-root/late guest/my--vg-root/secret guest/part4/WINDOWS/system32/config/SAM
      other ls guest/my--vg-root guest/part4 2>&- || echo hidden
      user $imgmount list | grep -c $PWD/guest
      user $imgmount unmount guest; test "$sum" = "$(cksum disk.qcow2)"`,
      'user_allow_other\n',
    );
    expect(stdout).toBe('fat\nflushed\nprivate\naccounts\nhidden\n1\n');
    expect(stderr).toMatch(/^imgmount: disk.qcow2: part3 \(xfs\) cannot be mounted.*Use sudo\.\n$/);
  });

  test('writes one filesystem, repairs it, and is told that a chroot needs root', () => {
    const root = filesystem('ext4', 'root', linux(''));
    run('debugfs', ['-w', '-R', 'sif etc/fstab links_count 5', root]);
    const { stdout, stderr } = asUser(
      [root],
      `user $imgmount fsck disk.qcow2 --repair > /dev/null || echo $?
      user $imgmount files disk.qcow2 guest --write > /dev/null
      echo new | user tee guest/etc/note > /dev/null; $imgmount unmount guest
      user $imgmount fsck disk.qcow2; user $imgmount exec disk.qcow2 -- debugfs -R 'cat etc/note' {1}
      user $imgmount chroot disk.qcow2 || user $imgmount exec disk.qcow2 --loop -- true || true`,
    );
    expect(stdout).toBe('1\npart1 (ext4): clean\nnew\n');
    expect(stderr).toMatch(
      /fuse2fs keeps no journal[^]*chroot needs root[^]*loop devices need root/,
    );
  });

  test('does not write a hibernated Windows, and is told what ntfs-3g needs', () => {
    const { stdout, stderr } = asUser(
      [windows(HIBERFILE)],
      'user $imgmount files disk.qcow2 guest || user $imgmount fsck disk.qcow2 --repair || echo $?',
    );
    expect(stdout).toMatch(/hibernated.*\n8\n$/);
    expect(stderr).toMatch(/ntfs-3g needs the line user_allow_other/);
  });
});
