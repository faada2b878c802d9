import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, TiB } from '../../../src/units.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { keychainOf } from '../../support/volumes.js';
import { MemoryDisk } from '../shared/memory-disk.js';
import { bitLockerVolume, dataKeyOf, KEY_FILE, MOVED_BYTES } from './build.js';
import { encryptSector, METHODS } from './ciphers.js';
import { unlock } from './open.js';

const KINDS = Object.keys(METHODS).flatMap((method) =>
  [512, 4096].map((sectorBytes) => ({ method, sectorBytes })),
);

describe.each(KINDS)('$method in sectors of $sectorBytes bytes', (kind) => {
  test('reads and writes at any offset, and leaves what the builder would make', () => {
    const volume = bitLockerVolume(kind);
    const { disk, warnings } = unlock(volume);
    expect([disk.sectorBytes, disk.size, warnings]).toEqual([kind.sectorBytes, 512 * KiB, []]);
    const random = new Random(kind.method);
    const { content, reserved } = volume;
    const edges = [
      0,
      MOVED_BYTES,
      ...reserved.flatMap((one) => [one.offset, one.offset + one.length]),
    ];
    for (let round = 0; round < 60; round++) {
      const offset = Math.max(random.pick(edges) - random.below(5000), 0);
      const length = random.below(random.pick([600, 9000, 90_000]));
      const range = content.subarray(offset, offset + length);
      expect(readBytes(disk, offset, length).equals(range)).toBe(true);
      if (random.chance(0.2)) disk.zero(offset, range.fill(0).length, 'keep');
      else {
        random.bytes(length).copy(range);
        for (const one of reserved) content.fill(0, one.offset, one.offset + one.length);
        writeBytes(disk, offset, range);
      }
    }
    expect(volume.bytes.equals(bitLockerVolume({ ...kind, content }).bytes)).toBe(true);
  });

  test('numbers the sectors of a large volume with all their bits', () => {
    const [size, far] = [32 * TiB, 17 * TiB + 4096];
    const member = new MemoryDisk(bitLockerVolume({ ...kind, encryptedBytes: size }).bytes);
    const [stored, nearRange] = [Buffer.alloc(kind.sectorBytes), member.range.bind(member)];
    member.size = size;
    member.range = (offset, length) => (offset === far ? stored : nearRange(offset, length));
    const { disk } = findVolumes([member], { keys: keychainOf(KEY_FILE) }).volumes[1];
    const sector = new Random('far').bytes(kind.sectorBytes);
    writeBytes(disk, far, sector);
    expect(stored).toEqual(encryptSector(kind.method, dataKeyOf(kind.method), sector, far));
    expect(readBytes(disk, far, sector.length)).toEqual(sector);
  });
});

test("a write that touches BitLocker's own ranges fails, and changes nothing", () => {
  const volume = bitLockerVolume();
  const { disk, member } = unlock(volume);
  expect(volume.reserved).toHaveLength(4);
  for (const { offset, length } of volume.reserved) {
    for (const start of [offset - 999, offset + length - 1])
      expect(thrownBy(() => writeBytes(disk, start, Buffer.alloc(1000, 1)))).toMatchObject({
        errno: 'EROFS',
        message: expect.stringContaining('disk-unlocked.raw: BitLocker keeps its own data at'),
      });
  }
  expect(member.calls).toEqual([]);
});

test('zeroing all of it leaves a volume that still opens', () => {
  const volume = bitLockerVolume({ toGo: true });
  unlock(volume).disk.zero(0, 512 * KiB, 'keep');
  const content = Buffer.alloc(512 * KiB);
  expect(volume.bytes.equals(bitLockerVolume({ toGo: true, content }).bytes)).toBe(true);
});

test('a discard is refused everywhere', () => {
  const { disk, member } = unlock(bitLockerVolume());
  for (const offset of [0, 16 * KiB, 64 * KiB])
    expect(thrownBy(() => disk.zero(offset, 4096, 'punch')).errno).toBe('ENOTSUP');
  expect(member.calls).toEqual([]);
});

test('no read goes around the cipher, and a hole beneath is no hole', () => {
  const volume = bitLockerVolume();
  volume.bytes.fill(0, 16 * KiB, 32 * KiB);
  const { disk } = unlock(volume);
  for (const offset of [0, 16 * KiB, 64 * KiB]) expect(disk.locate(offset, 512)).toBeUndefined();
  expect(disk.allocated(16 * KiB, 512).zeros).toBe(false);
  expect(disk.allocated(64 * KiB, 100 * KiB)).toEqual({ zeros: true, length: 72 * KiB });
});

test('holding, settling and flushing reach the member, and so does its being read-only', () => {
  const { disk, member } = unlock(bitLockerVolume());
  disk.write(Buffer.alloc(512, 1), 0, 512, 0, true);
  expect(disk.holding).toBe(true);
  disk.settle();
  disk.flush();
  member.writable = false;
  expect(thrownBy(() => writeBytes(disk, 0, Buffer.of(1))).code).toBe('read-only');
  expect(member.calls).toEqual(['write', 'settle', 'flush']);
});
