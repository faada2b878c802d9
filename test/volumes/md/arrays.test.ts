import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { memoryFolder, patchFile } from '../../support/files.js';
import { run } from '../../support/run.js';
import { expectBytes, expectProblem, expectReadOnly } from '../lvm/expectations.js';
import { blankDisk, sfdisk, writeRecord } from '../tables.js';
import {
  CHUNK,
  CONTENT,
  FAULTY,
  JOURNAL,
  membersOf,
  OVERHEAD,
  placesIn,
  REGION,
  saved,
  SPARE,
} from './build.js';
import { journaledMembers } from './journals.js';
import { inMemory, openArrays } from './opened.js';

const VERSIONS = ['0.90', '1.0', '1.1', '1.2'];
const STALE = Buffer.alloc(CONTENT.length, 'stale');
const open = (options) => inMemory(membersOf(options));
const without = (slot, options) => inMemory(membersOf(options).toSpliced(slot, 1));

describe.for(VERSIONS)('metadata %s', (version) => {
  test('is built as mdadm expects it', () => {
    const [, path] = saved(memoryFolder(), membersOf({ version, bitmap: { set: [3] } }));
    expect(run('mdadm', ['--examine', path])).toMatch(
      new RegExp(`Version : ${version}[^]*raid1[^]*State : clean[^]*correct\\s+Events : 10`),
    );
  });

  test.for([
    [-1, 'linear', 3],
    [0, 'raid0', 3],
    [1, 'raid1', 2],
    [5, 'raid5', 4],
    [10, 'raid10', 4],
  ])('level %i is %s, from members in any order', ([level, type, slots]) => {
    const { array, warnings } = inMemory(membersOf({ version, level, slots, minor: 3 }).reverse());
    const name = version === '0.90' ? '3' : 'boot';
    expect(array).toMatchObject({ type, name: `md-${name}`, alias: `md/${name}` });
    expectBytes(array, CONTENT);
    expect([warnings, array.disk.writable]).toEqual([[], level <= 1]);
  });

  test.for([
    ['has missed events', { events: 8 }, {}, /disk is out of date/],
    ['has just failed', { events: 9 }, { roles: [FAULTY, 1] }, /disk is out of date/],
    ['has failed, by as many events', {}, { roles: [FAULTY, 1] }, /disk is out of date/],
    ['is a spare', { roles: [SPARE, 1], events: 99 }, { roles: [SPARE, 1] }, /slot 0 is missing/],
  ])('a member that %s is not read', ([, first, second, why]) => {
    const { array, warnings } = open({ version, each: [{ data: STALE, ...first }, second] });
    expectBytes(array, CONTENT);
    expectReadOnly(array, /degraded/);
    expect(warnings.at(-1)).toMatch(why);
  });

  test('an array in the middle of a reshape is refused', () => {
    expectProblem(open({ version, level: 5, slots: 3, features: 4 }).array, /reshape/);
  });

  test('a wrong checksum costs that member only', () => {
    const images = membersOf({ version, each: [{ data: STALE }] });
    images[0][placesIn(images[0], version).at + 200] ^= 1;
    const { array, warnings } = inMemory(images);
    expectBytes(array, CONTENT);
    expect(warnings[0]).toMatch(/RAID metadata cannot be read.*wrong checksum/);
  });
});

test('metadata 0.90 of a big-endian machine is read', () => {
  const images = membersOf({ version: '0.90' });
  for (const image of images) {
    const block = image.subarray(-OVERHEAD, 4 * KiB - OVERHEAD);
    for (const at of [156, 164])
      block
        .subarray(at, at + 8)
        .reverse()
        .swap32();
    block.swap32();
  }
  const [path] = saved(memoryFolder(), images);
  expect(run('mdadm', ['--examine', '--metadata=0.swap', path])).toMatch(/correct\s+Events : 10\n/);
  const { array } = inMemory(images);
  expectBytes(array, CONTENT);
  expectReadOnly(array, /big-endian/);
});

