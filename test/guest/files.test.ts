import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { fingerprint, patchFile } from '../support/files.js';
import {
  IMGMOUNT,
  imgmount,
  isRunning,
  lacksRoot,
  start,
  tryImgmount,
  until,
} from '../support/mounts.js';
import { attempt, run } from '../support/run.js';
import { PASSPHRASE } from '../volumes/luks/build.js';
import { withLvm } from '../volumes/lvm/build.js';
import {
  blank,
  crashed,
  disk,
  encrypted,
  filesystem,
  group,
  HIBERFILE,
  hibernatedSwap,
  linux,
  mounted,
  packed,
  plant,
  scratch,
  tagOf,
  windows,
} from './build.js';
import { expectReleased, mountsUnder, openFiles, refusedFiles } from './opened.js';

const marked = (type, name) => filesystem(type, name, { [`${name}.txt`]: `${name}\n` });

/** ext4 with /home on a second partition. */
function plainGuest(name = 'plain.qcow2') {
  const root = filesystem('ext4', 'root', linux('LABEL=home /home ext4 defaults 0 2\n'));
  return disk(scratch(), name, [root, marked('ext4', 'home')]);
}

describe.skipIf(lacksRoot)('whole guests (needs root)', () => {
  test('XFS on LVM with a separate /boot: twice at once, unchanged, and then written', () => {
    const boot = filesystem('ext4', 'boot', { vmlinuz: 'kernel\n', 'efi/': '' });
    const efi = filesystem('vfat', 'EFI', { 'grub.cfg': 'menu\n' });
    const fstab = `
      /dev/mapper/my--vg-root / xfs defaults 0 0
      UUID=${tagOf(efi)} /boot/efi vfat umask=0077 0 2
      UUID="${tagOf(boot).toUpperCase()}" /boot ext4 defaults 0 0
      /dev/my-vg/home /home ext4 defaults 0 0
      /dev/my-vg/swap none swap sw 0 0`;
    const volumes = {
      root: filesystem('xfs', 'root', linux(fstab)),
      home: marked('ext4', 'home'),
      swap: filesystem('swap', 'swap'),
    };
    const image = disk(scratch(), 'server.vmdk', [efi, boot, group(volumes)]);
    const before = fingerprint(dirname(image));

    const copies = [openFiles(image), openFiles(image)];
    for (const guest of copies) {
      expect([guest.stderr, guest.paths]).toEqual(['', ['/', '/boot', '/boot/efi', '/home']]);
      expect(guest.shell('cat etc/hostname boot/vmlinuz boot/efi/grub.cfg home/home.txt')).toBe(
        'guest\nkernel\nmenu\nhome\n',
      );
      for (const line of guest.shell('findmnt -Rno VFS-OPTIONS .').trim().split('\n'))
        expect(line).toMatch(/^ro,nosuid,nodev/);
    }
    expect(JSON.parse(imgmount('list', '--json'))).toContainEqual(
      expect.objectContaining({
        mountpoint: copies[0].folder,
        image,
        state: 'running',
        'read-only': true,
      }),
    );
    imgmount('unmount', copies[0].folder);
    copies[1].close();
    expect(fingerprint(dirname(image))).toEqual(before);

    const guest = openFiles(image, '--write');
    guest.shell('echo one > etc/note; echo two > boot/note');
    guest.close();
    const reread = openFiles(image);
    expect(reread.shell('cat etc/note boot/note')).toBe('one\ntwo\n');
    reread.close();
    imgmount('exec', image, '--', 'xfs_repair', '-nf', '{my-vg/root}');
  });

  test('ext4 on LVM on LUKS, with the names that crypttab and udev give', () => {
    const data = encrypted(marked('ext4', 'data'));
    const volumes = { root: filesystem('ext4', 'root'), home: marked('ext4', 'home') };
    const physical = group(volumes);
    const ids = withLvm(scratch(), [physical], (lvm) =>
      lvm('lvs', '--noheadings', '-o', 'vg_uuid,lv_uuid', 'my-vg/home'),
    );
    const fstab = `/dev/mapper/vault /srv ext4\n/dev/disk/by-id/dm-uuid-LVM-${ids.replace(/[\s-]/g, '')} /home ext4\n`;
    const files = { ...linux(fstab), 'etc/crypttab': `vault UUID=${tagOf(data)} none luks\n` };
    const top = scratch();
    plant(top, files);
    run('mkfs.ext4', ['-qF', '-d', top, '-E', `offset=${2 ** 20},nodiscard`, physical, '16M']);
    const image = disk(scratch(), 'laptop.qcow2', [encrypted(physical), data]);
    const key = join(scratch(), 'key');
    fs.writeFileSync(key, PASSPHRASE);

    expect(refusedFiles(image)).toMatch(/--key-file FILE[^]*no filesystem was found/);
    const guest = openFiles(image, '--key-file', key, '--write');
    expect(guest.shell('cat home/home.txt srv/data.txt; echo top secret > home/note')).toBe(
      'home\ndata\n',
    );
    guest.close();
    expect(fs.readFileSync(image).includes('top secret')).toBe(false);
    expect(
      imgmount('exec', image, '--key-file', key, '--', 'debugfs', '-R', 'cat note', '{my-vg/home}'),
    ).toBe('top secret\n');
  });

  test('btrfs subvolumes, where a snapshot is no second root', () => {
    const fstab =
      'LABEL=pool / btrfs subvol=@,compress=zstd:1\nLABEL=pool /home btrfs subvol=/@home\nLABEL=pool /srv btrfs subvolid=258\nLABEL=pool /boot btrfs subvol=gone\n';
    const pool = filesystem('btrfs', 'pool', {
      ...{ '@': 'subvolume', '@home': 'subvolume', '@srv': 'subvolume', ...linux(fstab, '@/') },
      ...{ '@home/a': 'home\n', '@srv/a': 'srv\n' },
      'snapshots/monday': (path) =>
        run('btrfs', ['subvolume', 'snapshot', join(path, '../../@'), path]),
      '@/etc/hostname': 'today\n',
    });
    const image = disk(scratch(), 'pool.qcow2', [pool]);
    // The host has the same UUID mounted meanwhile.
    mounted(pool, () => {
      const guest = openFiles(image);
      expect(guest.shell('cat etc/hostname home/a srv/a')).toBe('today\nhome\nsrv\n');
      expect(guest.stderr).toMatch(
        /^imgmount: \S+ \/boot is not mounted: part1 has no subvolume \/gone\.\n$/,
      );
      expect(guest.shell('findmnt -no UUID .')).not.toContain(tagOf(pool));
      guest.close();
    });
    const guest = openFiles(image, '--write');
    guest.shell('echo new > home/b');
    guest.close();
    const whole = openFiles(image, '--root', 'part1:/');
    expect(whole.shell('cat @home/b')).toBe('new\n');
    whole.close();
    expect(imgmount('exec', image, '--', 'blkid', '-p', '{1}')).toContain(tagOf(pool));
  });

  test('a btrfs on two disks, which is not mounted from one', () => {
    const [first, second] = [blank(128), blank(128)];
    run('mkfs.btrfs', ['-qf', '-d', 'raid0', first, second]);
    const [a, b] = [packed(scratch(), 'a.qcow2', first), packed(scratch(), 'b.qcow2', second)];
    expect(refusedFiles(a)).toMatch(/lacks 1 of its 2 devices.*--with IMAGE/);
    const guest = openFiles(a, '--with', b, '--write');
    const sum = guest.shell('head -c 3M /dev/urandom | tee noise | sha1sum');
    guest.close();
    const reread = openFiles(b, '--with', a);
    expect(reread.shell('sha1sum < noise')).toBe(sum);
    reread.close();
  });

  test('Windows is the root, beside its other partitions', () => {
    const image = disk(scratch(), 'windows.vhdx', [
      filesystem('vfat', 'EFI'),
      windows(),
      filesystem('ntfs', 'Recovery'),
    ]);
    const guest = openFiles(image, '--write');
    expect(guest.stderr).toMatch(
      /not part of this tree: part1 \(vfat\), part3 \(ntfs\).*--root part1/,
    );
    expect(guest.shell('cat WINDOWS/system32/config/SAM; echo new > note; stat -c %a note')).toBe(
      'accounts\n755\n',
    );
    guest.close();
    expect(imgmount('exec', image, '--', 'ntfscat', '{2}', 'note')).toBe('new\n');
  });

  test('two roots are listed, and one is chosen without touching the other', () => {
    const other = crashed(filesystem('ext4', 'other', linux('')));
    const image = disk(scratch(), 'dual.qcow2', [
      windows(),
      filesystem('ext4', 'root', linux('')),
      other,
    ]);
    expect(refusedFiles(image)).toMatch(
      /3 systems: part1 \(Windows\), part2 \(Linux\), part3 \(Linux\).*--root part1/,
    );
    expect(refusedFiles(image, '--root', 'part9')).toMatch(/no volume part9/);
    const guest = openFiles(image, '--root', '2', '--write');
    expect(guest.shell('cat etc/hostname')).toBe('guest\n');
    guest.close();
    imgmount('exec', image, '--', 'cmp', '{3}', other);
  });

  test('one filesystem is mounted on the directory, and several side by side', () => {
    const single = openFiles(packed(scratch(), 'one.qcow2', marked('ext4', 'data')));
    expect(single.shell('cat data.txt')).toBe('data\n');
    single.close();
    const top = scratch();
    plant(top, { 'c.txt': 'c\n' });
    const squashed = join(scratch(), 'squashed');
    run('mksquashfs', [top, squashed, '-quiet']);
    const image = disk(scratch(), 'data.qcow2', [
      marked('ext4', 'a'),
      marked('exfat', 'b'),
      squashed,
    ]);
    for (const flags of [[], ['--userspace']]) {
      const guest = openFiles(image, ...flags);
      expect(guest.shell('cat part1/a.txt part2/b.txt part3/c.txt')).toBe('a\nb\nc\n');
      guest.close();
    }
  });

  test('an external journal is taken from the guest, never from the host', () => {
    const [journal, data] = [blank(8), blank(16)];
    run('mkfs.ext4', ['-qF', '-b', 4096, '-O', 'journal_dev', journal]);
    const device = run('losetup', ['--find', '--show', journal]).trim();
    run('mkfs.ext4', ['-qF', '-b', 4096, '-J', `device=${device}`, data]);
    const before = fingerprint(dirname(journal));
    const alone = disk(scratch(), 'alone.qcow2', [data]);
    expect(refusedFiles(alone, '--write')).toMatch(/lacks its external journal/);
    expect(tryImgmount('fsck', alone, '--repair')).toMatchObject({
      status: 8,
      stdout: expect.stringMatching(/external journal/),
    });
    const whole = disk(scratch(), 'whole.qcow2', [data, journal]);
    const guest = openFiles(whole, '--write');
    guest.shell('echo new > note');
    guest.close();
    expect(imgmount('fsck', whole)).toBe('part1 (ext4): clean\n');
    expect(fingerprint(dirname(journal))).toEqual(before);
  });
});

