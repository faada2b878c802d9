import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB } from '../../../src/units.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import {
  bitLockerVolume,
  BLOCK_BYTES,
  CHUNK_BYTES,
  le,
  logEntryOf,
  mendBlock,
  mixedMap,
  withCrc,
} from './build.js';
import { unlock } from './open.js';

const contentOf = ({ disk }) => readBytes(disk, 0, disk.size);

function expectReadOnly(volume, reason, size = volume.content.length) {
  const opened = unlock(volume);
  expect([opened.problem, opened.readOnlyReason]).toEqual([
    undefined,
    expect.stringMatching(reason),
  ]);
  expect(contentOf(opened).equals(volume.content.subarray(0, size))).toBe(true);
  expect(opened.disk.writable).toBe(false);
  expect(thrownBy(() => writeBytes(opened.disk, 0, Buffer.of(1))).message).toMatch(reason);
  return opened;
}

/** Changes the three blocks alike. */
function edited(at, bytes, options) {
  const volume = bitLockerVolume();
  for (const offset of volume.blockOffsets) {
    volume.bytes.set(bytes, offset + at);
    mendBlock(volume.bytes, offset, options);
  }
  return volume;
}

function patched(volume, at, bytes) {
  volume.bytes.set(bytes, at);
  return volume;
}

describe('the copies of the metadata', () => {
  test.each([false, true])('any one of them is enough (To Go: %s)', (toGo) => {
    for (const kept of [0, 1, 2]) {
      const volume = bitLockerVolume({ toGo });
      const [wiped, flipped] = volume.blockOffsets.toSpliced(kept, 1);
      volume.bytes.fill(0, wiped, wiped + BLOCK_BYTES)[flipped + 200] ^= 1;
      const opened = unlock(volume);
      expect(contentOf(opened).equals(volume.content)).toBe(true);
      expect(opened.warnings).toEqual(
        [1, 2, 3]
          .toSpliced(kept, 1)
          .map(
            (copy) => `disk: copy ${copy} of the BitLocker metadata is damaged, so another is used`,
          ),
      );
    }
  });

  test.each([false, true])('without any, it is still BitLocker (To Go: %s)', (toGo) => {
    const volume = bitLockerVolume({ toGo });
    volume.bytes.fill(0, 64 * KiB);
    expect(unlock(volume).problem).toContain('none of its three copies is sound');
  });

  test('one that lies in a place which it does not name is not used', () => {
    const volume = bitLockerVolume();
    const other = bitLockerVolume({ movedOffset: 16 * KiB });
    other.bytes.copy(volume.bytes, 400 * KiB, 64 * KiB, 65 * KiB);
    const { disk, warnings } = unlock(patched(volume, 176, le(8, 400 * KiB)));
    expect(readBytes(disk, 0, 512)).toEqual(volume.content.subarray(0, 512));
    expect(warnings).toEqual([expect.stringContaining('copy 1')]);
  });

  test('they may differ in their protectors, but not in what is encrypted', () => {
    const withLastOf = (options) =>
      patched(
        bitLockerVolume(),
        320 * KiB,
        bitLockerVolume(options).bytes.subarray(320 * KiB, 322 * KiB),
      );
    expect(unlock(withLastOf({ protectors: ['tpm', 'startup'] })).disk.writable).toBe(true);
    expect(unlock(withLastOf({ states: [3, 1] })).problem).toContain(
      'disagree on what is encrypted',
    );
  });
});

test.each([
  ['Windows Vista', () => patched(patched(bitLockerVolume(), 1, [0x52]), 160, [0])],
  ['an unknown kind of BitLocker', () => patched(bitLockerVolume(), 160, [0])],
  ['has version 3', () => edited(10, [3])],
  ['method 0x8006', () => edited(100, [6])],
  ['no sound key for the data', () => edited(100, [5])],
  ['does not match its encrypted hash', () => edited(120, [1], { seal: false })],
  ['two places for the boot sector', () => edited(56, le(8, 16 * KiB))],
  ['does not say where the boot sector', () => edited(28, [0])],
  ['does not fit the 4096-byte sectors', () => patched(bitLockerVolume(), 11, le(2, 4096))],
  ['sectors of 1024 bytes', () => bitLockerVolume({ sectorBytes: 1024 })],
  ['keeps the boot sector where it lies itself', () => bitLockerVolume({ movedOffset: 188 * KiB })],
  ['claims 8192 bytes at offset 4096', () => bitLockerVolume({ movedOffset: 4 * KiB })],
  ['claims 8192 bytes at offset 16385', () => bitLockerVolume({ movedOffset: 16 * KiB + 1 })],
  ['claims 65536 bytes at offset 327680', () => bitLockerVolume({ encryptedBytes: 330 * KiB })],
  ['500001 bytes are encrypted', () => bitLockerVolume({ encryptedBytes: 500_001 })],
  ['no sound protector', () => bitLockerVolume({ protectors: [] })],
  [
    'ends before its BitLocker metadata',
    () => ({ bytes: bitLockerVolume().bytes.subarray(0, 9000) }),
  ],
  [
    'ends before the boot sector',
    () => ({ bytes: bitLockerVolume().bytes.subarray(0, 130 * KiB) }),
  ],
])('refused: %s', (reason, make) => {
  expect(unlock(make())).toMatchObject({
    disk: undefined,
    problem: expect.stringContaining(reason),
  });
});

test.each([512, 4096])('a boot sector need not state its %i-byte sectors', (sectorBytes) => {
  const volume = patched(bitLockerVolume({ sectorBytes }), 11, [0, 0]);
  expect(contentOf(unlock(volume)).equals(volume.content)).toBe(true);
});

