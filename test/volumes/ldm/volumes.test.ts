import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { KiB, MiB } from '../../../src/units.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { expectBytes, expectProblem, expectReadOnly } from '../lvm/expectations.js';
import { MemoryDisk } from '../shared/memory-disk.js';
import { CHUNK, diskId, everyKind, Group, GROUP_NAME, treeOf } from './build.js';

const [DETACHED, DIRTY] = [1, 2];
const SIZE = 24 * CHUNK;

const one = (kind, on, more = {}, disks = ['mbr', 'gpt', 'mbr']) =>
  new Group(disks, { V: { kind, on, ...more } });
const simple = (table = 'mbr', more = {}) => one('spanned', [0], more, [table]);
const pair = () =>
  new Group(['mbr', 'gpt'], { V: { kind: 'spanned', on: [0] }, W: { kind: 'spanned', on: [0] } });

/** Returns the warnings. */
function expectContent(group, ...indexes) {
  const tree = group.open(...indexes);
  expectBytes(tree.named('V'), group.contents.V);
  return tree.warnings.join('\n');
}

/** Its start passes for a filesystem. */
const signed = () => Buffer.concat([Buffer.from('\0\0\0ReFS\0'), new Random('x').bytes(SIZE - 8)]);

/** The disks, of which one fails every read of its volumes. */
function failing(group, index) {
  const disks = group.disks.map(({ image }) => new MemoryDisk(image));
  const tree = treeOf(disks);
  disks[index].read = () => {
    throw new ImgmountError('io', 'a bad sector');
  };
  return tree;
}

describe('volumes', () => {
  test('every kind has its bytes, in any order of the disks, and looking writes nothing', () => {
    const group = everyKind();
    const disks = group.disks.map(({ image }) => new MemoryDisk(image));
    for (const tree of [treeOf(disks), treeOf(disks.toReversed())]) {
      for (const [name, content] of Object.entries(group.contents))
        expectBytes(tree.named(name), content);
      expectReadOnly(tree.named('Mirrored'), /mirror/);
      expectReadOnly(tree.named('Raid'), /RAID 5/);
      expect(tree.warnings).toEqual([]);
    }
    expect(disks.flatMap(({ calls }) => calls)).toEqual([]);
  });

  test.for([
    ['spanned', [0], 1],
    ['spanned', [2, 1, 0, 2], 1],
    ['striped', [1, 2, 0], 1],
    ['striped', [1, 0], 3],
  ])(
    'writes to a %s volume on %j change just its bytes (%i extents a column)',
    ([kind, on, split]) => {
      const group = one(kind, on, { split });
      const { disk } = group.open().named('V');
      const content = new Random('new').bytes(SIZE).fill(0, 1000, 9 * CHUNK);
      writeBytes(disk, 0, new Random('new').bytes(SIZE));
      disk.zero(1000, 9 * CHUNK - 1000, 'punch');
      for (const [index, { image }] of one(kind, on, { split, content }).disks.entries())
        expect(image.equals(group.disks[index].image)).toBe(true);
    },
  );

  test('a volume has its names, and its partitions as members', () => {
    const { name, alias, type, size, members } = one('spanned', [1, 0]).open().named('V');
    expect([name, alias, type, size]).toEqual(['ldm-V', `${GROUP_NAME}/V`, 'ldm', SIZE]);
    expect(members.map((member) => member.name)).toEqual(['disk2-part2', 'part1']);
  });

  test('two groups are kept apart', () => {
    const other = new Group(
      ['gpt'],
      { V: { kind: 'spanned', on: [0], content: signed() } },
      diskId(9),
    );
    const groups = [simple(), other];
    const tree = treeOf(groups.map(({ disks }) => new MemoryDisk(disks[0].image)));
    expectBytes(tree.named('V'), groups[0].contents.V);
    expectBytes(tree.named('V.2'), other.contents.V);
  });

  test.for(['mbr', 'gpt'])('on %s with 4096-byte sectors, records still count in 512', (table) => {
    const group = new Group([{ table, sectorBytes: 4096 }], {
      W: { kind: 'spanned', on: [0] },
      V: { kind: 'spanned', on: [0] },
    });
    const disk = new MemoryDisk(group.disks[0].image);
    if (table === 'mbr') {
      expectProblem(treeOf([disk]).named('ldm-disk'), /--sector-size 4096/);
      disk.sectorBytes = 4096;
    }
    const volume = treeOf([disk]).named('V');
    expectBytes(volume, group.contents.V);
    expect(volume.disk.sectorBytes).toBe(4096);
  });

  test('a missing disk is named, and costs only the volumes that need it', () => {
    const group = everyKind();
    const tree = group.open(1, 2, 3);
    for (const name of ['Spanned', 'Striped'])
      expectProblem(
        tree.named(name),
        `the disk Disk1 (${diskId(0)}) is missing. Give the guest's other disks with --with`,
      );
    for (const name of ['Simple', 'Mirrored', 'Raid'])
      expectBytes(tree.named(name), group.contents[name]);
    expectProblem(group.open(0).named('Simple'), /Disk2 .* is missing/);
  });

  test('a volume on a disk that is given twice is refused', () => {
    expectProblem(simple().open(0, 0).named('V'), /disk and disk2 are copies of one disk/);
  });

  test('the only copy of a volume is read, but not written, if Windows has marked it', () => {
    const group = simple().commit({ 'Disk1-01': { flags: 0x8 } });
    expectContent(group);
    expectReadOnly(group.open().named('V'), /marked its part on disk as stale/);
  });
});