describe.skipIf(lacksRoot)('a crashed guest (needs root)', () => {
  test.each([['ext4'], ['ext4', '--userspace'], ['xfs'], ['btrfs']])(
    'on %s shows what its journal holds, and stays as it is %s',
    (type, ...flags) => {
      const raw = crashed(filesystem(type, 'root', linux('')));
      const noReplay = { ext4: 'noload', xfs: 'norecovery', btrfs: 'rescue=nologreplay' }[type];
      expect(mounted(raw, (top) => fs.readdirSync(top), `loop,ro,${noReplay}`)).not.toContain(
        'late',
      );
      const image = disk(scratch(), 'crashed.vmdk', [raw]);
      const before = fingerprint(dirname(image));
      const guest = openFiles(image, ...flags);
      expect(guest.shell('cat late')).toBe('flushed\n');
      expect(guest.mounts[0].type).toMatch(flags.length > 0 ? /^fuse/ : type);
      guest.close();
      expect(fingerprint(dirname(image))).toEqual(before);
    },
  );

  test('fuse2fs writes after the journal is replayed, with a warning', () => {
    const image = disk(scratch(), 'crashed.qcow2', [
      crashed(filesystem('ext4', 'root', linux(''))),
    ]);
    const guest = openFiles(image, '--userspace', '--write');
    expect(guest.stderr).toMatch(/fuse2fs keeps no journal.*--overlay FILE/);
    guest.shell('cat late > copy');
    guest.close();
    expect(
      imgmount(
        'exec',
        image,
        '--',
        'sh',
        '-c',
        'e2fsck -fn $0 >&2 && debugfs -R "cat copy" $0',
        '{1}',
      ),
    ).toBe('flushed\n');
  });

  test('that is marked as having errors can be read, and cannot make the host panic', () => {
    const raw = marked('ext4', 'data');
    run('tune2fs', ['-e', 'panic', raw]);
    run('debugfs', ['-w', '-R', 'ssv state 3', raw]);
    const image = packed(scratch(), 'errors.qcow2', raw);
    for (const flags of [[], ['--userspace']]) {
      const guest = openFiles(image, ...flags);
      expect(guest.shell('cat data.txt')).toBe('data\n');
      if (flags.length === 0)
        expect(guest.shell('findmnt -no OPTIONS .')).toContain('errors=remount-ro');
      guest.close();
    }
  });
});

