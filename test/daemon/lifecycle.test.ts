import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../src/units.js';
import { tempFolder } from '../support/files.js';
import { emptyImage, guestDisk, ROOT_LOOP_OPTIONS } from '../support/guest-disk.js';
import {
  cleanUpUnder,
  IMGMOUNT,
  imgmount,
  isMounted,
  isRunning,
  lacksRoot,
  mountImage,
  onFile,
  start,
  TRANSPORTS,
  tryImgmount,
  until,
  withGuest,
} from '../support/mounts.js';
import { qemuCheck, qemuIo } from '../support/qemu.js';
import { attempt, run } from '../support/run.js';

const WRITE = { kind: 'write', offset: 0, length: 4096, fill: 7 };

function expectClosedWithWrite(image) {
  qemuCheck('qcow2', image);
  qemuIo('qcow2', image, ['read -P 7 0 4k', 'write 0 512']);
}

async function holdOpen(path) {
  const holder = start('sh', ['-c', 'exec 3< "$0"; echo open; exec sleep 120', path]);
  await until(() => holder.output.stdout !== '');
  return holder;
}

describe.skipIf(lacksRoot).each(TRANSPORTS)('a daemon on %s (needs root)', (transport) => {
  function mountNew() {
    const folder = tempFolder();
    const image = emptyImage(folder);
    return { folder, image, ...mountImage(folder, image, '--transport', transport) };
  }

  test.each([
    ['SIGTERM', ({ pid }) => process.kill(pid, 'SIGTERM')],
    ['umount', ({ mountpoint }) => run('umount', [mountpoint])],
    ['fusermount3 -u', ({ mountpoint }) => run('fusermount3', ['-u', mountpoint])],
  ])('ends cleanly on %s, and removes the directory that it made', async (_name, end) => {
    const mount = mountNew();
    onFile(mount.raw, [WRITE]);
    end(mount);
    await until(() => !isRunning(mount.pid));
    expect(fs.existsSync(mount.mountpoint)).toBe(false);
    expectClosedWithWrite(mount.image);
  });

  test('in the foreground prints the raw path, and ends cleanly on SIGINT', async () => {
    const folder = cleanUpUnder(tempFolder());
    const image = emptyImage(folder);
    const daemon = start(IMGMOUNT, ['-f', image, join(folder, 'mnt'), '--transport', transport]);
    await until(() => daemon.output.stdout.endsWith('\n'));
    expect(daemon.output.stdout).toBe(`${folder}/mnt/disk.raw\n`);
    onFile(join(folder, 'mnt/disk.raw'), [WRITE]);
    daemon.child.kill('SIGINT');
    expect(await daemon.exited).toBe(0);
    expect(daemon.output.stderr).toBe('');
    expect(isMounted(join(folder, 'mnt'))).toBe(false);
    expectClosedWithWrite(image);
  });

  test.each(['its user lets go', 'a second signal'])(
    'that is busy when signalled serves on until %s',
    async (ending) => {
      const { raw, pid, image, mountpoint, readLog } = mountNew();
      onFile(raw, [WRITE]);
      const holder = await holdOpen(raw);
      process.kill(pid, 'SIGTERM');
      await until(() => readLog().includes('still in use'));
      expect(isMounted(mountpoint)).toBe(false);
      expect(JSON.parse(imgmount('list', '--json'))).toContainEqual(
        expect.objectContaining({ mountpoint, image, pid, state: 'detached' }),
      );
      run('head', ['-c', '1', `/proc/${holder.child.pid}/fd/3`]);
      if (ending === 'a second signal') process.kill(pid, 'SIGTERM');
      else holder.child.kill();
      await until(() => !isRunning(pid));
      expectClosedWithWrite(image);
    },
  );

  test('that has died is cleared by unmount', async () => {
    const { pid, mountpoint } = mountNew();
    process.kill(pid, 'SIGKILL');
    await until(() => !isRunning(pid));
    expect(JSON.parse(imgmount('list', '--json'))).toContainEqual(
      expect.objectContaining({ mountpoint, state: 'dead' }),
    );
    expect(tryImgmount('unmount', mountpoint)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('had died'),
    });
    expect(fs.existsSync(mountpoint)).toBe(false);
  });

  test('can be followed at once by another, after a plain umount', () => {
    const { folder, image, raw, mountpoint } = mountNew();
    onFile(raw, [WRITE]);
    run('umount', [mountpoint]);
    mountImage(folder, image).unmount();
    expectClosedWithWrite(image);
  });
});

