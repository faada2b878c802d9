import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { fingerprint } from '../support/files.js';
import { IMGMOUNT, imgmount, lacksRoot, start, tryImgmount, until } from '../support/mounts.js';
import { attempt } from '../support/run.js';
import { PASSPHRASE } from '../volumes/luks/build.js';
import {
  disk,
  encrypted,
  filesystem,
  group,
  partUuid,
  scratch,
  tagOf,
  withBusybox,
} from './build.js';
import { expectReleased, openFiles } from './opened.js';

function guestImage(more = {}) {
  const root = filesystem('ext4', 'root', { ...withBusybox('/dev/vda2 /home ext4\n'), ...more });
  return { image: disk(scratch(), 'disk.qcow2', [root, filesystem('ext4', 'home')]), root };
}

const GRUB = { 'etc/grub.d/': '', 'boot/vmlinuz-6.1': '', 'boot/initrd.img-6.1': '' };
const NO_UUID = { 'etc/default/grub.d/cloud.cfg': 'GRUB_DISABLE_LINUX_UUID="true"\n' };
const MOST = { 'etc/initramfs-tools/initramfs.conf': 'MODULES=most\n' };

const inside = (image, script, ...flags) =>
  tryImgmount('chroot', image, ...flags, '--', 'sh', '-ec', script);
const isSleeping = (seconds) =>
  attempt('pgrep', ['-fx', `(busybox )?sleep ${seconds}`]).status === 0;