describe.skipIf(lacksRoot)('a hostile fstab (needs root)', () => {
  test.each([[[]], [['--userspace']]])(
    'mounts nothing outside, and passes no option on %j',
    (flags) => {
      const outside = scratch();
      fs.writeFileSync(join(outside, 'host.txt'), '');
      const fstab = `
      LABEL=data /escape ext4 defaults
      LABEL=data /../../../../../..${outside} ext4 defaults
      LABEL=data /climb ext4 suid,dev,errors=panic,journal_path=/dev/null,x-mount.mkdir
      LABEL=data /top ext4 defaults
      LABEL=data /circle ext4 defaults
      LABEL=data /etc/hostname ext4 defaults
      ${outside} /home none bind
      /escape /boot none rbind
      /srv /usr none bind
      /dev/\x1b[31mvda /opt ext4 defaults
      /dev/null /mnt ext4 defaults
      evil.example:/export /net nfs defaults
      sshfs#evil: /net fuse defaults
      proc /proc proc defaults
      nonsense`;
      const root = filesystem('ext4', 'root', {
        ...linux(fstab),
        ...{
          escape: `-> ${outside}`,
          climb: '-> ../../../../../../../srv',
          top: '-> ..',
          circle: '-> circle',
        },
        'etc/crypttab': (path) => run('mkfifo', [path]),
      });
      const guest = openFiles(
        disk(scratch(), 'evil.qcow2', [root, marked('ext4', 'data')]),
        ...flags,
      );
      expect([guest.paths, mountsUnder(outside)]).toEqual([['/', '/srv', '/usr'], []]);
      expect(guest.shell('cat usr/data.txt; ls home boot')).toBe('data\nboot:\n\nhome:\n');
      expect(guest.shell('findmnt -no OPTIONS srv')).toMatch(/^ro,nosuid,nodev(?!.*panic)/);
      for (const target of [
        '/escape',
        outside,
        '/top',
        '/circle',
        '/etc/hostname',
        '/home',
        '/boot',
        '/opt',
        '/mnt',
      ])
        expect(guest.stderr).toContain(`${target} is not mounted`);
      expect(guest.stderr).toContain('line 16 is not understood');
      expect(guest.stderr).not.toContain('\x1b');
      expect(guest.stderr).not.toMatch(/\/net|\/proc/);
      guest.close();
    },
  );
});

