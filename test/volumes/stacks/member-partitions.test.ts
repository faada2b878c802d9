// Programs that know nothing of volumes find a disk's partitions by their numbers.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { open, partitions } from '../../../src/index.js';
import { MiB } from '../../../src/units.js';
import { fingerprint, peek, tempFolder } from '../../support/files.js';
import { imgmount, lacksRoot, mountImage, sha1, tryImgmount } from '../../support/mounts.js';
import { run } from '../../support/run.js';
import { Group } from '../ldm/build.js';
import { membersOf, saved } from '../md/build.js';
import { blankDisk, ext4At, sfdisk } from '../tables.js';

const SIZE = 2 * MiB;

function mdMember(version, label) {
  return (folder) => {
    const path = sfdisk(blankDisk(4 * MiB), `label: ${label}\nstart=1MiB,size=2MiB\n`);
    ext4At(path, MiB, SIZE, '-L', 'data');
    const content = fs.readFileSync(path);
    const [image, other] = saved(folder, membersOf({ version, content, name: 'guest:0' }));
    return { image, other, number: 1, offset: MiB };
  };
}

function dynamicDisk(kind, on, table) {
  return (folder) => {
    const path = blankDisk(SIZE);
    ext4At(path, 0, SIZE, '-L', 'data');
    const disks = Array(2).fill({ table, space: SIZE });
    const group = new Group(disks, { V: { kind, on, content: fs.readFileSync(path) } });
    const [image, other] = group.save(folder);
    return { image, other, number: table === 'mbr' ? 1 : 2, offset: group.disks[0].publicOffset };
  };
}

describe.for([
  ['a member of md 0.90 with an MBR', mdMember('0.90', 'dos'), 'mbr', false],
  ['a member of md 1.0 with a GPT', mdMember('1.0', 'gpt'), 'gpt', false],
  ['a half of a dynamic mirror', dynamicDisk('mirrored', [0, 1], 'gpt'), 'gpt', false],
  ['a dynamic disk with a simple volume', dynamicDisk('spanned', [0], 'mbr'), 'mbr', true],
])('the partition of %s', ([, build, table, isWritable]) => {
  test('is listed by info and the library, with the filesystem that shows there', () => {
    const { image, number, offset } = build(tempFolder());
    const expected = { number, offset, size: SIZE, filesystem: 'ext4', label: 'data' };
    const info = JSON.parse(imgmount('info', image, '--json'));
    expect([info['partition-table'], info.partitions.at(-1)]).toMatchObject([table, expected]);
    const disk = open(image, { readOnly: true });
    try {
      expect(partitions(disk).at(-1)).toMatchObject(expected);
    } finally {
      disk.close();
    }
  });

  test.skipIf(lacksRoot)('has its file and its placeholder (needs root)', () => {
    const folder = tempFolder();
    const { image, number, offset } = build(folder);
    const before = fingerprint(folder);
    const mount = mountImage(tempFolder(), image, '--partitions');
    const file = join(mount.mountpoint, `part${number}.raw`);
    expect(run('sha1sum', [file])).toContain(sha1(peek(image, offset, SIZE)));
    expect(mount.stderr.includes(`part${number}.raw is read-only`)).toBe(!isWritable);
    mount.unmount();
    expect(imgmount('exec', image, '--', 'e2label', `{${number}}`)).toBe('data\n');
    const write = ['dd', 'if=/dev/zero', `of={${number}}`, 'count=4', 'conv=notrunc'];
    expect(tryImgmount('exec', image, '--', ...write).status).toBe(isWritable ? 0 : 1);
    if (isWritable) expect(peek(image, offset, 2048)).toEqual(Buffer.alloc(2048));
    else expect(fingerprint(folder)).toEqual(before);
  });
});

test.skipIf(lacksRoot)("fsck checks an array's partition only once (needs root)", () => {
  const { image, other } = mdMember('1.0', 'dos')(tempFolder());
  const { filesystems } = JSON.parse(imgmount('fsck', image, '--with', other, '--json'));
  expect(filesystems).toMatchObject([{ name: 'md-0-part1', status: 'clean' }]);
});
