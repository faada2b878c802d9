import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../src/units.js';
import { tempFolder } from '../support/files.js';
import { emptyImage, guestDisk } from '../support/guest-disk.js';
import { lacksRoot, mountImage, onFile, sha1, start, TRANSPORTS } from '../support/mounts.js';
import { qemuIo } from '../support/qemu.js';
import { run } from '../support/run.js';

const hashOf = (length, value) => sha1(Buffer.alloc(length, value));

/** Steps on the same bytes of the disk, through either file. */
function mountTwice(...flags) {
  const folder = tempFolder();
  const image = guestDisk(folder);
  const { raw, mountpoint, unmount } = mountImage(folder, image, '--partitions', ...flags);
  const path = join(mountpoint, 'part1.raw');
  return {
    image,
    raw,
    path,
    unmount,
    disk: (kind, offset, length, more) => ({ kind, offset: MiB + offset, length, ...more }),
    part: (kind, offset, length, more) => ({ kind, path, offset, length, ...more }),
  };
}

describe.skipIf(lacksRoot)('files that overlap (needs root)', () => {
  test.each(TRANSPORTS)(
    'sendfile and a private mapping show a write through the other file, on %s',
    (transport) => {
      const { raw, disk, part } = mountTwice('--transport', transport);
      const results = onFile(raw, [
        part('map', 0, 4096),
        ...[1, 2].flatMap((fill) => [
          disk('write', 0, 512, { fill }),
          part('sendfile', 0, 512),
          part('load', 0, 512),
        ]),
        ...[3, 4].flatMap((fill) => [part('write', 0, 512, { fill }), disk('sendfile', 0, 512)]),
      ]);
      expect(results.filter((result) => typeof result === 'string')).toEqual(
        [1, 1, 2, 2, 3, 4].map((fill) => hashOf(512, fill)),
      );
    },
  );

  test.each(['clean', 'dirty'])(
    'a shared mapping whose page is %s does not undo a flushed write',
    (state) => {
      const { image, raw, disk, part, unmount } = mountTwice();
      const results = onFile(raw, [
        part('map', 0, 4096, { shared: true }),
        state === 'dirty' ? part('store', 0, 10, { fill: 1 }) : part('load', 0, 10),
        disk('write', 100, 100, { fill: 2 }),
        disk('fsync'),
        part('store', 300, 10, { fill: 3 }),
        part('msync'),
      ]);
      expect(results.slice(2)).toEqual([100, 0, 0, 0]);
      unmount();
      qemuIo('vmdk', image, [
        `read -P ${state === 'dirty' ? 1 : 0} ${MiB} 10`,
        `read -P 2 ${MiB + 100} 100`,
        `read -P 3 ${MiB + 300} 10`,
      ]);
    },
  );

  test('a hole, and a mapping after msync, show in the cache of the other file', () => {
    const { raw, disk, part } = mountTwice();
    const results = onFile(raw, [
      disk('map', 0, 4096, { shared: true }),
      part('sendfile', 0, 512),
      disk('store', 0, 512, { fill: 5 }),
      disk('msync'),
      part('sendfile', 0, 512),
      part('punch', 0, 512),
      disk('load', 0, 512),
    ]);
    expect([results[4], results[6]]).toEqual([hashOf(512, 5), hashOf(512, 0)]);
  });

  test('the libfuse transport refuses a shared mapping', () => {
    const { raw, part } = mountTwice('--transport', 'libfuse');
    expect(onFile(raw, [part('map', 0, 4096, { shared: true })])).toEqual(['ENODEV']);
  });

  test('mappings of both files and a direct writer, all on the same pages, do not deadlock', async () => {
    const { raw, path, unmount } = mountTwice();
    const job = (name, file, offset, engine) => [
      `--name=${name}`,
      `--filename=${file}`,
      `--offset=${offset}`,
      `--ioengine=${engine}`,
    ];
    const fio = start('fio', [
      ...['--thread', '--rw=randrw', '--size=64k', '--time_based', '--runtime=1', '--fsync=8'],
      ...job('disk', raw, MiB, 'mmap'),
      ...job('part', path, 0, 'mmap'),
      ...job('direct', raw, MiB, 'libaio'),
      ...['--direct=1', '--iodepth=8'],
    ]);
    expect(await fio.exited, fio.output.stderr).toBe(0);
    unmount();
  });
});

test.skipIf(lacksRoot)(
  'a cached reader that overtook an asynchronous direct write sees it afterwards (needs root)',
  () => {
    const folder = tempFolder();
    const { raw, pid } = mountImage(folder, emptyImage(folder));
    const output = run(process.execPath, [join(import.meta.dirname, 'async-race.js'), raw, pid], {
      timeout: 60_000,
    });
    expect(JSON.parse(output)).toEqual({ written: 129, seen: 7 });
  },
);
