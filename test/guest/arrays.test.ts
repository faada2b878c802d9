import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parseMdadmSettings } from '../../src/guest/arrays.js';
import { Devices } from '../../src/guest/devices.js';
import { fingerprint } from '../support/files.js';
import { imgmount, lacksRoot, tryImgmount } from '../support/mounts.js';
import { run } from '../support/run.js';
import { membersOf, saved } from '../volumes/md/build.js';
import { disk, filesystem, scratch, tagOf, withBusybox } from './build.js';
import { openFiles } from './opened.js';

describe('an array in fstab', () => {
  const UUID = '01020304-0506-0708-090a-0b0c0d0e0f10';
  const MD_UUID = '01020304:05060708:090a0b0c:0d0e0f10';
  const VOLUMES = [
    { name: 'disk', type: 'disk', members: [] },
    ...[['0', 'host:0'], ['my_data', 'host:my data', UUID], ['1']].flatMap(
      ([name, label, uuid], at) => [
        { name: `part${at}`, type: 'part', members: ['disk'], label, uuid },
        {
          name: `md-${name}`,
          alias: `md/${label?.slice(5) ?? name}`,
          type: 'raid1',
          members: [`part${at}`],
        },
        { name: `md-${name}-part2`, type: 'part', members: [`md-${name}`] },
      ],
    ),
  ];
  const find = (source, settings = '') =>
    new Devices(
      VOLUMES,
      { volume: VOLUMES[0] },
      new Map(),
      parseMdadmSettings(Buffer.from(settings)),
    )
      .find(source)
      .map(({ name }) => name)
      .join();

  test.for([
    ...['/dev/md0', '/dev/md/0', '/dev/md/host:0'].map((source) => [source, 'md-0']),
    ...['/dev/md0p2', '/dev/md/0p2', 'ID=md-name-host:0-part2'].map((source) => [
      source,
      'md-0-part2',
    ]),
    ['/dev/md1', 'md-1'],
    ['/dev/md/my data', 'md-my_data'],
    ['/dev/md/my data2', 'md-my_data-part2'],
    ['/dev/md127', 'md-my_data'],
    ['/dev/disk/by-id/md-name-host:my_data', 'md-my_data'],
    [`/dev/disk/by-id/md-uuid-${MD_UUID}`, 'md-my_data'],
    [`/dev/disk/by-id/md-uuid-${MD_UUID}-part2`, 'md-my_data-part2'],
    ...['/dev/md2', '/dev/md02', '/dev/md126', '/dev/disk/by-id/md-name-x'].map((source) => [
      source,
      '',
    ]),
  ])('%s is "%s"', ([source, name]) => {
    expect(find(source)).toBe(name);
  });

  test('has the number that mdadm.conf gives it, and no other', () => {
    const settings = `# ARRAY /dev/md1 name=0\nARRAY /dev/md/0 metadata=1.2\n  UUID=${MD_UUID}\nARRAY /dev/md5 name=host:0`;
    const found = ['0', '1', '5', '127'].map((number) => find(`/dev/md${number}`, settings));
    expect(found).toEqual(['md-my_data', 'md-1', 'md-0', '']);
    expect(find('/dev/md0', 'ARRAY /dev/md5 name=0')).toBe('');
  });
});

test.skipIf(lacksRoot)('files, fsck and chroot reach a guest on md (needs root)', () => {
  const arrayOf = (options, path) =>
    saved(scratch(), membersOf({ content: fs.readFileSync(path), ...options }));
  const small = (label) => filesystem('ext4', label, { [label]: `${label}\n` });
  const srv = arrayOf({ name: 'guest:srv', level: 0 }, small('srv'));
  const home = small('home');
  run('debugfs', ['-w', '-R', 'sif home links_count 5', home]);
  const fstab = `/dev/md/root / ext4\n/dev/md0 /boot ext4\n/dev/md/home /home ext4
    /dev/disk/by-id/md-uuid-${tagOf(srv[0]).replaceAll('-', '').match(/.{8}/g).join(':')} /srv ext4\n`;
  const root = {
    ...withBusybox(fstab),
    'etc/grub.d/': '',
    'etc/mdadm/mdadm.conf': 'ARRAY /dev/md0 name=guest:boot\n',
  };
  const arrays = [
    arrayOf({ name: 'guest:root', bitmap: {} }, filesystem('ext4', 'root', root)),
    arrayOf({ name: 'guest:boot' }, small('boot')),
    arrayOf({ name: 'guest:home' }, home),
    srv,
  ];
  const folder = scratch();
  const [a, b] = [0, 1].map((slot) =>
    disk(
      folder,
      `${slot}.qcow2`,
      arrays.map((paths) => paths[slot]),
    ),
  );

  const before = fingerprint(folder);
  const half = openFiles(b);
  expect([half.paths, half.stderr]).toEqual([
    ['/', '/boot', '/home'],
    expect.stringMatching(/md-srv/),
  ]);
  half.close();
  expect(tryImgmount('fsck', a, '--with', b).status).toBe(4);
  expect(fingerprint(folder)).toEqual(before);

  expect(tryImgmount('fsck', a, 'md/home', '--with', b, '--repair').status).toBe(1);
  const script = 'cat /boot/boot /home/home /srv/srv; echo new > /note';
  expect(tryImgmount('chroot', a, '--with', b, '--', 'sh', '-ec', script)).toMatchObject({
    status: 0,
    stdout: 'boot\nhome\nsrv\n',
    stderr: expect.stringMatching(/Do not run grub-install/),
  });
  const judge = 'mdadm --examine "$0"; e2fsck -fn "$1" && debugfs -R "cat note" "$2"';
  expect(imgmount('exec', b, '--', 'sh', '-c', judge, '{1}', '{md/home}', '{md-root}')).toMatch(
    /State : clean[^]*correct\s+Events : 1[2468]\n[^]*\nnew\n$/,
  );
});

test.skipIf(lacksRoot)(
  'a degraded RAID 5 takes only changes that are thrown away (needs root)',
  () => {
    const content = fs.readFileSync(filesystem('ext4', 'root', withBusybox()));
    const [, b, c] = saved(scratch(), membersOf({ content, level: 5, slots: 3 }));
    const inside = (...flags) =>
      tryImgmount('chroot', b, '--with', c, ...flags, '--', 'sh', '-ec', 'echo new > /a; cat /a');
    expect(inside()).toMatchObject({
      stdout: '',
      stderr: expect.stringMatching(/RAID 5.*--ephemeral/),
    });
    expect(inside('--ephemeral')).toMatchObject({ status: 0, stdout: 'new\n' });
  },
);
