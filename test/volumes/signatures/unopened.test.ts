import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { blank, disk, filesystem, scratch } from '../../guest/build.js';
import { openFiles, refusedFiles } from '../../guest/opened.js';
import { patchFile } from '../../support/files.js';
import { IMGMOUNT, imgmount, lacksRoot, tryImgmount } from '../../support/mounts.js';
import { run } from '../../support/run.js';
import { writeZfsLabel } from './crafted.js';

const TYPES = ['storage_spaces_member', 'zfs_member', 'bcache'];

/** The pool's header lies over an older filesystem, which must not be taken for the content. */
function stacks() {
  const [spaces, bcache] = [filesystem('ext4', 'old'), blank(4)];
  patchFile(spaces, 0, Buffer.from('SPACEDB \0\x03\x02\0'));
  run('make-bcache', ['-B', bcache]);
  return [spaces, writeZfsLabel(blank(64), 0), bcache];
}

function expectNamed(output) {
  expect(output).toMatch(/part1: .* a Storage Spaces pool, which imgmount does not open.*Windows/);
  expect(output).toMatch(/part2: .* a ZFS pool \(tank\), which imgmount does not open.*zpool/);
  expect(output).toMatch(/part3: .* a bcache device, which imgmount does not open.*loop/);
}

describe('Storage Spaces, ZFS and bcache are named and not opened', () => {
  test('by info', () => {
    const image = disk(scratch(), 'disk.qcow2', stacks());
    expectNamed(imgmount('info', image));
    const { volumes } = JSON.parse(imgmount('info', image, '--json'));
    expect(volumes.slice(1).map((volume) => volume.filesystem)).toEqual(TYPES);
  });

  test.skipIf(lacksRoot)('by a mount, files and fsck (needs root)', () => {
    const image = disk(scratch(), 'disk.qcow2', [...stacks(), filesystem('ext4', 'data')]);
    // Only a terminal gets the summary.
    const mountpoint = join(scratch(), 'mnt');
    const mount = `${IMGMOUNT} ${image} ${mountpoint} && ${IMGMOUNT} unmount ${mountpoint}`;
    const summary = run('script', ['-qec', mount, '/dev/null']);
    expectNamed(summary);
    for (const type of TYPES) expect(summary).toMatch(new RegExp(`part\\d .* ${type}`));

    const opened = openFiles(image);
    opened.close();
    expectNamed(opened.stderr);
    expect(opened.paths).toEqual(['/']);

    const { status, stdout, stderr } = tryImgmount('fsck', image, '--json');
    expectNamed(stderr);
    expect([status, JSON.parse(stdout).filesystems]).toMatchObject([
      0,
      [
        ...TYPES.map((type) => ({ filesystem: type, status: 'not-checked' })),
        { filesystem: 'ext4', status: 'clean' },
      ],
    ]);
  });

  test.skipIf(lacksRoot)('also where the guest has nothing else (needs root)', () => {
    const image = disk(scratch(), 'disk.qcow2', stacks());
    expectNamed(refusedFiles(image));
    expectNamed(tryImgmount('fsck', image).stderr);
  });
});
