import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { GiB, KiB, MiB, TiB } from '../../src/units.js';
import { diskUsage, fingerprint, tempFolder } from '../support/files.js';
import { emptyImage, guestDisk, ROOT_LOOP_OPTIONS, ROOT_PARTITION } from '../support/guest-disk.js';
import { Model } from '../support/model.js';
import {
  isRunning,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  start,
  TRANSPORTS,
  until,
  withGuest,
} from '../support/mounts.js';
import { qemuCheck, qemuCompare, qemuIo } from '../support/qemu.js';
import { Random } from '../support/random.js';
import { attempt, run } from '../support/run.js';
import { trace } from '../support/strace.js';

const filled = (length, value) => Buffer.alloc(length, value);

/** The barriers that a daemon makes while `work` runs. */
async function barriersDuring(pid, work) {
  const tracer = await trace(pid, '-f', '-e', 'trace=fdatasync');
  work();
  return (await tracer.stop()).match(/fdatasync\(/g)?.length ?? 0;
}

describe.skipIf(lacksRoot).each(TRANSPORTS)(
  'the raw file, through %s (needs root)',
  (transport) => {
    const mount = (folder, image, ...flags) =>
      mountImage(folder, image, '--transport', transport, ...flags);

    test('takes buffered, direct and mapped writes, and each shows to the others', () => {
      const folder = tempFolder();
      const image = emptyImage(folder);
      const { raw, unmount } = mount(folder, image);
      const random = new Random('writes');
      const direct = { flags: ['O_RDWR', 'O_DIRECT'] };
      const model = new Model(8 * MiB);
      const steps = [];
      const expected = [];
      for (const write of [
        { kind: 'write', offset: 13, bytes: random.bytes(3 * MiB + 7) },
        { kind: 'write', offset: MiB, bytes: random.bytes(2 * MiB), ...direct },
        { kind: 'writeMapped', offset: 2 * MiB, bytes: random.bytes(64 * KiB) },
        { kind: 'write', offset: 4 * KiB, bytes: random.bytes(512), ...direct },
      ]) {
        model.write(write.offset, write.bytes);
        const read = { kind: 'read', offset: 0, length: 4 * MiB };
        steps.push(write, read, { ...read, ...direct });
        expected.push(
          write.kind === 'write' ? write.bytes.length : 0,
          ...Array(2).fill(sha1(model.read(0, 4 * MiB))),
        );
      }
      expect(onFile(raw, steps)).toEqual(expected);
      unmount();
      qemuCompare('qcow2', image, model.save(join(folder, 'model.raw')));
      qemuCheck('qcow2', image);
    });

    test.each([[[]], [['--partitions']]])(
      'reaches the disk on fsync and O_SYNC, and not for a plain overwrite %s',
      async (flags) => {
        const folder = tempFolder();
        const { raw, pid } = mount(folder, guestDisk(folder), ...flags);
        const write = { kind: 'write', offset: 0, length: 4 * KiB, fill: 1 };
        onFile(raw, [write, { kind: 'fsync' }]);
        expect(await barriersDuring(pid, () => onFile(raw, [write]))).toBe(0);
        expect(await barriersDuring(pid, () => onFile(raw, [write, { kind: 'fsync' }]))).toBe(1);
        for (const open of [['O_SYNC'], ['O_DSYNC', 'O_DIRECT']]) {
          expect(
            await barriersDuring(pid, () =>
              onFile(raw, [write, write], { flags: ['O_RDWR', ...open] }),
            ),
          ).toBe(2);
        }
      },
    );

    test('flushes what a killed daemon wrote, on fsync of the file and of the directory', async () => {
      const folder = tempFolder();
      const image = emptyImage(folder, 'vmdk', MiB, 'disk.vmdk', '-o', 'subformat=monolithicFlat');
      const write = { kind: 'write', offset: 0, length: 4 * KiB, fill: 1 };
      for (const target of ['disk.raw', '.']) {
        const first = mount(folder, image);
        onFile(first.raw, [write]);
        process.kill(first.pid, 'SIGKILL');
        await until(() => !isRunning(first.pid));
        const { mountpoint, pid, unmount } = mount(folder, image);
        const tracer = await trace(pid, '-y', '-e', 'trace=fdatasync');
        run('sync', [join(mountpoint, target)]);
        expect(await tracer.stop()).toMatch(/fdatasync\(\d+<.*disk-flat\.vmdk>\) += 0/);
        unmount();
      }
    });

    test('flushes by itself after the last write, and then rests', async () => {
      const folder = tempFolder();
      const { raw, pid } = mount(folder, emptyImage(folder, 'raw'));
      // The tracer comes first, as on a busy machine it could miss the flush.
      const tracer = await trace(pid);
      onFile(raw, [{ kind: 'write', offset: MiB, length: 4 * KiB, fill: 1 }]);
      const sinceWrite = () => tracer.seen().split('pwrite64(')[1] ?? '';
      await until(() => sinceWrite().includes('fdatasync('), 'the flush', 15);
      if (transport === 'kernel')
        await until(
          () => /fdatasync\([^]*poll\(.*, 2, -1$/.test(sinceWrite()),
          'a sleep without a time-out',
          15,
        );
      await tracer.stop();
      expect(sinceWrite().match(/fdatasync\(/g)).toHaveLength(1);
    });

    test('keeps its size through truncation and writes past the end', () => {
      const folder = tempFolder();
      const image = emptyImage(folder);
      qemuIo('qcow2', image, ['write -P 9 0 8M']);
      const { raw, readLog } = mount(folder, image);
      run('dd', ['if=/dev/zero', `of=${raw}`, 'bs=512', 'count=1']);
      expect(
        onFile(raw, [
          { kind: 'truncate', length: GiB },
          { kind: 'size' },
          { kind: 'read', offset: 512, length: MiB },
          { kind: 'write', offset: 8 * MiB, length: 1, fill: 1 },
          { kind: 'write', offset: 8 * MiB - 10, length: 20, fill: 1 },
          { kind: 'read', offset: 8 * MiB - 10, length: 100 },
          { kind: 'size' },
        ]),
      ).toEqual([0, 8 * MiB, sha1(filled(MiB, 9)), 'ENOSPC', 10, sha1(filled(10, 1)), 8 * MiB]);
      expect(readLog()).toContain('conv=notrunc');
    });

    test('is private, alone in its directory, and cannot be removed', () => {
      const folder = tempFolder();
      const { raw, mountpoint } = mount(folder, emptyImage(folder));
      expect(run('ls', ['-A', mountpoint])).toBe('disk.raw\n');
      expect(run('stat', ['-c', '%a %s', raw])).toBe(`600 ${8 * MiB}\n`);
      expect(run('stat', ['-f', '-c', '%S', raw])).toBe('4096\n');
      expect(attempt('rm', ['-f', raw]).stderr).toContain('not permitted');
      expect(attempt('touch', [join(mountpoint, 'other')]).stderr).toContain('not permitted');
    });

    test('refuses writes when read-only, and a mount without a write changes no file', () => {
      const folder = tempFolder();
      const images = join(folder, 'images');
      fs.mkdirSync(images);
      const image = guestDisk(images);
      const before = fingerprint(images);
      const readOnly = mount(folder, image, '-r');
      expect(onFile(readOnly.raw, [{ kind: 'open' }])).toEqual(['EROFS']);
      readOnly.unmount();
      const writable = mount(folder, image);
      onFile(writable.raw, [{ kind: 'read', offset: 0, length: 64 * MiB }, { kind: 'fsync' }]);
      writable.unmount();
      expect(fingerprint(images)).toEqual(before);
    });

    test('carries a loop-mounted guest, and e2fsck repairs a damaged one', () => {
      const folder = tempFolder();
      const image = guestDisk(folder);
      const first = mount(folder, image);
      withGuest(folder, first.raw, ROOT_LOOP_OPTIONS, (guest) =>
        run('sh', ['-c', 'echo kept > "$0/note"', guest]),
      );
      first.unmount();

      const { mountpoint, raw, unmount } = mount(folder, image, '--partitions');
      const partition = join(mountpoint, 'part2.raw');
      run('debugfs', ['-w', '-R', 'set_inode_field note links_count 7', partition]);
      expect(attempt('e2fsck', ['-fn', partition]).status).toBe(4);
      expect(attempt('e2fsck', ['-fy', partition]).status).toBe(1);
      run('e2fsck', ['-fn', partition]);
      expect(
        withGuest(folder, raw, ROOT_LOOP_OPTIONS, (guest) => run('cat', [join(guest, 'note')])),
      ).toBe('kept\n');
      unmount();
      qemuCheck('vmdk', image);
    });

    test("shows a write through a partition in the disk's next read, and the other way round", () => {
      const folder = tempFolder();
      const { raw, mountpoint } = mount(folder, guestDisk(folder), '--partitions');
      expect(run('ls', [mountpoint])).toBe('disk.raw\npart1.raw\npart2.raw\n');
      const inPartition = { path: join(mountpoint, 'part2.raw'), offset: 100, length: 5000 };
      const inDisk = { offset: ROOT_PARTITION.offset + 100, length: 5000 };
      const results = onFile(raw, [
        { kind: 'read', ...inDisk },
        { kind: 'write', ...inPartition, fill: 1 },
        { kind: 'read', ...inDisk },
        { kind: 'read', ...inPartition },
        { kind: 'write', ...inDisk, fill: 2 },
        { kind: 'read', ...inPartition },
        { kind: 'write', ...inPartition, offset: ROOT_PARTITION.size, fill: 3 },
      ]);
      const [ones, twos] = [sha1(filled(5000, 1)), sha1(filled(5000, 2))];
      expect(results.slice(1)).toEqual([5000, ones, ones, 5000, twos, 'ENOSPC']);
    });

    test('answers EIO past the end of a cut-off file, logs why, and serves the rest', () => {
      const folder = tempFolder();
      const image = emptyImage(folder);
      qemuIo('qcow2', image, ['write -P 5 0 4M']);
      fs.truncateSync(image, 2 * MiB);
      const { raw, readLog } = mount(folder, image);
      expect(
        onFile(raw, [
          { kind: 'read', offset: 3 * MiB, length: 4096 },
          { kind: 'read', offset: 0, length: MiB },
          { kind: 'write', offset: 6 * MiB, length: 4096, fill: 1 },
        ]),
      ).toEqual(['EIO', sha1(filled(MiB, 5)), 'EIO']);
      expect(readLog()).toMatch(/truncated.*--overlay/);
      expect(fs.statSync(image).size).toBe(2 * MiB);
    });

    test('writes held entries within five seconds under --cache writeback', async () => {
      const folder = tempFolder();
      qemuIo('qcow2', emptyImage(folder, 'qcow2', MiB, 'base.qcow2'), ['write -P 5 0 1M']);
      const image = emptyImage(
        folder,
        'qcow2',
        MiB,
        'child.qcow2',
        '-b',
        'base.qcow2',
        '-F',
        'qcow2',
      );
      const { raw } = mount(folder, image, '--cache', 'writeback');
      const isInFile = () =>
        attempt('qemu-io', ['-U', '-r', '-c', 'read -P 6 0 4k', image]).status === 0;
      onFile(raw, [{ kind: 'write', offset: 0, length: 4096, fill: 6 }]);
      await until(isInFile, 'the entry', 15);
      expect(onFile(raw, [{ kind: 'read', offset: 4096, length: 4096 }])).toEqual([
        sha1(filled(4096, 5)),
      ]);
    });
  },
);

describe.skipIf(lacksRoot)('what only the kernel transport has (needs root)', () => {
  test('a 64 TiB disk has its data and holes found by seeking', () => {
    const folder = tempFolder();
    const { raw } = mountImage(folder, emptyImage(folder, 'qcow2', 64 * TiB));
    const far = 63 * TiB;
    expect(
      onFile(raw, [
        { kind: 'nextData', offset: 0 },
        { kind: 'write', offset: far, length: 64 * KiB, fill: 1 },
        { kind: 'nextData', offset: 0 },
        { kind: 'nextHole', offset: 5 },
        { kind: 'nextHole', offset: far },
        { kind: 'read', offset: far, length: 64 * KiB },
        { kind: 'punch', offset: 0, length: 64 * TiB },
        { kind: 'nextData', offset: 0 },
      ]),
    ).toEqual(['ENXIO', 64 * KiB, far, 5, far + 64 * KiB, sha1(filled(64 * KiB, 1)), 0, 'ENXIO']);
  });

  test.each(['qcow2', 'vmdk'])(
    'fstrim in the guest gives a deleted file back to the host (%s)',
    (format) => {
      const folder = tempFolder();
      const image = emptyImage(folder, format, 256 * MiB);
      const { raw, unmount } = mountImage(folder, image);
      run('mkfs.ext4', ['-q', raw]);
      const freed = withGuest(folder, raw, [], (guest) => {
        run('sh', ['-c', 'yes | head -c 100M > "$0/big"; sync -f "$0"', guest]);
        const full = diskUsage(image);
        run('sh', ['-c', 'rm "$0/big"; sync -f "$0"; fstrim "$0"', guest]);
        return full - diskUsage(image);
      });
      expect(freed / MiB).toBeGreaterThan(95);
      run('e2fsck', ['-fn', raw]);
      unmount();
      qemuCheck(format, image);
    },
  );

  test('a regular file as the mount point becomes the raw file', () => {
    const folder = tempFolder();
    fs.writeFileSync(join(folder, 'mnt'), 'underneath');
    const { raw, mountpoint, unmount } = mountImage(folder, emptyImage(folder));
    expect(raw).toBe(mountpoint);
    expect(
      onFile(raw, [{ kind: 'size' }, { kind: 'write', offset: 1, length: 3, fill: 1 }]),
    ).toEqual([8 * MiB, 3]);
    unmount();
    expect(fs.readFileSync(mountpoint, 'utf8')).toBe('underneath');
  });

  test('a reader never finds stale bytes in the cache, whoever opened the file first', () => {
    const folder = tempFolder();
    const { raw } = mountImage(folder, emptyImage(folder));
    const read = { kind: 'read', offset: 0, length: MiB, flags: ['O_RDONLY'] };
    const write = (fill) => ({ kind: 'write', offset: 0, length: MiB, fill });
    const runs = [
      [read],
      [write(1)],
      [read],
      [read, write(2), read],
      [write(3), read, write(4), read],
      [read],
    ];
    const seen = runs.flatMap((steps) => onFile(raw, steps)).filter((result) => result !== MiB);
    expect(seen).toEqual([0, 1, 1, 2, 3, 4, 4].map((value) => sha1(filled(MiB, value))));
  });

  test('a signal is heard, and a write answered, under a flood of reads', async () => {
    const folder = tempFolder();
    qemuIo('qcow2', emptyImage(folder, 'qcow2', 8 * MiB, 'base.qcow2'), ['write -c -P 5 0 8M']);
    const { raw, pid, readLog } = mountImage(folder, join(folder, 'base.qcow2'), '--ephemeral');
    const job = [
      '--ioengine=libaio',
      '--iodepth=32',
      '--direct=1',
      '--rw=randread',
      '--bs=1M',
      '--time_based',
      '--runtime=120',
    ];
    const flood = start('fio', [
      '--name=flood',
      '--thread',
      `--filename=${raw}`,
      '--status-interval=1',
      ...job,
    ]);
    await until(() => flood.output.stdout.includes('IOPS'));
    expect(
      onFile(raw, [{ kind: 'write', offset: 0, length: 4096, fill: 1 }], {
        flags: ['O_RDWR', 'O_DIRECT'],
      }),
    ).toEqual([4096]);
    process.kill(pid, 'SIGTERM');
    await until(() => readLog().includes('still in use'));
    expect(flood.child.exitCode).toBe(null);
    flood.child.kill('SIGKILL');
    await until(() => !isRunning(pid));
  });

  test('a partition can be mapped into memory', () => {
    const folder = tempFolder();
    const { raw, mountpoint } = mountImage(folder, guestDisk(folder), '--partitions');
    const write = {
      kind: 'writeMapped',
      path: join(mountpoint, 'part2.raw'),
      offset: 0,
      length: 4096,
      fill: 7,
    };
    expect(
      onFile(raw, [write, { kind: 'read', offset: ROOT_PARTITION.offset, length: 4096 }]),
    ).toEqual([0, sha1(filled(4096, 7))]);
  });

  test('deep queues of copy-on-write and of cold reads keep every block', () => {
    const folder = tempFolder();
    qemuIo('qcow2', emptyImage(folder, 'qcow2', 16 * MiB, 'base.qcow2'), ['write -P 5 0 16M']);
    const image = emptyImage(
      folder,
      'qcow2',
      16 * MiB,
      'child.qcow2',
      '-b',
      'base.qcow2',
      '-F',
      'qcow2',
    );
    const { raw, unmount } = mountImage(folder, image);
    const job = [
      '--name=deep',
      `--filename=${raw}`,
      '--ioengine=libaio',
      '--iodepth=32',
      '--direct=1',
      '--rw=randwrite',
      '--bs=4k',
      '--verify=crc32c',
      '--verify_state_save=0',
    ];
    run('fio', [...job, '--end_fsync=1']);
    run('dd', [`if=${image}`, 'iflag=nocache', 'count=0']);
    run('fio', [...job, '--verify_only']);
    unmount();
    qemuCheck('qcow2', image);
  });
});
