import { describe, expect, test } from 'vitest';
import { lacksRoot, TRANSPORTS } from '../support/mounts.js';
import { qemuIo } from '../support/qemu.js';
import { inSandbox } from '../support/sandbox.js';
import { laptopDisk } from '../volumes/guests.js';
import { PASSPHRASE } from '../volumes/luks/build.js';

describe.skipIf(lacksRoot)('an ordinary user (setting one up needs root)', () => {
  test.each(TRANSPORTS)(
    'mounts, writes and unmounts through fusermount3 on %s, unseen by others',
    (transport) => {
      const { status, stdout, stderr, image } = inSandbox(`
      user $imgmount disk.qcow2 'a, "b' --transport ${transport}
      printf AAAA | user dd of='a, "b/disk.raw' conv=notrunc status=none
      cat 'a, "b/disk.raw' > /dev/null 2>&1 || echo private
      user $imgmount list | grep -c disk.qcow2
      user $imgmount unmount 'a, "b'
      user $imgmount exec disk.qcow2 --transport ${transport} -- e2label {2}`);
      expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
      expect(stdout).toMatch(/a, "b\/disk\.raw\nprivate\n1\nroot\n$/);
      qemuIo('qcow2', image, ['read -P 65 0 4']);
    },
  );

  test('repairs a filesystem on LVM on LUKS', () => {
    const { status, stdout, stderr } = inSandbox(
      `printf '${PASSPHRASE}' | user $imgmount exec laptop.qcow2 --key-file - -- e2fsck -fy {my-vg/root}`,
      { build: laptopDisk },
    );
    expect([status, stdout], stderr).toEqual([0, expect.stringMatching(/^system: \d+/m)]);
  });

  test.each(TRANSPORTS)('ends a daemon on %s with a signal', (transport) => {
    const { status, stdout, stderr } = inSandbox(`
      user $imgmount disk.qcow2 raw --transport ${transport} > /dev/null
      pkill -x imgmount; timeout 30 sh -c 'while ls | grep -qx raw; do sleep 0.05; done'
      $imgmount list`);
    expect({ status, stdout, stderr }).toEqual({
      status: 0,
      stdout: 'No image is mounted.\n',
      stderr: '',
    });
  });

  test("lets root loop-mount with --allow-other, and others in as far as the image's mode does", () => {
    const { stdout, stderr } = inSandbox(
      `chmod 604 disk.qcow2; user $imgmount disk.qcow2 raw --allow-other --partitions > /dev/null
      mkdir guest; mount -o loop raw/part2.raw guest; ls guest; umount guest
      other head -c 1 raw/disk.raw > /dev/null && echo reads
      other dd of=raw/disk.raw count=0 conv=notrunc 2> /dev/null || echo cannot write
      $imgmount unmount raw; user $imgmount check disk.qcow2`,
      { fuseConf: 'user_allow_other\n' },
    );
    expect(stdout, stderr).toBe(
      'lost+found\nreads\ncannot write\ndisk.qcow2: no errors were found.\n',
    );
  });

  test("gets someone else's image read-only, with the reason", () => {
    const { stdout, stderr } = inSandbox(
      'chown root disk.qcow2; user $imgmount exec disk.qcow2 -- stat -c %a {}',
    );
    expect(stdout).toBe('400\n');
    expect(stderr).toMatch(/read-only.*no permission to write.*--overlay/);
  });

  test.each([
    [
      'no permission on /dev/fuse',
      'user $imgmount disk.qcow2 raw',
      { fuseMode: 600 },
      /no permission to open \/dev\/fuse.*chmod.*container/,
    ],
    [
      'no /dev/fuse',
      'mount -t tmpfs tmpfs /dev; mknod /dev/null c 1 3; $imgmount disk.qcow2 raw',
      {},
      /\/dev\/fuse is missing.*modprobe.*--device/,
    ],
    [
      'no fusermount3',
      'user env PATH=/nowhere node/node $imgmount disk.qcow2 raw',
      {},
      /fusermount3.*fuse3/,
    ],
    [
      'no user_allow_other',
      'user $imgmount disk.qcow2 raw --allow-other',
      {},
      /user_allow_other.*fuse\.conf/,
    ],
    [
      'no right to mount',
      'setpriv --bounding-set -sys_admin $imgmount disk.qcow2 raw',
      {},
      /refused to mount.*SYS_ADMIN/,
    ],
  ])('is told the way out with %s', (_name, command, settings, message) => {
    const { stdout, stderr } = inSandbox(
      `${command} || echo "exit $?"; ls -d raw 2>&- || true`,
      settings,
    );
    expect(stderr).toMatch(message);
    expect(stderr.trimEnd()).not.toContain('\n');
    expect(stdout).toBe('exit 1\n');
  });
});