describe('the partitions', () => {
  test.for(['mbr', 'gpt'])('on %s are members, whatever shows at their start', (table) => {
    const group = one('mirrored', [0, 1], { content: signed() }, [table, table]);
    const tree = group.open();
    expect(tree.named('V').signature.type).toBe('ReFS');
    for (const [index, member] of tree.named('V').members.entries()) {
      const signature = { type: 'ldm_member', label: GROUP_NAME, uuid: diskId(index) };
      expect(member.signature).toEqual({ ...signature, showsThrough: { type: 'ReFS' } });
      expectReadOnly(member, /a part of a dynamic volume/);
    }
  });

  test('one that is all of a simple volume stays writable', () => {
    const [member] = simple('mbr', { content: signed() }).open().named('V').members;
    expect([member.signature.type, member.disk.writable]).toEqual(['ldm_member', true]);
  });

  test.for(['mbr', 'gpt'])(
    'a retained one on %s is a member although it has an ordinary type',
    (table) => {
      const group = one('mirrored', [0, 1], { content: signed() }, [table, table]);
      group.disks[0].partition([
        ['basic', 0, SIZE],
        ['dynamic', SIZE, 64 * KiB],
        ['basic', SIZE + 64 * KiB, 64 * KiB],
      ]);
      signed().copy(group.disks[0].image, group.disks[0].publicOffset + SIZE + 64 * KiB);
      const parts = group.open(0).volumes.filter(({ type }) => type === 'part');
      expect(parts.slice(-3).map(({ signature, disk }) => [signature.type, disk.writable])).toEqual(
        [
          ['ldm_member', false],
          ['ldm_member', true],
          ['ReFS', true],
        ],
      );
    },
  );

  test.for([false, true])(
    'a volume that another partition overlaps is read-only (damage: %s)',
    (isDamaged) => {
      const group = pair();
      if (isDamaged) group.disks[0].sector(group.disks[0].configOffset).fill(0);
      group.disks[0].partition([
        ['dynamic', 0, 64 * KiB],
        ['basic', 64 * KiB, 64 * KiB],
      ]);
      expectContent(group);
      expectReadOnly(group.open().named('V'), /partition 2 of disk lies on some of its bytes/);
    },
  );

  test('a volume need not lie in any partition of an MBR', () => {
    const group = pair();
    group.disks[0].partition([['dynamic', 0, SIZE]]);
    const volume = group.open().named('W');
    expectBytes(volume, group.contents.W);
    expect([volume.members[0].name, volume.disk.writable]).toEqual(['disk', true]);
  });

  test('a disk that was made basic again is not looked into', () => {
    const group = simple('mbr', { content: signed() });
    group.disks[0].partition([['basic', 0, SIZE]]);
    expect(group.open().volumes.map(({ signature }) => signature?.type)).toEqual([
      undefined,
      'ReFS',
    ]);
  });
});