describe.skipIf(lacksRoot)('writing (needs root)', () => {
  test('an overlay takes the changes, and --ephemeral drops them', () => {
    const image = plainGuest('plain.vmdk');
    const [before, overlay] = [
      fingerprint(dirname(image)),
      ['--overlay', join(scratch(), 'fix.qcow2')],
    ];
    for (const [flags, word] of [
      [overlay, 'kept'],
      [['--ephemeral'], 'dropped'],
    ]) {
      const guest = openFiles(image, ...flags);
      expect(guest.shell(`echo ${word} >> home/home.txt; cat home/home.txt`)).toBe(
        `home\n${word}\n`,
      );
      guest.close();
    }
    const guest = openFiles(image, ...overlay, '--read-only');
    expect(guest.shell('cat home/home.txt; touch new 2>&1 || true')).toMatch(
      /^home\nkept\n.*Read-only/,
    );
    guest.close();
    expect(fingerprint(dirname(image))).toEqual(before);
  });

  test('a read-only volume is read after its replay, and --write says why not', () => {
    const physical = group({ root: crashed(filesystem('ext4', 'root', linux(''))) });
    withLvm(scratch(), [physical], (lvm) => lvm('lvchange', '--permission=r', 'my-vg/root'));
    const image = packed(scratch(), 'fixed.qcow2', physical);
    expect(refusedFiles(image, '--write')).toMatch(
      /cannot be written: LVM has it marked as read-only.*--ephemeral/,
    );
    const guest = openFiles(image, '--ephemeral');
    expect(guest.shell('cp late copy; cat copy')).toBe('flushed\n');
    guest.close();
  });

  test.each([
    ['Linux, in a partition', () => [filesystem('ext4', 'root', linux('')), hibernatedSwap()]],
    [
      'Linux, in a swap file',
      () => [
        filesystem('ext4', 'root', linux('LABEL=srv /srv ext4\n/srv/swapfile none swap sw\n')),
        filesystem('ext4', 'srv', { swapfile: fs.readFileSync(hibernatedSwap()) }),
      ],
    ],
    ['Windows', () => [windows(HIBERFILE)]],
  ])('a hibernated %s is only read', (_title, partitions) => {
    const image = disk(scratch(), 'asleep.qcow2', partitions());
    const before = fingerprint(dirname(image));
    const why = /is hibernated.*damage.*Start the guest/;
    expect(refusedFiles(image, '--write')).toMatch(why);
    expect(tryImgmount('fsck', image, '--repair')).toMatchObject({
      status: 8,
      stdout: expect.stringMatching(why),
    });
    expect(tryImgmount('chroot', image, '--', 'true')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/hibernated|no root filesystem of a Linux/),
    });
    const trial = openFiles(image, '--ephemeral');
    expect(trial.shell('echo tried > note; cat note')).toBe('tried\n');
    trial.close();
    expect(fingerprint(dirname(image))).toEqual(before);
  });

  test('a guest that enforces SELinux gets a warning', () => {
    const root = filesystem('ext4', 'root', {
      ...linux(''),
      'etc/selinux/config': 'SELINUX=enforcing\n',
    });
    const guest = openFiles(packed(scratch(), 'selinux.qcow2', root), '--write');
    expect(guest.stderr).toContain('/.autorelabel');
    guest.close();
  });
});

