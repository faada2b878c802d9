import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { ownPartitions } from '../../../src/volumes/contents.js';
import { VOLUME_KINDS } from '../../../src/volumes/list.js';
import { misleading } from '../../../src/volumes/signatures/guard.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { peek } from '../../support/files.js';
import { openVolumes } from '../../support/volumes.js';
import { blankDisk, blkid, contentsAt, ext4At, sfdisk, writeMdSuperblock } from '../tables.js';
import { put, writeLvmLabel } from './crafted.js';

const SIZE = 8 * MiB;
const intel = (path) => put(path, SIZE - KiB, { 0: 'Intel Raid ISM Cfg Sig. 1.1.00' });
const AT_THE_END = [
  ['md 0.90', (path) => writeMdSuperblock(path, '0.90')],
  ['md 1.0', (path) => writeMdSuperblock(path, '1.0')],
  ['Intel', intel],
];
/** These superblocks are too bare for an array to be opened. ../md/ has those that are not. */
const besideDamage = (warnings) => warnings.filter((line) => !line.includes('RAID metadata'));
const partitioned = (label = 'dos') =>
  sfdisk(blankDisk(SIZE), `label: ${label}\nstart=1MiB,size=4MiB\n`);

function expectReadOnly({ disk, readOnlyReason }) {
  expect(readOnlyReason).toContain('RAID member');
  expect(disk.writable).toBe(false);
  const changes = [() => writeBytes(disk, 0, Buffer.from('x')), () => disk.zero(0, 512, 'punch')];
  for (const change of changes)
    expect(thrownBy(change)).toMatchObject({
      errno: 'EROFS',
      message: expect.stringContaining('RAID member'),
    });
}

/** The volumes that a kind after the guard, such as LVM, gets to see. */
function offeredIn(path) {
  const offered = [];
  const last = { name: 'spy', recognise: ({ name }) => void offered.push(name) };
  const kinds = [...VOLUME_KINDS.slice(0, VOLUME_KINDS.indexOf(misleading) + 1), last];
  withImage(path, {}, (disk) => findVolumes([disk], { kinds }));
  return offered;
}

test.each(['0.90', '1.0', '1.1', '1.2'])('md %s is named as blkid names it', (version) => {
  const path = writeMdSuperblock(blankDisk(SIZE + 2560), version);
  expect(blkid(path).type).toBe('linux_raid_member');
  expect(contentsAt(path).filesystem).toEqual(blkid(path));
});

describe.each(AT_THE_END)('a member of %s RAID', (_name, mark) => {
  test('does not pass for the filesystem at its start', () => {
    const path = blankDisk(SIZE);
    ext4At(path, 0, 4 * MiB);
    const { filesystem, warnings } = contentsAt(mark(path));
    expect(filesystem).toEqual({
      ...blkid(path),
      showsThrough: expect.objectContaining({ type: 'ext4' }),
    });
    expect(filesystem.type).toMatch(/_raid_member$/);
    expect(besideDamage(warnings)).toEqual([
      expect.stringMatching(/RAID member.*ext4.*damages the array/),
    ]);
  });

  test.each(['dos', 'gpt'])('shows the partitions of its %s table, read-only', (label) => {
    const path = partitioned(label);
    ext4At(path, MiB, 4 * MiB);
    const tree = openVolumes(mark(path));
    expect(ownPartitions(tree)).toMatchObject([{ name: 'part1', signature: { type: 'ext4' } }]);
    expectReadOnly(tree.named('part1'));
    expect(readBytes(tree.named('part1').disk, 0, 4 * KiB)).toEqual(peek(path, MiB, 4 * KiB));
    expect(besideDamage(tree.warnings)).toEqual([expect.stringMatching(/RAID member.*read-only/)]);
  });

  test('is kept from later kinds, and so are its partitions', () => {
    const [whole, parted] = [writeLvmLabel(blankDisk(SIZE)), writeLvmLabel(partitioned(), MiB)];
    expect([offeredIn(whole), offeredIn(parted)]).toEqual([['disk'], ['part1']]);
    expect([offeredIn(mark(whole)), offeredIn(mark(parted))]).toEqual([[], []]);
  });
});

test.each(['0.90', '1.0'])(
  'a last partition in md %s is the member, and its disk is not',
  (version) => {
    const path = sfdisk(blankDisk(SIZE), 'label: dos\nstart=1MiB,size=1MiB\nstart=2MiB\n');
    ext4At(path, 2 * MiB, 4 * MiB);
    const { named, warnings } = openVolumes(writeMdSuperblock(path, version, 2 * MiB, 6 * MiB));
    expect([blkid(path).type, named('disk').signature]).toEqual([undefined, undefined]);
    expect(named('part1').disk.writable).toBe(true);
    expect(named('part2').signature.type).toBe('linux_raid_member');
    expectReadOnly(named('part2'));
    expect(besideDamage(warnings)).toEqual([expect.stringMatching(/^part2: it is a RAID member/)]);
  },
);

test('the first member of a stripe is one, although a partition reaches over its metadata', () => {
  const path = partitioned();
  put(path, 446 + 12, { 0: '\0\x70\0\0' });
  expectReadOnly(openVolumes(writeMdSuperblock(path, '0.90')).named('part1'));
});

test('a partition in md 1.2 stays writable, as nothing takes it for a filesystem', () => {
  const { named, warnings } = openVolumes(writeMdSuperblock(partitioned(), '1.2', MiB, 4 * MiB));
  expect(named('part1')).toMatchObject({
    signature: { type: 'linux_raid_member' },
    disk: { writable: true },
  });
  expect(besideDamage(warnings)).toEqual([]);
});