describe('which members count', () => {
  test('not one that is being rebuilt, even as the replacement of another', () => {
    const rebuilt = { data: STALE, features: 2 };
    expectBytes(open({ each: [rebuilt] }).array, CONTENT);
    expectProblem(without(1, { each: [rebuilt] }).array, /disk is being rebuilt/);
    const each = [{}, {}, { ...rebuilt, features: 2 | 16 }];
    const { array } = inMemory(membersOf({ roles: [0, 1, 0], each }).reverse());
    expectBytes(array, CONTENT);
  });

  test('not one that only a spare knows to have failed', () => {
    const each = [{}, { roles: [FAULTY, 1, SPARE], number: 2, events: 20 }];
    expectProblem(open({ each }).array, /disk is out of date/);
  });

  test('only the source of a resync that has not ended', () => {
    const { disk } = open({ synced: 0, each: [{ bad: [[0, 1]] }, { data: STALE }] }).array;
    expect(thrownBy(() => readBytes(disk, 0, 512)).errno).toBe('EIO');
  });

  test('a write-mostly one comes last', () => {
    const { array } = open({ synced: 0, each: [{ data: STALE, writeMostly: true }] });
    expectBytes(array, CONTENT);
  });

  test('of halves that ran apart, the newer one, and neither if that cannot be told', () => {
    const apart = (events) => [
      { roles: [0, FAULTY], data: STALE },
      { roles: [FAULTY, 1], events },
    ];
    const { array, warnings } = open({ each: apart(11) });
    expectBytes(array, CONTENT);
    expect(warnings[1]).toMatch(/disk has been used without disk2/);
    expectProblem(open({ each: apart(10) }).array, /used without each other/);
  });

  test('neither of two copies', () => {
    const images = membersOf();
    expectProblem(inMemory([...images, images[1]]).array, /disk2 and disk3 are copies/);
  });

  test('not one that was cut short', () => {
    const images = membersOf({ level: 0 });
    const { array } = inMemory([images[0], images[1].subarray(0, -512)]);
    expectProblem(array, /disk2 is smaller than md has recorded/);
  });

  test.for([-1, 0])('level %i names the member that it lacks', (level) => {
    expectProblem(without(1, { level, slots: 3 }).array, /slot 1 is missing.*--with IMAGE/);
  });

  test('RAID 10 needs one copy of each chunk', () => {
    const [a, b, , d] = membersOf({ level: 10, slots: 4 });
    expectBytes(inMemory([a, d]).array, CONTENT);
    expectProblem(inMemory([a, b]).array, /slot 2 is missing, and .* slot 3 is missing/);
  });
});

test.for([
  [{ features: 1 << 13 }, /features that are not supported/],
  [{ level: 1, each: [{ level: -4 }, { level: -4 }] }, /level -4/],
  [{ level: 10, layout: 0x40201 }, /layout 262657/],
  [{ level: 5, slots: 3, features: 512, roles: [0, 1, 2, JOURNAL] }, /journal is missing/],
  [{ level: 5, slots: 3, each: [{}, { events: 1 }, { events: 1 }] }, /disk2 is out of date/],
])('%j is refused', ([options, problem]) => {
  expectProblem(open(options).array, problem);
});

test('RAID 0 without a recorded layout opens only if both layouts are the same', () => {
  const sized = (...chunks) =>
    chunks.map((count) => ({ data: CONTENT.subarray(0, count * CHUNK) }));
  expect(open({ level: 0, slots: 3, each: sized(2, 4, 4) }).array.size).toBe(10 * CHUNK);
  expectProblem(open({ level: 0, slots: 3, each: sized(1, 4, 4) }).array, /layout-original/);
});

test('an array has the sector size that it records', () => {
  expect(open({ sectorBytes: 4096 }).array.disk.sectorBytes).toBe(4096);
});

test.for([5, 10])('level %i tells its holes, with all members and without one', (level) => {
  const content = Buffer.from(CONTENT).fill(0, 48 * KiB, 240 * KiB);
  for (const { array } of [open, without.bind(null, 0)].map((how) =>
    how({ level, slots: 4, content }),
  )) {
    expectBytes(array, content);
    expect(array.disk.allocated(48 * KiB, 300 * KiB)).toEqual({ zeros: true, length: 192 * KiB });
  }
});

describe('bad blocks', () => {
  const each = [
    { bad: [[1, 2]] },
    {
      bad: [
        [4, 1],
        [2, 1],
      ],
    },
  ];

  test.for([
    [1, 3],
    [5, 3],
    [10, 4],
  ])('of level %i are read from the other members', ([level, slots]) => {
    const { array } = open({ level, slots, each: [each[0], { bad: [[4, 1]] }] });
    expectBytes(array, CONTENT);
    expect(array.disk.writable).toBe(false);
  });

  test('give an error where every member has one, and nowhere else', () => {
    const { array } = open({ each });
    expectReadOnly(array, /bad blocks on disk$/);
    expect(thrownBy(() => readBytes(array.disk, 0, 8 * KiB)).errno).toBe('EIO');
    for (const [start, end] of [
      [0, 1024],
      [1536, 8 * KiB],
    ])
      expect(readBytes(array.disk, start, end - start)).toEqual(CONTENT.subarray(start, end));
  });
});