describe.skipIf(lacksRoot)('the end of a mount (needs root)', () => {
  test('a busy guest stays whole, and the process is named', async () => {
    const image = plainGuest();
    const guest = openFiles(image);
    const { child, exited } = start('sleep', [60], { cwd: join(guest.folder, 'etc') });
    expect(tryImgmount('unmount', guest.folder)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(`sleep (pid ${child.pid})`),
    });
    child.kill();
    await exited;
    run('mount', ['-t', 'tmpfs', 'mine', join(guest.folder, 'srv')]);
    expect(tryImgmount('unmount', guest.folder).stderr).toMatch(/mine is mounted on .*run: umount/);
    run('umount', [join(guest.folder, 'srv')]);
    expect(tryImgmount('files', image, guest.folder).stderr).toMatch(/in use.*imgmount unmount/);
    expect(guest.shell('cat home/home.txt')).toBe('home\n');
    imgmount('unmount', image);
    expect(guest.isGone()).toBe(true);
  });

  test.each([
    ['umount -R', ({ folder }) => run('umount', ['-R', folder])],
    ['SIGTERM', ({ pid }) => process.kill(pid, 'SIGTERM')],
  ])('%s ends it, and keeps what was written', async (_title, end) => {
    const image = plainGuest();
    const guest = openFiles(image, '--write');
    guest.shell('echo cached > home/note');
    end(guest);
    await until(() => guest.isGone() && !isRunning(guest.pid));
    expect(imgmount('exec', image, '--', 'debugfs', '-R', 'cat note', '{2}')).toBe('cached\n');
  });

  test.each([[['--write']], [['--userspace']]])(
    'unmount clears what a killed daemon leaves %j',
    async (flags) => {
      const image = plainGuest();
      const guest = openFiles(image, ...flags);
      process.kill(guest.pid, 'SIGKILL');
      await until(() => !isRunning(guest.pid));
      expect(imgmount('list')).toMatch(new RegExp(`${guest.folder} .* dead`));
      expect(tryImgmount('unmount', guest.folder)).toMatchObject({
        status: 0,
        stderr: expect.stringMatching(/had died/),
      });
      await until(guest.isGone);
      expectReleased(image);
    },
  );

  test.each([3, 6, 9])(
    'a command that is killed at its mount call %i leaves nothing',
    async (call) => {
      const [image, folder] = [plainGuest(), join(scratch(), 'guest')];
      const kill = [
        '-o',
        '/dev/null',
        '-e',
        'trace=mount',
        '-e',
        `inject=mount:signal=KILL:when=${call}`,
      ];
      expect(attempt('strace', [...kill, IMGMOUNT, 'files', image, folder, '--write']).signal).toBe(
        'SIGKILL',
      );
      await until(() => !fs.existsSync(folder) && !imgmount('list').includes(image));
      expect(imgmount('fsck', image)).toBe('part1 (ext4): clean\npart2 (ext4): clean\n');
    },
  );

  test('changes that did not fit on the host make the unmount fail', () => {
    const small = join(scratch(), 'small');
    fs.mkdirSync(small);
    run('mount', ['-t', 'tmpfs', '-o', 'size=3M', 'tmpfs', small]);
    const guest = openFiles(packed(small, 'disk.qcow2', filesystem('ext4', 'data')), '--write');
    guest.shell('head -c 6M /dev/urandom > big');
    expect(tryImgmount('unmount', guest.folder)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/changes are lost.*imgmount fsck/),
    });
    expect(guest.isGone()).toBe(true);
  });

  test('a guest inside another, and a part of one, are not unmounted by the way', () => {
    const guest = openFiles(plainGuest());
    const inner = join(guest.folder, 'srv');
    imgmount('files', plainGuest(), inner);
    expect(tryImgmount('unmount', guest.folder).stderr).toMatch(/busy: .* is mounted on .*srv/);
    expect(tryImgmount('unmount', join(guest.folder, 'home')).stderr).toContain(
      `imgmount unmount ${guest.folder}\n`,
    );
    imgmount('unmount', inner);
    guest.close();
  });

  test('a shell beneath the mount does not make it busy', () => {
    const folder = join(scratch(), 'here');
    fs.mkdirSync(folder);
    run('sh', ['-ec', '$0 files $1 .; $0 unmount .; true', IMGMOUNT, plainGuest()], {
      cwd: folder,
    });
    expect(mountsUnder(folder)).toEqual([]);
  });

  test('a filesystem that cannot be mounted is an error that points to fsck', () => {
    const raw = filesystem('ext4', 'root', linux(''));
    patchFile(raw, 2048, Buffer.alloc(4096, 0xff));
    expect(refusedFiles(packed(scratch(), 'broken.qcow2', raw))).toMatch(
      /disk \(ext4\) cannot be mounted.*"imgmount fsck"/,
    );
  });
});