/** Ways in which Windows says that what lies on the first disk is not up to date. */
const STALE = {
  'an extent to recover': (group) => group.commit({ 'Disk1-01': { flags: 0x8 } }),
  'a detached extent': (group) => group.commit({ 'Disk1-01': { flags: 0x10 } }),
  'a detached disk': (group) => group.commit({ Disk1: { flags: 0x200 } }),
  "the kernel's log": (group) =>
    group.commit({}, { to: [1], log: [[DETACHED, group.record('Disk1-01').id]] }),
  'an older database': (group) => group.commit({}, { to: [1, 2], sequence: 11 }),
};

describe('a mirror', () => {
  const mirror = () => one('mirrored', [0, 1]);

  test.for(
    Object.entries({
      ...STALE,
      'a stale component': (group) => group.commit({ 'V-01': { state: 'STALE' } }),
      'a component that is being filled': (group) =>
        group.commit({ V: { state: 'SYNC' }, 'V-01': { state: 'TEMPRMSD' } }),
      'a failed component': (group) => group.commit({ 'V-01': { flags: 0x4 } }),
      'a component in the log': (group) =>
        group.commit({}, { log: [[DETACHED, group.record('V-01').id]] }),
    }),
  )('is never read from a half that is stale by %s', ([, makeStale]) => {
    const group = makeStale(mirror()).spoil('Disk1-01');
    expect(expectContent(group)).toMatch(/ldm-V is read from one half of its mirror: .*disk\b/);
    const { disk } = failing(group, 1).named('V');
    expect(thrownBy(() => readBytes(disk, 0, 512)).message).toBe('a bad sector');
  });

  test('is refused if its good half is missing', () => {
    const group = mirror().commit({ 'V-01': { state: 'STALE' } }, { to: [1, 2], sequence: 11 });
    expectProblem(group.open(0, 2).named('V'), /neither half.*stale.*Disk2 .* is missing.*--with/);
  });

  test('has both halves if its disks were away together', () => {
    const group = mirror().commit({}, { to: [2], sequence: 11 });
    expect(expectContent(group)).not.toMatch(/one half/);
  });

  test('is read only from its first half until Windows has made them equal', () => {
    const group = mirror()
      .commit({ V: { state: 'SYNC' } })
      .spoil('Disk2-01');
    expect(expectContent(group)).toMatch(/not finished making its halves equal/);
    expectProblem(group.open(1).named('V'), /Disk1 .* is missing, and Windows had not finished/);
  });

  test('turns to its other half when a read fails', () => {
    const group = mirror();
    expectBytes(failing(group, 0).named('V'), group.contents.V);
  });

  test('uses a half with an unknown flag only if it has no other', () => {
    const group = mirror().commit({ 'Disk1-01': { flags: 0x8000 } });
    expectContent(group, 0);
    expectContent(group.spoil('Disk1-01'));
  });
});