describe('parity that is not clean', () => {
  const dirty = { level: 5, slots: 3, synced: 0 };
  /** Whether the first member's share of each region can be rebuilt. */
  const readable = ({ array }) =>
    [0, 1, 2].map((region) => {
      const offset = 2 * region * REGION;
      try {
        return readBytes(array.disk, offset, CHUNK).equals(
          CONTENT.subarray(offset, offset + CHUNK),
        );
      } catch (error) {
        return error.errno;
      }
    });

  test('does not matter while all members are there', () => {
    expectBytes(open(dirty).array, CONTENT);
  });

  test('is used where the bitmap is clear, or the resync has been', () => {
    expect(readable(without(0, { ...dirty, bitmap: { set: [1] } }))).toEqual([true, 'EIO', true]);
    expect(readable(without(0, { ...dirty, synced: REGION }))).toEqual([true, 'EIO', 'EIO']);
  });

  test.for([undefined, { events: 9 }])('is not used with the bitmap %j', (bitmap) => {
    expectProblem(without(0, { ...dirty, bitmap }).array, /cannot be trusted.*--with IMAGE/);
  });

  test('does not stand in for a bad block', () => {
    expect(readable(open({ ...dirty, each: [{ bad: [[0, 1]] }] }))).toEqual(['EIO', true, true]);
  });
});

describe('in a stack', () => {
  const partitioned = () => {
    const [path] = saved(memoryFolder(), [CONTENT]);
    return fs.readFileSync(
      writeRecord(path, 0, [
        [0x83, 128, 512],
        [0, 0, 0],
        [0, 0, 0],
        [0, 0, 0],
      ]),
    );
  };
  const namesIn = ({ volumes }) =>
    volumes.map(({ name }) => name).filter((name) => !/^disk\d?$/.test(name));

  test.for(VERSIONS)("the table on a member in %s is the array's", (version) => {
    const tree = open({ version, name: 'guest:0', content: partitioned() });
    expect([namesIn(tree), tree.warnings]).toEqual([['md-0', 'md-0-part1'], []]);
    expectBytes(tree.named('md-0-part1'), CONTENT.subarray(64 * KiB, 320 * KiB));
  });

  test('an image that passes for a plain disk is warned of, if it is opened alone', () => {
    const { warnings } = without(1, { version: '1.0', content: partitioned() });
    expect(warnings[0]).toMatch(/disk is a RAID member.*damages the array/);
  });

  test('a table that is older than the array is ignored, with a warning', () => {
    const images = membersOf();
    partitioned().copy(images[0], 0, 0, 512);
    const tree = inMemory(images);
    expect([namesIn(tree), tree.warnings]).toEqual([
      ['md-boot'],
      [expect.stringMatching(/wipefs/)],
    ]);
  });

  test.for(['0.90', '1.0'])(
    'last partitions in %s are written only through the array',
    (version) => {
      const content = Buffer.from(CONTENT).fill(0, 0, 8 * KiB);
      content.write('SWAPSPACE2', 4 * KiB - 10);
      content.writeUInt32LE(1, KiB);
      content.writeUInt32LE(90, KiB + 4);
      const paths = membersOf({ version, content }).map((image) => {
        const path = sfdisk(blankDisk(MiB + image.length), 'label: dos\nstart=2048\n');
        patchFile(path, MiB, image);
        return path;
      });
      const { array, named, warnings } = openArrays(paths);
      expect([array.members.map(({ name }) => name), warnings]).toEqual([
        ['part1', 'disk2-part1'],
        [],
      ]);
      expectReadOnly(named('part1'), /RAID member/);
      writeBytes(array.disk, 9000, Buffer.from('new'));
      for (const { disk } of array.members) expect(readBytes(disk, 9000, 3).toString()).toBe('new');
    },
  );

  test.for(VERSIONS.flatMap((outer) => VERSIONS.map((inner) => [outer, inner])))(
    'an array in %s that is a member of one in %s is opened first',
    ([outer, inner]) => {
      const [first, second] = membersOf({ version: inner, name: 'top', minor: 1, created: 2e9 });
      const tree = inMemory([first, ...membersOf({ version: outer, content: second })]);
      const [, top, ...more] = tree.volumes.slice(3);
      expect([top.members.length, more, tree.warnings]).toEqual([2, [], []]);
      expectBytes(top, CONTENT);
    },
  );
});

describe('a journal', () => {
  test.for([0, 12])('whose tail is block %i is replayed as the array is read', (tail) => {
    const { images, content } = journaledMembers(tail);
    expectBytes(inMemory(images).array, content);
    for (const slot of [0, 1, 2]) expectBytes(inMemory(images.toSpliced(slot, 1)).array, content);
  });

  test('ends at a record whose data did not arrive', () => {
    const { images, content } = journaledMembers();
    images[3][OVERHEAD + 7 * CHUNK] ^= 1;
    CONTENT.copy(content, CHUNK, CHUNK);
    expectBytes(inMemory(images).array, content);
  });
});