test('a volume that is cut off can be read as far as it goes', () => {
  const volume = bitLockerVolume();
  const bytes = volume.bytes.subarray(0, 200 * KiB + 100);
  const { warnings } = expectReadOnly({ ...volume, bytes }, /cut off.*512 KiB/, 200 * KiB);
  expect(warnings).toEqual([]);
});

test('what a partition has gained since it was encrypted is left out', () => {
  const { bytes, content } = bitLockerVolume();
  const opened = unlock({ bytes: Buffer.concat([bytes], 600 * KiB) });
  expect(contentOf(opened).equals(content)).toBe(true);
  expect(opened.warnings).toEqual([expect.stringContaining('its last 88 KiB lie outside')]);
});

describe('an unfinished conversion', () => {
  test.each([
    ['paused before the moved sectors', [3, 4], 40 * KiB + 512, 'encrypting'],
    ['paused within them', [3, 4], 132 * KiB, 'encrypting'],
    ['paused after them', [3, 1], 300 * KiB, 'decrypting'],
    ['not begun', [1, 4], 0, 'encrypting'],
    ['not begun, the other way', [4, 1], 512 * KiB, 'decrypting'],
    ['done but for the metadata', [1, 1], 0, 'decrypting'],
  ])('is read-only if it is %s', (_title, states, encryptedBytes, what) => {
    expectReadOnly(bitLockerVolume({ states, encryptedBytes }), `not finished ${what}`);
  });

  test.each([
    [{ states: [2, 4] }, 'in the middle of encrypting'],
    [{ states: [5, 1] }, 'in the middle of decrypting'],
    [{ states: [3, 4], logBytes: 4096 }, 'in the middle of encrypting'],
    [{ states: [3, 4], encryptedBytes: 0 }, 'unknown state (3, then 4)'],
    [{ states: [1, 4] }, 'unknown state (1, then 4)'],
    [{ states: [6, 4] }, 'unknown state (6, then 4)'],
  ])('is refused with %j', (options, reason) => {
    expect(unlock(bitLockerVolume(options)).problem).toContain(reason);
  });
});

describe('encrypt-on-write', () => {
  const mixed = (changes, options) => bitLockerVolume({ map: mixedMap(changes), ...options });
  const [MAPS, HEADERS] = [mixedMap().offsets, mixedMap().headers];

  /** The offsets, in KiB, of the 4 KiB that cannot be read. All others must be right. */
  function unreadableIn(volume) {
    const { disk, warnings } = unlock(volume);
    const failed = [];
    for (let at = 0; at < disk.size; at += 4 * KiB) {
      const found = Buffer.alloc(4 * KiB);
      try {
        disk.read(found, 0, found.length, at);
      } catch (error) {
        expect(error).toMatchObject({ errno: 'EIO', message: expect.stringContaining('whether') });
        expect([disk.allocated(at, 512).zeros, disk.locate(at, 512)]).toEqual([false, undefined]);
        failed.push(at / KiB);
        continue;
      }
      expect(found.equals(volume.content.subarray(at, at + found.length))).toBe(true);
    }
    expect(warnings).toEqual([expect.stringContaining('KiB cannot be read')]);
    return [failed[0], failed.at(-1) + 4];
  }

  test('each chunk is read as the newer bitmap says, and none is written', () => {
    expect(expectReadOnly(mixed(), 'encrypt-on-write').warnings).toEqual([]);
    expectReadOnly(mixed([{}, { chunks: '0' }], { method: 'elephant-128' }), 'encrypt-on-write');
  });

  test('the chunk that Windows was converting gives errors', () => {
    const start = 136 + CHUNK_BYTES / KiB;
    expect(unreadableIn(mixed([{}, {}, { busy: 1 }]))).toEqual([start, start + CHUNK_BYTES / KiB]);
  });

  test.each([
    ['its older bitmap is damaged', 512 + 36, [0x12]],
    ['its newer bitmap is damaged', 1024 + 36, [0x12]],
    ['its log is damaged', 4 * KiB + 512 + 4, [9]],
    ['its log names no chunk of it', 4 * KiB + 512, logEntryOf(8, 9 * KiB)],
  ])('a whole region gives errors if %s', (_title, at, bytes) => {
    const volume = patched(mixed(), HEADERS[0] + at, bytes);
    // The rest of it is the first block of the metadata.
    expect(unreadableIn(volume)).toEqual([8, 64]);
  });

  test('what no region covers gives errors', () => {
    const { disk } = unlock(mixed([{ length: 32 * KiB, chunks: '10' }]));
    expect(thrownBy(() => readBytes(disk, 40 * KiB - 1, 2)).message).toContain(
      `whether the bytes at offset ${40 * KiB} are encrypted`,
    );
  });

  test.each([0, 1])('map %i may be lost', (index) => {
    const volume = patched(mixed(), MAPS[index] + 60, [0xff]);
    expect(expectReadOnly(volume, 'encrypt-on-write').warnings).toEqual([
      expect.stringContaining('so the other is used'),
    ]);
  });

  function withHuge(volume) {
    withCrc(
      patched(volume, HEADERS[0] + 12, le(4, 2 ** 25))
        .bytes.subarray(HEADERS[0])
        .subarray(0, 512),
      56,
    );
    return volume;
  }

  test.each([
    [
      'both maps of what is encrypted are lost',
      () => MAPS.reduce((one, at) => patched(one, at, [0]), mixed()),
    ],
    [`the region at offset ${HEADERS[1]}`, () => patched(mixed(), HEADERS[1] + 21, [1])],
    ['a misplaced region', () => mixed([{}, { offset: 120 * KiB }])],
    ['the limit of 16 MiB', () => withHuge(mixed())],
    ['unknown state (3, then 4)', () => mixed([], { states: [3, 4] })],
  ])('refused: %s', (reason, make) => expect(unlock(make()).problem).toContain(reason));
});