describe.skipIf(lacksRoot)('unmount and list (need root)', () => {
  test('a busy mount stays, and its loop device or process is named', async () => {
    const folder = tempFolder();
    const { raw, mountpoint, unmount } = mountImage(folder, guestDisk(folder));
    withGuest(folder, raw, ROOT_LOOP_OPTIONS, (guest) => {
      const { status, stderr } = tryImgmount('unmount', mountpoint);
      expect(status).toBe(1);
      expect(stderr).toMatch(new RegExp(`/dev/loop\\d+.*umount ${guest}`));
    });
    const holder = await holdOpen(raw);
    expect(tryImgmount('umount', mountpoint).stderr).toContain(`(pid ${holder.child.pid})`);
    holder.child.kill();
    await holder.exited;
    unmount();
  });

  test.each(['first', 'second'])(
    'a mount that a shared bind mount shows twice is unmounted by its %s path',
    (path) => {
      const folder = cleanUpUnder(tempFolder());
      const [first, second, copy] = ['first', 'second', 'copy'].map((name) => join(folder, name));
      for (const made of [first, second, copy]) fs.mkdirSync(made);
      run('mount', ['--bind', '--make-shared', first, first]);
      run('mount', ['--bind', first, second]);
      const image = emptyImage(folder);
      const { mountpoint } = mountImage(first, image);
      onFile(join(second, 'mnt/disk.raw'), [WRITE]);
      expect(
        JSON.parse(imgmount('list', '--json')).filter((entry) => entry.image === image),
      ).toHaveLength(1);
      // A bind mount of the mount itself would stay.
      run('mount', ['--bind', mountpoint, copy]);
      expect(tryImgmount('unmount', mountpoint).stderr).toContain(`First run: umount ${copy}`);
      run('umount', [copy]);
      imgmount('unmount', join(folder, path, 'mnt'));
      expect([first, second].filter((place) => isMounted(join(place, 'mnt')))).toEqual([]);
      expectClosedWithWrite(image);
    },
  );

  test('unmount fails if the last flush did', () => {
    // The image lies on a filesystem whose own device runs out of room only at writeback.
    const folder = cleanUpUnder(tempFolder());
    const [backing, thin] = ['backing', 'thin'].map((name) => join(folder, name));
    for (const path of [backing, thin]) fs.mkdirSync(path);
    run('mount', ['-t', 'tmpfs', '-o', 'size=6m', 'tmpfs', backing]);
    run('mkfs.ext2', ['-q', join(backing, 'device'), '64M']);
    run('mount', ['-o', 'loop,errors=continue', join(backing, 'device'), thin]);
    const { raw, mountpoint } = mountImage(folder, emptyImage(thin, 'raw', 32 * MiB));
    onFile(raw, [{ ...WRITE, offset: MiB, length: 16 * MiB }]);
    const { status, stderr } = tryImgmount('unmount', mountpoint);
    expect(stderr).toMatch(/disk\.raw: cannot flush/);
    expect(status).toBe(1);
    expect(isMounted(mountpoint)).toBe(false);
  });

  test('odd characters in paths change no option, and come back from list', () => {
    const folder = tempFolder();
    const odd = join(folder, `a b,ro,"c'\\ $(d)\n`);
    fs.mkdirSync(odd);
    const image = emptyImage(odd, 'qcow2', MiB, 'x,allow_other.qcow2');
    cleanUpUnder(folder);
    for (const transport of TRANSPORTS) {
      const { raw, mountpoint, pid } = mountImage(odd, image, '--transport', transport);
      expect(onFile(raw, [WRITE])).toEqual([4096]);
      const line = fs
        .readFileSync('/proc/self/mountinfo', 'utf8')
        .split('\n')
        .find((entry) => entry.includes(folder));
      expect(line.split(' ').at(-1)).not.toContain('allow_other');
      expect(JSON.parse(imgmount('list', '--json'))).toContainEqual(
        expect.objectContaining({
          mountpoint,
          image,
          path: raw,
          pid,
          format: 'qcow2',
          'read-only': false,
          transport,
        }),
      );
      imgmount('unmount', raw);
    }
  });
});

describe.skipIf(lacksRoot).each(['qcow2', 'vmdk', 'raw'])('locks on %s (need root)', (format) => {
  test('qemu-io cannot write what we have mounted, but can read beside a read-only mount', () => {
    const folder = tempFolder();
    const image = emptyImage(folder, format);
    const qemu = (...flags) =>
      attempt('qemu-io', [
        '-f',
        format,
        ...flags,
        '-c',
        flags.length ? 'read 0 512' : 'write 0 512',
        image,
      ]);
    const writable = mountImage(folder, image);
    expect(qemu().stderr).toContain('lock');
    expect(tryImgmount('info', image).stderr).toMatch(`imgmount unmount ${writable.mountpoint}`);
    imgmount('unmount', image);
    mountImage(folder, image, '-r');
    expect(qemu().stderr).toContain('lock');
    expect(qemu('-r').status).toBe(0);
  });

  test('we refuse what qemu-io has open, name it, and read it with --force-share', async () => {
    const folder = cleanUpUnder(tempFolder());
    const image = emptyImage(folder, format);
    const qemu = start('qemu-io', ['-f', format, image]);
    await until(() => qemu.output.stdout.includes('>'));
    for (const flags of [[], ['-r']]) {
      const { status, stderr } = tryImgmount(image, join(folder, 'mnt'), ...flags);
      expect(status).toBe(1);
      expect(stderr).toContain(`qemu-io (pid ${qemu.child.pid})`);
      expect(fs.existsSync(join(folder, 'mnt'))).toBe(false);
    }
    expect(onFile(mountImage(folder, image, '--force-share').raw, [{ kind: 'open' }])).toEqual([
      'EROFS',
    ]);
  });
});

describe.skipIf(lacksRoot)('block devices (need root)', () => {
  test.each(['raw', 'qcow2'])('a %s image on one is read and written', (format) => {
    const folder = cleanUpUnder(tempFolder());
    const file = emptyImage(folder, format, 4 * MiB);
    fs.appendFileSync(
      file,
      Buffer.alloc(8 * MiB - (fs.statSync(file).size % MiB), format === 'raw' ? 0 : 0xee),
    );
    const device = run('losetup', ['-f', '--show', file]).trim();
    const { raw, unmount } = mountImage(folder, device);
    expect(
      onFile(raw, [
        { ...WRITE, offset: 100 },
        { kind: 'punch', offset: 200, length: 1000 },
      ]),
    ).toEqual([4096, 0]);
    unmount();
    qemuIo(format, device, [
      'read -P 0 0 100',
      'read -P 7 100 100',
      'read -P 0 200 1000',
      'read -P 7 1200 2996',
      'read -P 0 4196 1M',
    ]);
  });
});