describe.skipIf(lacksRoot)('chroot (needs root)', () => {
  test('runs a command in the whole tree, and keeps only what that wrote', () => {
    const { image, root } = guestImage();
    const script = `cat /etc/hostname /etc/resolv.conf; echo changed >> /etc/resolv.conf; echo new > /home/note
      cat /proc/1/comm; test -d /sys/block -a -c /dev/null -a -b /dev/disk/by-uuid/${tagOf(root)}; exit 7`;
    const resolver = fs.readFileSync('/etc/resolv.conf', 'utf8');
    expect(inside(image, script)).toMatchObject({
      status: 7,
      stderr: '',
      stdout: `guest\n${resolver}imgmount-chroot\n`,
    });
    expectReleased(image);
    expect(fs.readFileSync('/etc/resolv.conf', 'utf8')).toBe(resolver);
    const guest = openFiles(image);
    expect(
      guest.shell('cat home/note; readlink etc/resolv.conf; find dev run proc sys -mindepth 1'),
    ).toBe('new\n../run/systemd/resolve/stub-resolv.conf\n');
    guest.close();
  });

  test("starts root's shell, and with --ephemeral changes nothing", () => {
    const { image } = guestImage();
    const before = fingerprint(dirname(image));
    expect(
      attempt(IMGMOUNT, ['chroot', image, '--ephemeral'], {
        input: 'echo $HOME > /a; cat /a; kill -9 $$',
      }),
    ).toMatchObject({ status: 137, stdout: '/root\n' });
    expect(tryImgmount('chroot', image, '--ephemeral', '--', 'nonsense')).toMatchObject({
      status: 127,
      stderr: expect.stringContaining('no such command'),
    });
    expect(fingerprint(dirname(image))).toEqual(before);
  });

  test('no process or mount outlives it, and orphans are reaped', () => {
    const { image } = guestImage();
    const script = `setsid sleep 7001 & mount -t tmpfs none /srv; (true &)
      timeout 20 sh -c 'while ps -o stat | grep -q Z; do sleep 0.1; done'`;
    expect(inside(image, script)).toMatchObject({ status: 0, stderr: '' });
    expect(isSleeping(7001)).toBe(false);
    expectReleased(image);
  });

  test.each([
    ['SIGTERM', 143],
    ['SIGKILL', 'SIGKILL'],
  ])('%s ends all of it, and keeps what was written', async (signal, ending) => {
    const { image } = guestImage();
    const other = openFiles(guestImage().image);
    const { child, output, exited } = start(IMGMOUNT, [
      'chroot',
      image,
      '--',
      'sh',
      '-c',
      'echo kept > /note; echo up; exec sleep 7002',
    ]);
    await until(() => output.stdout === 'up\n');
    // Its namespace must not hold on to another image.
    other.close();
    child.kill(signal);
    expect(await exited).toBe(ending);
    await until(() => !imgmount('list').includes(image));
    expect(isSleeping(7002)).toBe(false);
    expect(imgmount('exec', image, '--', 'debugfs', '-R', 'cat note', '{1}')).toBe('kept\n');
  });

  test('an interactive shell has the terminal, and gives it back', async () => {
    const { image } = guestImage();
    const script = `${IMGMOUNT} chroot ${image}; echo "status $?"; read word; echo "got $word"`;
    const { child, output, exited } = start('script', ['-qefc', script, '/dev/null']);
    const shows = (text) => () => output.stdout.includes(text);
    for (const [isReady, typed] of [
      [shows('# '), 'tty; sleep 7003\n'],
      // An earlier Ctrl-C could reach the shell alone, and leave the sleep running.
      [() => shows('/dev/pts/')() && isSleeping(7003), '\x03'],
      [shows('^C'), 'exit 3\n'],
      [shows('status 3'), 'back\n'],
    ]) {
      await until(isReady, `the moment to type ${JSON.stringify(typed)}`);
      child.stdin.write(typed);
    }
    await exited;
    expect(output.stdout).toContain('got back');
  });

  test('a foreign architecture is named', () => {
    const program = fs.readFileSync('/bin/busybox');
    // No emulator exists for machine 0xfffe, whatever the host has registered.
    program.writeUInt16LE(0xfffe, 18);
    const { image } = guestImage({
      'bin/busybox': (path) => fs.writeFileSync(path, program, { mode: 0o755 }),
    });
    expect(inside(image, 'true')).toMatchObject({
      status: 126,
      stderr: expect.stringMatching(/cannot run programs for ELF machine 65534.*qemu-user-static/),
    });
  });

  test("links in place of the guest's directories lead nowhere outside it", () => {
    const outside = scratch();
    const files = withBusybox();
    for (const name of ['dev', 'run', 'proc']) delete files[`${name}/`];
    const root = filesystem('ext4', 'root', {
      ...files,
      dev: `-> ${outside}`,
      run: '-> ../..',
      proc: '-> /etc/hostname',
    });
    const { status, stderr } = inside(
      disk(scratch(), 'disk.qcow2', [root]),
      'test -e /etc/hostname',
    );
    expect([status, fs.readdirSync(outside)]).toEqual([0, []]);
    expect(stderr).toMatch(/no directory \/proc[^]*no directory \/dev/);
  });

  test('anyone may write to /run/lock and /dev/shm', () => {
    expect(inside(guestImage().image, 'stat -c %a /run/lock /dev/shm').stdout).toBe('1777\n1777\n');
  });

  // As GRUB finds it.
  const ROOT_DEVICE = `node=$(realpath $(awk '$2 == "/" { print $1 }' /proc/mounts)); test -b $node; echo $node`;

  test("the root's device is not called a loop device, and has its links", () => {
    const { image, root } = guestImage();
    const links = `/dev/disk/by-uuid/${tagOf(root)} /dev/disk/by-partuuid/${partUuid(1)}`;
    expect(inside(image, `${ROOT_DEVICE}; realpath ${links}`).stdout).toBe(
      '/dev/imgmount/part1\n'.repeat(3),
    );
  });

  test('a root on LVM has its own name, no link that GRUB would prefer, and no warning', () => {
    const files = { ...withBusybox('LABEL=boot /boot ext4\n'), ...GRUB, ...NO_UUID };
    const boot = filesystem('ext4', 'boot');
    const image = disk(scratch(), 'disk.qcow2', [
      boot,
      group({ root: filesystem('ext4', 'root', files) }),
    ]);
    expect(inside(image, `${ROOT_DEVICE}; echo /dev/disk/*/*`)).toMatchObject({
      stdout: `/dev/mapper/my--vg-root\n/dev/disk/by-uuid/${tagOf(boot)}\n`,
      stderr: '',
    });
  });

  test('an encrypted root is warned of rebuilding its initramfs, but not an encrypted /home', () => {
    const key = join(scratch(), 'key');
    fs.writeFileSync(key, PASSPHRASE);
    const root = filesystem('ext4', 'root', withBusybox('LABEL=home /home ext4\n'));
    const home = filesystem('ext4', 'home');
    const [locked, open] = [
      [encrypted(group({ root })), home],
      [root, encrypted(home)],
    ].map((partitions) => disk(scratch(), 'disk.qcow2', partitions));
    const overlay = ['--overlay', join(scratch(), 'fix.qcow2')];
    expect(inside(locked, 'true', '--key-file', key, ...overlay).stderr).toMatch(
      /encrypted.*update-initramfs/,
    );
    expect(inside(locked, 'true', '--key-file', key, '--ephemeral').stderr).toBe('');
    expect(inside(open, 'grep -q /home /proc/mounts', '--key-file', key)).toMatchObject({
      status: 0,
      stderr: '',
    });
  });

  test.each([
    [
      'MODULES=dep',
      { ...MOST, 'etc/initramfs-tools/conf.d/policy': 'MODULES=dep\n' },
      /its update-initramfs picks/,
    ],
    ['dracut', { 'usr/bin/dracut': '' }, /its dracut picks/],
    ['autodetect', { 'etc/mkinitcpio.conf': 'HOOKS=(base autodetect)\n' }, /its mkinitcpio picks/],
    ['a root without UUID', { ...GRUB, ...NO_UUID }, /GRUB_DISABLE_LINUX_UUID.*update-grub/],
    ['a lone kernel', { ...GRUB, 'boot/vmlinuz-6.2': '' }, /vmlinuz-6.2 has no initramfs/],
  ])('boot files that would come out wrong are warned of: %s', (_, files, warning) => {
    expect(inside(guestImage(files).image, 'true').stderr).toMatch(warning);
  });

  test('settings that are harmless, disabled or overridden bring no warning', () => {
    const { image } = guestImage({
      ...GRUB,
      ...MOST,
      'etc/initramfs-tools/conf.d/policy.dpkg-old': 'MODULES=dep\n',
      'etc/default/grub': '#GRUB_DISABLE_LINUX_UUID=true\n',
      'usr/bin/dracut': '',
      'usr/lib/dracut/dracut.conf.d/01-dist.conf': 'hostonly="yes"\n',
      'etc/dracut.conf.d/any.conf': 'hostonly="no" # for any machine\n',
    });
    expect(inside(image, 'true')).toMatchObject({ status: 0, stderr: '' });
  });

  test('with --userspace, a guest with GRUB is told that update-grub fails', () => {
    expect(inside(guestImage(GRUB).image, 'true', '--userspace').stderr).toMatch(
      /update-grub fails/,
    );
  });
});
