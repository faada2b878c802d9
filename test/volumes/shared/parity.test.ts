// The kernel judges the layouts themselves, in ../md/kernel-cases.ts.
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { RAID5_LAYOUTS, RAID6_LAYOUTS } from '../../../src/volumes/shared/parity-layouts.js';
import { ParityDisk } from '../../../src/volumes/shared/parity.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { MemoryDisk } from './memory-disk.js';

const [MEMBERS, ROWS, START] = [5, 11, 3];
const doubled = (byte) => ((byte << 1) ^ (byte & 0x80 ? 0x1d : 0)) & 0xff;

function build(layout, chunkBytes = 10, change = (content) => content) {
  const size = (MEMBERS - layout.parities) * ROWS * chunkBytes;
  const content = change(new Random('parity').bytes(size));
  const disks = Array.from(
    { length: MEMBERS },
    () => new MemoryDisk(Buffer.alloc(START + ROWS * chunkBytes)),
  );
  for (let index = 0, from = 0; index < ROWS; index++) {
    const { data, p, q } = layout.row(index, MEMBERS);
    for (const member of data)
      for (let at = START + index * chunkBytes; at < START + (index + 1) * chunkBytes; at++) {
        let byte = content[from++];
        disks[member].bytes[at] = byte;
        disks[p].bytes[at] ^= byte;
        for (let times = q?.exponents[member]; times > 0; times--) byte = doubled(byte);
        if (q) disks[q.member].bytes[at] ^= byte;
      }
  }
  const without = (missing, checkParity) =>
    new ParityDisk(
      'array',
      size,
      disks.map((disk, member) => (missing.includes(member) ? undefined : { disk, offset: START })),
      { layout, chunkBytes, checkParity },
    );
  return { content, disks, size, without };
}

const failing = (message) => () => {
  throw new ImgmountError('io', message);
};

describe.for([
  [5, RAID5_LAYOUTS],
  [6, RAID6_LAYOUTS],
])('RAID %i', ([level, layouts]) => {
  test.for(Object.keys(layouts))('%s is read without any members that it can spare', (name) => {
    const { content, size, without } = build(layouts[name]);
    for (let a = -1; a < MEMBERS; a++)
      for (let b = level === 6 ? -1 : a; b <= a; b++)
        expect(readBytes(without([a, b]), 3, size - 4), `${a} ${b}`).toEqual(
          content.subarray(3, -1),
        );
  });
});

test('a chunk is rebuilt although it is larger than the scratch space', () => {
  const { content, size, without } = build(RAID6_LAYOUTS['left-symmetric'], 140_001);
  expect(readBytes(without([0, 1]), 0, size).equals(content)).toBe(true);
});

test('members that fail to read are rebuilt, until too many do', () => {
  const { content, disks, size, without } = build(RAID6_LAYOUTS['left-symmetric']);
  disks[1].read = failing('one');
  disks[3].read = failing('three');
  expect(readBytes(without([]), 0, size)).toEqual(content);
  expect(thrownBy(() => readBytes(without([0]), 0, size)).message).toBe('one');
  expect(thrownBy(() => readBytes(without([0, 1, 3]), 0, size)).message).toMatch(/too many/);
});

test('parity that is in doubt is not used, and the data beside it is', () => {
  const { content, without } = build(RAID5_LAYOUTS['left-symmetric']);
  const disk = without([1], failing('in doubt'));
  expect(readBytes(disk, 0, 10)).toEqual(content.subarray(0, 10));
  expect(thrownBy(() => readBytes(disk, 10, 1)).message).toBe('in doubt');
});

test('a hole is told only where the bytes are zeros, and nothing is written', () => {
  const { content, size, without } = build(RAID5_LAYOUTS['left-symmetric'], 10, (bytes) =>
    bytes.fill(0, 95, 300),
  );
  for (const disk of [without([]), without([2])]) {
    for (let at = 0; at < size; at++) {
      const { zeros, length } = disk.allocated(at, size - at);
      expect(length).toBeGreaterThan(0);
      if (zeros) expect(content.subarray(at, at + length)).toEqual(Buffer.alloc(length));
    }
    expect(disk.allocated(125, 300)).toEqual({ zeros: true, length: 155 });
    expect(thrownBy(() => writeBytes(disk, 0, Buffer.alloc(1))).code).toBe('read-only');
  }
  expect(without([2], failing('in doubt')).allocated(125, 300).zeros).toBe(false);
});
