import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { LinearDisk } from '../../../src/volumes/shared/linear.js';
import { MirroredDisk } from '../../../src/volumes/shared/mirrored.js';
import { ReadOnlyDisk } from '../../../src/volumes/shared/read-only.js';
import { StripedDisk } from '../../../src/volumes/shared/striped.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { EFFORT, Random } from '../../support/random.js';
import { MemoryDisk } from './memory-disk.js';

const SIZE = 600;
const members = () => [0, 1].map(() => new MemoryDisk(Buffer.alloc(1000)));
const failing = (message) => () => {
  throw new ImgmountError('io', message);
};

/** `homes` says where a byte belongs, as a list of member and offset. */
const LAYOUTS = {
  linear: {
    make: ([a, b]) =>
      new LinearDisk('lv', [
        { disk: b, offset: 700, length: 100 },
        { disk: a, offset: 3, length: 499 },
        { disk: b, offset: 0, length: 1 },
      ]),
    homes: (at) => [at < 100 ? [1, 700 + at] : at < 599 ? [0, at - 97] : [1, 0]],
  },
  striped: {
    make: ([a, b]) =>
      new StripedDisk(
        'lv',
        SIZE,
        [
          { disk: a, offset: 7 },
          { disk: b, offset: 0 },
          { disk: a, offset: 500 },
        ],
        20,
      ),
    homes(at) {
      const chunk = Math.floor(at / 20);
      const into = Math.floor(chunk / 3) * 20 + (at % 20);
      return [[chunk % 3 === 1 ? 1 : 0, [7, 0, 500][chunk % 3] + into]];
    },
  },
  mirrored: {
    make: ([a, b]) =>
      new MirroredDisk('lv', SIZE, [
        { disk: a, offset: 7 },
        { disk: b, offset: 90 },
      ]),
    homes: (at) => [7, 90].map((offset, member) => [member, offset + at]),
  },
};

describe.for(Object.keys(LAYOUTS))('a %s disk', (name) => {
  const { make, homes } = LAYOUTS[name];

  test('keeps each byte in its place, through random requests', () => {
    const random = new Random(name);
    const disks = members();
    const disk = make(disks);
    const model = Buffer.alloc(SIZE);
    for (let round = 0; round < 300 * EFFORT; round++) {
      const range = () => {
        const offset = random.chance(0.3) ? 60 * random.below(10) : random.below(SIZE);
        return [offset, 1 + random.below(Math.min(SIZE - offset, random.pick([30, SIZE])))];
      };
      const [at, count] = range();
      const bytes = random.chance(0.5) ? random.bytes(count + 2) : undefined;
      if (bytes) disk.write(bytes, 2, count, at);
      else disk.zero(at, count, 'punch');
      model.fill(bytes?.subarray(2) ?? 0, at, at + count);

      const [offset, length] = range();
      const wanted = model.subarray(offset, offset + length);
      const buffer = Buffer.alloc(length + 2, 1);
      disk.read(buffer, 1, length, offset);
      expect(buffer.equals(Buffer.from([1, ...wanted, 1]))).toBe(true);
      const known = disk.allocated(offset, length);
      expect(known.length >= 1 && known.length <= length).toBe(true);
      expect(wanted.subarray(0, known.length).every((byte) => !byte === known.zeros)).toBe(true);
      const place = disk.locate(offset, length);
      if (place) expect(place.file.range(place.hostOffset, length).equals(wanted)).toBe(true);
    }
    const expected = members();
    for (const [at, byte] of model.entries())
      for (const [member, offset] of homes(at)) expected[member].bytes[offset] = byte;
    expect(disks.map(({ bytes }) => bytes)).toEqual(expected.map(({ bytes }) => bytes));
  });

  test('refuses a range outside it, and takes an empty one at its end', () => {
    const disk = make(members());
    const buffer = Buffer.alloc(2);
    for (const offset of [-1, SIZE - 1, 0.5]) {
      const calls = [
        () => disk.read(buffer, 0, 2, offset),
        () => disk.write(buffer, 0, 2, offset),
        () => disk.zero(offset, 2, 'keep'),
        () => disk.allocated(offset, 2),
        () => disk.locate(offset, 2),
      ];
      for (const call of calls) expect(thrownBy(call).code).toBe('out-of-range');
    }
    expect(readBytes(disk, SIZE, 0)).toHaveLength(0);
  });

  test('holds, settles and flushes each member once, and closes none', () => {
    const disks = members();
    const disk = make(disks);
    disk.write(Buffer.alloc(SIZE), 0, SIZE, 0, true);
    expect([disk, ...disks].map(({ holding }) => holding)).toEqual([true, true, true]);
    for (const member of disks) member.calls = [];
    disk.settle();
    disk.flush();
    disk.close();
    expect(disk.holding).toBe(false);
    for (const { calls } of disks) expect(calls).toEqual(['settle', 'flush']);
  });

  test.for([0, 1])('flushes the other member although member %i fails', (index) => {
    const disks = members();
    disks[index].flush = failing('no flush');
    expect(thrownBy(() => make(disks).flush()).message).toBe('no flush');
    expect(disks[1 - index].calls).toEqual(['flush']);
  });

  test('changes no member if one is read-only', () => {
    const disks = members();
    disks[1].writable = false;
    const disk = make(disks);
    expect(disk.writable).toBe(false);
    expect(thrownBy(() => writeBytes(disk, 0, Buffer.alloc(SIZE))).code).toBe('read-only');
    expect(thrownBy(() => disk.zero(0, SIZE, 'punch')).code).toBe('read-only');
    expect(disks[0].calls).toEqual([]);
  });

  test('has the largest sector size of its members', () => {
    const disks = members();
    expect(make(disks).sectorBytes).toBe(512);
    disks[1].sectorBytes = 4096;
    expect(make(disks).sectorBytes).toBe(4096);
  });
});

test('stripes are discarded, and their holes told, in few calls', () => {
  const disks = members();
  const disk = LAYOUTS.striped.make(disks);
  disk.zero(5, 590, 'punch');
  expect(disks.map(({ calls }) => calls)).toEqual([['punch', 'punch'], ['punch']]);
  expect(disk.allocated(0, SIZE)).toEqual({ zeros: true, length: SIZE });
});

test('a mirror turns to its next leg when a read fails', () => {
  const disks = members();
  const disk = LAYOUTS.mirrored.make(disks);
  writeBytes(disk, 4, Buffer.from('both'));
  disks[0].read = disks[0].allocated = failing('first');
  expect(readBytes(disk, 4, 4).toString()).toBe('both');
  expect(disk.allocated(0, 8)).toEqual({ zeros: false, length: 8 });
  expect(disk.locate(4, 4)).toBeUndefined();
  disks[1].read = failing('second');
  expect(thrownBy(() => readBytes(disk, 4, 4)).message).toBe('first');
});

test('a read-only disk gives its reason, and still lets reads go around it', () => {
  const [member] = members();
  const disk = new ReadOnlyDisk(member, 'lv', 'it is thin');
  expect(thrownBy(() => writeBytes(disk, 0, Buffer.from('x')))).toMatchObject({
    errno: 'EROFS',
    message: 'lv: it is read-only, as it is thin.',
  });
  expect(disk.locate(3, 1).hostOffset).toBe(3);
  disk.close();
  expect(member.calls).toEqual([]);
});
