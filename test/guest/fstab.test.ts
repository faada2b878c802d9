import { describe, expect, test } from 'vitest';
import { harmlessOptions, parseCrypttab, parseFstab } from '../../src/guest/fstab.js';
import { planFor } from '../../src/guest/plan.js';
import { MiB } from '../../src/units.js';

const volume = (name, type, members, more = {}) => ({ name, type, members, ...more });
const ext4 = (more) => ({ filesystem: 'ext4', ...more });
const LUKS_UUID = '11111111-2222-3333-4444-555555555555';
const VOLUMES = [
  volume('disk', 'disk', []),
  volume('disk2', 'disk', []),
  volume('part1', 'part', ['disk'], ext4({ uuid: 'root' })),
  volume(
    'part2',
    'part',
    ['disk'],
    ext4({ uuid: 'ab-cd', label: 'my dätä', partuuid: 'ef-02', partlabel: 'a/b' }),
  ),
  volume('part3', 'part', ['disk'], { filesystem: 'crypto_LUKS', uuid: LUKS_UUID }),
  volume('disk2-part1', 'part', ['disk2'], ext4({ uuid: 'ab-cd', label: 'twin' })),
  volume('disk2-part2', 'part', ['disk2'], ext4({ label: 'twin' })),
  volume('part3-unlocked', 'crypt', ['part3'], ext4()),
  volume('my--vg-a', 'lvm', ['disk2'], ext4({ alias: 'my-vg/a', 'dm-uuid': 'LVM-xyz' })),
];
const FILESYSTEMS = VOLUMES.filter(({ filesystem }) => filesystem === 'ext4').map((one) => ({
  name: one.name,
  type: 'ext4',
  volumes: [one],
}));

/** What a root on part1 would mount: `TARGET VOLUME`, or why not. */
function planOf(text) {
  const root = {
    filesystem: FILESYSTEMS[0],
    fstab: parseFstab(Buffer.from(text)),
    crypttab: parseCrypttab(Buffer.from('vault /dev/sda3 none\nself /dev/mapper/self\n')),
  };
  return planFor({ volumes: VOLUMES }, FILESYSTEMS, root).map(
    (step) => `${step.target} ${step.place?.filesystem.name ?? step.source ?? step.why}`,
  );
}

describe('a device', () => {
  test.each([
    ...[
      'UUID=ab-cd',
      'UUID="AB-CD"',
      "UUID='ab-cd'",
      '"UUID=ab-cd"',
      'LABEL=my\\040dätä',
      'LABEL="my dätä"',
      'LABEL=my\\040d\\303\\244tä',
      'PARTUUID=EF-02',
      'PARTLABEL=a/b',
    ].map((source) => [source, 'part2']),
    ...['by-uuid/ab-cd', 'by-label/my\\x20dätä', 'by-partuuid/ef-02', 'by-partlabel/a\\x2fb'].map(
      (link) => [`/dev/disk/${link}`, 'part2'],
    ),
    ...['sda2', 'vda2', 'xvda2', 'hda2', 'nvme0n1p2', 'mmcblk0p2', '/sda2'].map((name) => [
      `/dev/${name}`,
      'part2',
    ]),
    ...['sdb1', 'nvme1n1p1'].map((name) => [`/dev/${name}`, 'disk2-part1']),
    ...[
      'mapper/my--vg-a',
      'my-vg/a',
      'disk/by-id/dm-name-my--vg-a',
      'disk/by-id/dm-uuid-LVM-xyz',
    ].map((name) => [`/dev/${name}`, 'my--vg-a']),
    ...[
      'mapper/vault',
      `mapper/luks-${LUKS_UUID}`,
      `disk/by-id/dm-uuid-CRYPT-LUKS2-${LUKS_UUID.replaceAll('-', '')}-x`,
    ].map((name) => [`/dev/${name}`, 'part3-unlocked']),
  ])('%s is %s', (source, name) => {
    expect(planOf(`${source} /srv ext4 defaults 0 2`)).toEqual([`/srv ${name}`]);
  });

  test.each([
    ['LABEL=MY\\040DÄTÄ /srv ext4', /has no/],
    ['LABEL=twin /srv ext4', /could be disk2-part1 or disk2-part2/],
    ['/dev/sdc1 /srv ext4', /has no/],
    ['/dev/sda2 /srv xfs', /that is ext4, not xfs/],
    ['/dev/sda3 /srv auto', /part3, which holds no filesystem/],
    ['/dev/mapper/self /srv ext4', /has no/],
    ['/dev/mapper/part2 /srv ext4', /has no/],
    ['/dev/disk/by-id/ata-X-part2 /srv ext4', /has no/],
    ['/dev/sdb1 / ext4\n/dev/sda2 /srv ext4', /has no/],
  ])('is not guessed for %j', (text, why) => {
    expect(planOf(text)).toEqual([expect.stringMatching(why)]);
  });

  test.each(['/dev/sdb', '/dev/disk/by-id/ata-X-part', '/dev/disk/by-path/pci-0:1-part'])(
    "is on the root's disk if both are named %s",
    (stem) => {
      expect(planOf(`${stem}1 / ext4\n${stem}2 /srv ext4`)).toEqual(['/srv part2']);
    },
  );
});

test('each entry comes after those that it needs, and some never do', () => {
  const text = `
    /data/home /home none bind
    /dev/sda2 /home/a\\040b/ ext4
    /dev/sdb1 /data ext4 defaults
    /dev/sdb2 /data ext4 defaults
    /dev/sdb2 /later ext4 noauto
    /dev/sdb2 /iscsi ext4 _netdev
    /dev/sdb2 none swap sw
    //server/share /share cifs
    tmpfs /tmp tmpfs
    # /dev/sdb2 /old ext4`;
  expect(planOf(text)).toEqual(['/data disk2-part1', '/home /data/home', '/home/a b part2']);
});

test.each([
  ['Windows line endings', (text) => text.replaceAll('\n', '\r\n')],
  ['a byte order mark', (text) => `\ufeff${text}`],
  ['tabs', (text) => text.replaceAll(' ', '\t \t')],
  ['no last line ending', (text) => text.trimEnd()],
])('it reads the same with %s', (_title, change) => {
  expect(planOf(change('/dev/sda2 /srv ext4\n/dev/sdb1 /home\n'))).toEqual([
    '/srv part2',
    '/home disk2-part1',
  ]);
});

test('its size and its entries are limited, and that is said', () => {
  expect(parseFstab(Buffer.alloc(MiB + 1, '\n')).flaws).toEqual([expect.stringContaining('1 MiB')]);
  const { entries, flaws } = parseFstab(Buffer.from('a /b c\n'.repeat(1001)));
  expect([entries.length, flaws]).toEqual([1000, [expect.stringContaining('first 1000')]]);
});

test('only harmless options are passed on', () => {
  const options =
    'umask=0077,suid,uid=0;x,device=/dev/sda,compress=zstd:3,iocharset=../x,logdev=/dev/sda,context="a,uid=1,b"';
  const [entry] = parseFstab(Buffer.from(`a /b c ${options}`)).entries;
  expect(
    ['vfat', 'btrfs', 'xfs', 'ext4'].map((type) => harmlessOptions(entry, type, true)),
  ).toEqual([['umask=0077'], ['compress=zstd:3'], [], []]);
});