describe('RAID 5', () => {
  const raid = (more) => one('raid5', [1, 0, 2], more);

  test.for([0, 1, 2])(
    'is rebuilt without disk %i, also with several extents a column',
    (missing) => {
      const given = [0, 1, 2].filter((index) => index !== missing);
      expect(expectContent(raid({ split: 2 }), ...given)).toMatch(
        `rebuilt from its parity as it is read: the disk Disk${missing + 1} `,
      );
    },
  );

  test.for(Object.entries(STALE))('never reads a column that is stale by %s', ([, makeStale]) => {
    const group = makeStale(raid()).spoil('Disk1-01');
    expect(expectContent(group)).toMatch(/ldm-V is rebuilt from its parity/);
    expectProblem(group.open(0, 1).named('V'), /only one column.*Disk3 .* is missing.*--with/);
  });

  test('leaves out a column with an unknown flag, unless it is needed', () => {
    const group = raid().commit({ 'Disk1-01': { flags: 0x8000 } });
    expectContent(group, 0, 1);
    expectContent(group.spoil('Disk1-01'));
  });

  test.for(
    Object.entries({
      'is being made': (group) => group.commit({ V: { state: 'SYNC' } }),
      'is marked as crashed': (group) => group.commit({ V: { flags: 0x15 } }),
      'was being written': (group) => group.commit({}, { log: [[DIRTY, group.record('V').id]] }),
    }),
  )('does not use parity that %s', ([, spoilParity]) => {
    const group = raid();
    expectBytes(failing(group, 0).named('V'), group.contents.V);
    expect(expectContent(spoilParity(group))).toBe('');
    expectProblem(group.open(0, 1).named('V'), /Disk3 .* not finished writing its parity/);
    const { disk } = failing(group, 0).named('V');
    expect(thrownBy(() => readBytes(disk, 0, SIZE)).message).toMatch(/writing its parity/);
  });

  test('from Windows NT 4 is refused', () => {
    expectProblem(
      raid()
        .commit({ V: { flags: 0x10_0011 } })
        .open()
        .named('V'),
      /NT 4/,
    );
  });
});

