import { expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { ImgmountError } from '../../src/errors.js';
import { KiB, MiB } from '../../src/units.js';
import { writeBytes } from '../support/disks.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import {
  bitLockerVolume,
  BLOCK_BYTES,
  KEY_FILE,
  mendBlock,
  mixedMap,
  withCrc,
} from '../volumes/bitlocker/build.js';
import { unlock } from '../volumes/bitlocker/open.js';

// Processor time, which a busy machine does not stretch. These catch a hang; they rate nothing.
const MOST_CPU_SECONDS = 1;
const MOST_NEW_BYTES = 256 * MiB;
const ROUNDS = 60;
const PIECE_BYTES = 64 * KiB;

/** Undefined if the read fails as it should: with one of our errors. */
function pieceOf(disk, offset) {
  try {
    return readBytes(disk, offset, Math.min(PIECE_BYTES, disk.size - offset));
  } catch (error) {
    if (error instanceof ImgmountError && error.errno === 'EIO') return undefined;
    throw error;
  }
}

/** With `content`, each byte that it gives must be right. */
function exercise(volume, key, content, tally) {
  const before = { cpu: process.cpuUsage(), memory: process.memoryUsage().arrayBuffers };
  const { disk, problem, name } = unlock(volume, [key]);
  if (name && !disk) expect(problem).toMatch(/^[ -~]+\.$/);
  tally.add('refused', !disk);
  for (let at = 0; at < (disk?.size ?? 0); at += PIECE_BYTES) {
    const piece = pieceOf(disk, at);
    tally.add('read', piece !== undefined);
    if (piece && content) expect(piece.equals(content.subarray(at, at + piece.length))).toBe(true);
  }
  if (disk?.writable) {
    // Whatever the metadata says, writing leaves a volume that opens.
    disk.zero(0, disk.size, 'keep');
    writeBytes(disk, 1, Buffer.from('written'));
    expect(readBytes(unlock(volume, [key]).disk, 1, 7).toString()).toBe('written');
    tally.add('written');
  }
  const { user, system } = process.cpuUsage(before.cpu);
  expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  expect(process.memoryUsage().arrayBuffers - before.memory).toBeLessThan(MOST_NEW_BYTES);
}

/** `mutate` changes a copy of the volume and of its key, and returns what it did. */
function survive(name, options, { keepsContent, isWritable = !options.map }, mutate) {
  const original = bitLockerVolume({ protectors: ['tpm', 'startup'], ...options });
  const random = new Random(name);
  const tally = new Tally(ROUNDS, { read: 40, written: isWritable ? 5 : 0, refused: 5 });
  while (tally.wantsRound()) {
    const [volume, key] = [
      { ...original, bytes: Buffer.from(original.bytes) },
      Buffer.from(KEY_FILE),
    ];
    const what = mutate(random, volume, key);
    try {
      exercise(volume, key, keepsContent && original.content, tally);
    } catch (error) {
      error.message += `\nafter ${what}`;
      throw error;
    }
  }
}

function scramble(random, bytes, offset, length) {
  const width = random.pick([1, 2, 4, 8]);
  const at = offset + width * random.below(Math.floor(length / width));
  const field = bytes.subarray(at, at + width);
  if (random.chance(0.4)) field[random.below(width)] ^= 1 << random.below(8);
  else field.fill(random.pick([0, 0xff, random.bytes(width)]));
  return `${field.toString('hex')} at ${at}`;
}

/** Mutates the first block, and gives the other two the same bytes. */
function scrambleBlocks(random, { bytes, blockOffsets: [first, ...others] }, options) {
  const what = scramble(random, bytes, first, random.pick([64, 112, 720]));
  // With a larger size, there is no room for a checksum.
  if (bytes.readUInt16LE(first + 8) < 4000) mendBlock(bytes, first, options);
  for (const offset of others) bytes.copy(bytes, offset, first, first + BLOCK_BYTES);
  return what;
}

const RIGHT = { keepsContent: true };
const ANY = { keepsContent: false };

test.each([false, true])(
  'a mutated boot sector gives the right bytes or a reason (To Go: %s)',
  (toGo) =>
    survive(`boot ${toGo}`, { toGo }, RIGHT, (random, { bytes }) =>
      scramble(
        random,
        bytes,
        ...random.pick([
          [0, 16],
          [toGo ? 424 : 160, 56],
        ]),
      ),
    ),
);

test('so do mutated copies of the metadata', () =>
  survive('copies', {}, RIGHT, (random, { bytes, blockOffsets }) =>
    blockOffsets.map((offset) => scramble(random, bytes, offset, random.pick([112, 1200]))),
  ));

test('so does metadata with the right checksum', () =>
  survive('checksum', {}, RIGHT, (random, volume) =>
    scrambleBlocks(random, volume, { seal: false }),
  ));

test('metadata with the right encrypted hash too opens or gives a reason', () =>
  survive('seal', { protectors: ['clear'] }, ANY, scrambleBlocks));

test('a mutated key file gives the right bytes or a reason', () =>
  survive('key file', {}, RIGHT, (random, _volume, key) => scramble(random, key, 0, key.length)));

test('so does a volume that is cut off', () =>
  survive('cut', {}, { ...RIGHT, isWritable: false }, (random, volume) => {
    volume.bytes = volume.bytes.subarray(0, random.below(random.pick([600, 512 * KiB])));
    return `a cut at ${volume.bytes.length}`;
  }));

const map = mixedMap();
/** Where each structure of encrypt-on-write lies, how long it is, and where its checksum is. */
const STRUCTURES = [
  ...map.offsets.map((offset) => [offset, 80, 36]),
  ...map.headers.flatMap((offset) => [
    [offset, 512, 56],
    [offset + 512, 512, 32],
    [offset + 1024, 512, 32],
  ]),
];
const LOG_ENTRIES = map.headers.flatMap((offset) => [[offset + 4608], [offset + 6144]]);

test('mutated maps of encrypt-on-write give the right bytes or an error', () =>
  survive('maps', { map }, RIGHT, (random, { bytes }) =>
    [0, 1].map(() => scramble(random, bytes, random.pick([...STRUCTURES, ...LOG_ENTRIES])[0], 64)),
  ));

test('with the right checksums, they open or give a reason', () =>
  survive('map checksums', { map }, ANY, (random, { bytes }) => {
    const [offset, length, crcAt] = random.pick([STRUCTURES[0], random.pick(STRUCTURES)]);
    const what = scramble(random, bytes, offset, Math.min(length, 80));
    withCrc(bytes.subarray(offset, offset + length), crcAt);
    return what;
  }));
