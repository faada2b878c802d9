import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { worded } from '../../src/advice.js';
import { PHDR } from '../../src/crypto/luks/luks1.js';
import { BINARY_HEADER } from '../../src/crypto/luks/luks2-copies.js';
import { readBytes } from '../../src/disk/disk.js';
import { MiB } from '../../src/units.js';
import { findVolumes } from '../../src/volumes/tree.js';
import { withImage, writeBytes } from '../support/disks.js';
import { memoryFolder, patchFile, peek } from '../support/files.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import { withoutSync } from '../support/wrapped-io.js';
import {
  addKey,
  COPY_BYTES,
  editJson,
  fastArgon2,
  ImpatientKeychain,
  jsonOf,
  luksFile,
  PASSPHRASE,
  rewriteCopy,
} from '../volumes/luks/build.js';

// Processor time, which a busy machine does not stretch. These catch a hang; they rate nothing.
const MOST_CPU_SECONDS = 1;
const MOST_NEW_BYTES = 256 * MiB;
const ROUNDS = 60;

/** Returns what the volume holds, if it opens. Nothing may throw. */
function exercise({ path }) {
  const before = { cpu: process.cpuUsage(), memory: process.memoryUsage().arrayBuffers };
  const content = withImage(path, { format: 'raw', wrapIo: withoutSync }, (image) => {
    const { volumes } = findVolumes([image], { keys: new ImpatientKeychain() });
    const volume = volumes.find(({ name }) => name === 'disk-unlocked');
    if (volume && !volume.disk) expect(worded(volume.problem)).not.toContain(PASSPHRASE);
    if (!volume?.disk) return undefined;
    const found = readBytes(volume.disk, 0, volume.size);
    writeBytes(volume.disk, 1, Buffer.from('written'));
    return found;
  });
  const { user, system } = process.cpuUsage(before.cpu);
  expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  expect(process.memoryUsage().arrayBuffers - before.memory).toBeLessThan(MOST_NEW_BYTES);
  return content;
}

/** `mutate` returns what it did, and whether a volume that still opens must have the old bytes. */
function survive(name, version, mutate) {
  const kdf = version === 2 ? { kdf: fastArgon2() } : {};
  const file = luksFile(join(memoryFolder(), 'disk.img'), { version, keyBits: 256, ...kdf });
  addKey(file, 'second');
  const original = fs.readFileSync(file.path);
  const random = new Random(name);
  const tally = new Tally(ROUNDS, { compared: 5, refused: 3 });
  while (tally.wantsRound()) {
    const { what, keepsContent } = mutate(random, file);
    try {
      const content = exercise(file);
      tally.add('refused', !content);
      if (content?.length > 0 && keepsContent) {
        expect(content.equals(file.content.subarray(0, content.length))).toBe(true);
        tally.add('compared');
      }
    } catch (error) {
      error.message += `\nafter ${what}`;
      throw error;
    }
    fs.writeFileSync(file.path, original);
  }
}

function scramble(random, path, offset, length) {
  const width = random.pick([1, 1, 4, 8]);
  const at = offset + width * random.below(Math.floor(length / width));
  const flipped = peek(path, at, width);
  flipped[random.below(width)] ^= 1 << random.below(8);
  const bytes = random.pick([
    flipped,
    random.bytes(width),
    Buffer.alloc(width),
    Buffer.alloc(width, 0xff),
  ]);
  patchFile(path, at, bytes);
  return `${bytes.toString('hex')} at ${at}`;
}

test('a mutated LUKS1 header opens or gives a reason', () =>
  survive('LUKS1', 1, (random, { path, dataOffset }) => {
    const what = scramble(random, path, 0, random.pick([PHDR.offsets.keySlots + 48, PHDR.bytes]));
    // LUKS1 has no checksum that would show another offset or IV.
    const { payloadOffset, cipherMode } = PHDR.decode(peek(path, 0, PHDR.bytes));
    return {
      what,
      keepsContent: payloadOffset * 512 === dataOffset && cipherMode === 'xts-plain64',
    };
  }));

test('mutated LUKS2 headers and slots give the right bytes or a reason', () =>
  survive('LUKS2', 2, (random, { path }) => {
    const what = Array.from({ length: 1 + random.below(3) }, () =>
      scramble(random, path, random.pick([0, 1, 2]) * COPY_BYTES, random.pick([16, 512, 5000])),
    );
    return { what, keepsContent: true };
  }));

test('so do binary headers with the right checksum', () =>
  survive('LUKS2 binary', 2, (random, { path }) => {
    const what = [0, COPY_BYTES].map((offset) => {
      const done = scramble(random, path, offset, random.pick([24, BINARY_HEADER.offsets.padding]));
      rewriteCopy(path, offset);
      return done;
    });
    return { what, keepsContent: true };
  }));

const NUMBERS = [
  0,
  1,
  -1,
  0.5,
  8,
  16,
  32,
  48,
  255,
  512,
  4096,
  2 ** 20,
  2 ** 31,
  2 ** 32 - 1,
  1e300,
];
const TEXTS = [
  '',
  'dynamic',
  'pbkdf2',
  'argon2i',
  'sha1',
  'aes',
  '__proto__',
  '\x1b[2J',
  'A'.repeat(4000),
];
const OTHERS = [undefined, null, true, [], {}, [0], ['0', '0'], { 0: null }, { 99: {} }];

function placesIn(value, path = []) {
  if (typeof value !== 'object' || value === null) return [];
  return Object.keys(value).flatMap((key) => [
    { owner: value, key, path: [...path, key].join('.') },
    ...placesIn(value[key], [...path, key]),
  ]);
}

test('JSON of any shape with the right checksum opens or gives a reason', () =>
  survive('LUKS2 JSON', 2, (random, { path }) => {
    const what = [];
    editJson(path, (json) => {
      for (let count = 1 + random.below(2); count > 0; count--) {
        const { owner, key, path: place } = random.pick(placesIn(json));
        const alike = typeof owner[key] === 'number' ? NUMBERS : [...TEXTS, ...NUMBERS.map(String)];
        owner[key] = structuredClone(random.pick(random.chance(0.7) ? alike : OTHERS));
        what.push(`${place} = ${JSON.stringify(owner[key])?.slice(0, 40)}`);
      }
    });
    return { what, keepsContent: !/segments\.0\./.test(what.join()) };
  }));

test('JSON that is cut, or nested deeply, gives a reason', () => {
  const file = luksFile(join(memoryFolder(), 'disk.img'));
  const text = JSON.stringify(jsonOf(file.path));
  for (const bad of ['', 'null', text.slice(0, -1), '['.repeat(6000) + ']'.repeat(6000)]) {
    for (const offset of [0, COPY_BYTES]) rewriteCopy(file.path, offset, bad);
    expect(exercise(file)).toBeUndefined();
  }
});

test.each([1, 2])(
  'a LUKS%i that is cut off gives the bytes that are left, or a reason',
  (version) =>
    survive(`cut ${version}`, version, (random, { path, dataOffset }) => {
      const size = random.pick([0, 0, dataOffset]) + random.below(random.pick([600, 40_000]));
      fs.truncateSync(path, size);
      return { what: `a cut at ${size}`, keepsContent: true };
    }),
);