describe('the database', () => {
  test('is the newest one, whichever disk has it', () => {
    const group = pair();
    group.commit({ V: { name: 'New' } }, { to: [1], sequence: 11 });
    for (const tree of [group.open(0, 1), group.open(1, 0)]) {
      expectBytes(tree.named('New'), group.contents.V);
      expect([tree.named('V'), tree.named('New').disk.writable]).toEqual([undefined, true]);
      expect(tree.warnings).toEqual([expect.stringMatching(/disk2? is out of date/)]);
    }
  });

  test('of an older disk makes a volume that spans it read-only', () => {
    const group = one('striped', [0, 1]).commit({}, { to: [1], sequence: 11 });
    expectContent(group);
    expectReadOnly(group.open().named('V'), /^disk is older than its other disks/);
  });

  test('shows that a disk is from before a volume was put on it', () => {
    const group = pair();
    const old = Buffer.from(group.disks[0].image);
    group.addVolume('Later', { kind: 'spanned', on: [0, 1] });
    group.commit({}, { sequence: 11 }).disks[0].image = old;
    expectProblem(group.open().named('Later'), /disk is from before its extent there was made/);
  });

  test('refuses only the volume on which two equally new copies disagree', () => {
    const group = pair().commit({ 'Disk1-02': { offset: SIZE + 512 } }, { to: [1] });
    expectProblem(group.open().named('W'), /the disks disagree/);
    expectContent(group);
  });

  test('takes a record that one copy has lost from another', () => {
    const group = pair().commit({ 'Disk1-01': { type: 0x99 } }, { to: [0] });
    expect(expectContent(group)).toMatch(/disk has lost some of its records/);
    expectProblem(group.open(0).named('V'), /0 of the 1 extents of V-01/);
    expectBytes(group.open(0).named('W'), group.contents.W);
  });

  test.for([
    [2, 'V'],
    [4, 'V'],
    [3, 'New'],
  ])('in a transaction of status %i has the volume %s, read-only', ([status, name]) => {
    const group = simple();
    group.records.push({ ...group.record('V'), name: 'New', status: 2 });
    const tree = group.commit({ V: { status: 1 } }, { status }).open();
    expect([tree.volumes.at(-1).name, tree.volumes.length, tree.warnings]).toEqual([
      `ldm-${name}`,
      3,
      [],
    ]);
    expectBytes(tree.named(name), group.contents.V);
    expectReadOnly(tree.named(name), /stopped while it was changing/);
  });

  test.for(
    Object.entries({
      'its header is damaged': (disk) => disk.sector(disk.configOffset).fill(0),
      'unknown version 4.11': (disk) => disk.image[disk.configOffset + 21]++,
      'status 6': (disk) => (disk.image[disk.configOffset + 17] = 6),
      'another group': (disk) => disk.image[disk.configOffset + 53]++,
      'sequence numbers': (disk) => disk.image[disk.configOffset + 123]++,
      'table of contents': (disk) => disk.tocOffsets.forEach((offset) => disk.image[offset + 99]++),
      'past the end': (disk) => (disk.image = disk.image.subarray(0, -MiB / 2)),
    }),
  )('is taken from another disk if one says: %s', ([cause, damage]) => {
    const group = pair();
    damage(group.disks[0]);
    expect(expectContent(group)).toMatch(new RegExp(`another disk's copy is used: .*${cause}`));
    const alone = group.open(0);
    expectProblem(alone.named('ldm-disk'), new RegExp(`${cause}.*--with`));
    expect(alone.named('part1').signature.type).toBe('ldm_member');
  });

  test.for(['mbr', 'gpt'])('is found on %s by the last sound copy of each header', (table) => {
    const group = simple(table);
    const [disk] = group.disks;
    for (const offsets of [disk.headerOffsets, disk.tocOffsets])
      for (const offset of offsets.slice(0, -1)) disk.image[offset + 0x122]++;
    expectContent(group);
    disk.image[disk.headerOffsets.at(-1) + 0x122]++;
    expectProblem(group.open().named('ldm-disk'), /private header is damaged or missing/);
  });

  test('is found on an MBR disk that has grown', () => {
    const group = simple();
    group.disks[0].image = Buffer.concat([group.disks[0].image], 4 * MiB);
    expectContent(group);
  });

  test.for([
    ['mbr', { space: 2 * MiB }, 'ldm-disk', /volumes on the database/],
    ['mbr', { minor: 13 }, 'ldm-disk', /unknown version 2.13/],
    ['mbr', { publicOffset: 512 }, 'V', /outside the space for volumes/],
    ['gpt', { publicOffset: 2 * MiB - SIZE + 96 * KiB }, 'V', /outside the space for volumes/],
  ])('is not trusted on %s with the header %j', ([table, fields, name, problem]) => {
    const group = simple(table);
    group.disks[0].writeHeaders(fields);
    expectProblem(group.open().named(name), problem);
  });

  test.for([
    [{ 'Disk1-02': { offset: MiB - SIZE + 512 } }, /outside the space for volumes on disk/],
    [{ 'Disk1-02': { size: SIZE - 512 } }, /do not add up/],
    [{ 'Disk1-02': { columnOffset: 512 } }, /do not add up/],
    [{ 'Disk1-02': { disk: 99 } }, /lacks the disk of the extent Disk1-02/],
    [{ 'W-01': { layout: 7 } }, /unknown layout 7/],
    [{ 'W-01': { layout: 1 } }, /stripes of W-01 make no sense/],
    [{ 'W-01': { layout: 1, chunk: CHUNK, columns: 2 ** 40 } }, /limit of 256 columns/],
    [{ W: { components: 2 } }, /1 of its 2 components/],
    [{ W: { components: 33 } }, /limit of 32 mirrors/],
    [{ W: { size: 2 ** 60 } }, /size makes no sense/],
  ])('with %j costs that volume only', ([changes, problem]) => {
    const group = pair().commit(changes);
    expectProblem(group.open().named('W'), problem);
    expectContent(group);
    expect(group.open().named('V').disk.writable).toBe(true);
  });

  test('opens neither of two volumes that overlap', () => {
    const tree = pair()
      .commit({ 'Disk1-02': { offset: SIZE - 512 } })
      .open();
    expectProblem(tree.named('V'), /overlap those of W/);
    expectProblem(tree.named('W'), /overlap those of V/);
  });

  test('has names that stay text', () => {
    const tree = simple()
      .commit({ V: { name: '../\x1b[2J' } })
      .open();
    expect(tree.volumes.at(-1)).toMatchObject({
      name: 'ldm-..__x1b_2J',
      alias: `${GROUP_NAME}/../\\x1b[2J`,
    });
  });
});