describe.skipIf(lacksRoot)('the command line (needs root)', () => {
  test.each(['files', 'fsck', 'chroot'])('an image named %s still mounts', (name) => {
    const folder = scratch();
    fs.renameSync(packed(folder, 'a.qcow2', blank(1)), join(folder, name));
    expect(run(IMGMOUNT, [name, 'raw', '--partitions'], { cwd: folder })).toBe(
      `${folder}/raw/disk.raw\n`,
    );
    imgmount('unmount', join(folder, 'raw'));
    expect(
      attempt(IMGMOUNT, [name, name, ...(name === 'files' ? ['guest'] : [])], { cwd: folder })
        .stderr,
    ).toContain('no filesystem');
  });

  test('a missing driver is named with its package', () => {
    const [image, folder] = [packed(scratch(), 'a.qcow2', filesystem('ext4', 'data')), scratch()];
    const { stderr } = attempt(
      process.execPath,
      [IMGMOUNT, 'files', image, folder, '--userspace'],
      { env: { PATH: '/nowhere' } },
    );
    expect(stderr).toMatch(/fuse2fs is not installed\. Install the package fuse2fs/);
  });

  test("exec --loop gives devices with the disk's sector size, and takes them away", () => {
    const image = plainGuest();
    const script = 'blockdev --getss --getro $0; printf written | dd of=$1 status=none';
    expect(imgmount('exec', image, '--loop', '--', 'sh', '-c', script, '{}', '{2}')).toBe(
      '512\n0\n',
    );
    expectReleased(image);
    expect(imgmount('exec', image, '--', 'head', '-c', 7, '{2}')).toBe('written');
    expect(
      imgmount(
        'exec',
        blank(1),
        '--loop',
        '-r',
        '--sector-size',
        4096,
        '--',
        'blockdev',
        '--getss',
        '--getro',
        '{}',
      ),
    ).toBe('4096\n1\n');
  });
});
