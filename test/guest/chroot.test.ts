import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { fingerprint } from '../support/files.js';
import { IMGMOUNT, imgmount, lacksRoot, start, tryImgmount, until } from '../support/mounts.js';
import { attempt } from '../support/run.js';
import { disk, filesystem, group, scratch, tagOf, withBusybox } from './build.js';
import { expectReleased, openFiles } from './opened.js';

function guestImage(more = {}) {
  const root = filesystem('ext4', 'root', { ...withBusybox('/dev/vda2 /home ext4\n'), ...more });
  return { image: disk(scratch(), 'disk.qcow2', [root, filesystem('ext4', 'home')]), root };
}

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
    for (const [seen, typed] of [
      ['# ', 'tty; sleep 7003\n'],
      ['/dev/pts/', ''],
      ['', '\x03'],
      ['^C', 'exit 3\n'],
      ['status 3', 'back\n'],
    ]) {
      await until(() => output.stdout.includes(seen), seen);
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

  test('a guest on LVM is warned of rebuilding its boot files', () => {
    const image = disk(scratch(), 'disk.qcow2', [
      group({ root: filesystem('ext4', 'root', withBusybox()) }),
    ]);
    expect(inside(image, 'true', '--overlay', join(scratch(), 'fix.qcow2'))).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/loop devices.*update-initramfs/),
    });
  });
});
