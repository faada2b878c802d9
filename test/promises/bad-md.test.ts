import { expect, test } from 'vitest';
import { worded } from '../../src/advice.js';
import { readBytes } from '../../src/disk/disk.js';
import { KiB, MiB } from '../../src/units.js';
import { writeBytes } from '../support/disks.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import { typedErrorsOnly } from '../volumes/lvm/expectations.js';
import { membersOf, OVERHEAD, placesIn, seal } from '../volumes/md/build.js';
import { journaledMembers, sealIndex } from '../volumes/md/journals.js';
import { inMemory } from '../volumes/md/opened.js';

// Processor time, which a busy machine does not stretch. These catch a hang; they rate nothing.
const MOST_CPU_SECONDS = 3;
const MOST_NEW_BYTES = 256 * MiB;
const NUMBERS = [0, 1, 2, 3, 4, 5, 6, 8, 10, 255, 256, 0x102, 0xfffd, 2 ** 31 - 1, 2 ** 31, -8, -1];
const content = Buffer.alloc(384 * KiB, 'content');

const ARRAYS = {
  linear: { version: '0.90', level: -1 },
  'RAID 0': { version: '1.1', level: 0, slots: 3, features: 4096, layout: 1 },
  'RAID 1 in 0.90': { version: '0.90', bitmap: {} },
  'RAID 1 in 1.0': { version: '1.0', bitmap: {}, name: '\x1b[2J:../\x1b' },
  'RAID 5': { level: 5, slots: 3, synced: 0, bitmap: { set: [1] }, each: [{ bad: [[3, 9]] }] },
  'RAID 10': { level: 10, slots: 4 },
  journaled: undefined,
};
const WRITABLE = /^(linear|RAID [01]\b)/;

/** Changes one field, mostly on every member and behind a right checksum. Returns what it did. */
function mutate(random, images, options) {
  const { version } = options ?? {};
  const isIndex = !options && random.chance(0.6);
  const places = isIndex ? ['data'] : ['at', 'at', 'at', 'at', 'bitmap', 'bad'];
  const place = random.pick(places.filter((key) => key in placesIn(images[0], version)));
  const isDescriptor = version === '0.90' && random.chance(0.3);
  const span = isIndex ? 120 : place === 'at' ? 268 : 60;
  const at = isDescriptor
    ? random.pick([512, 640, 3968]) + 4 * random.below(5)
    : 4 * random.below(span / 4);
  const value = random.chance(0.8) ? random.pick(NUMBERS) >>> 0 : random.below(2 ** 32);
  const some = isIndex ? images.slice(-1) : random.chance(0.7) ? images : [random.pick(images)];
  for (const image of some) {
    image.writeUInt32LE(value, placesIn(image, version)[place] + at);
    if (random.chance(0.05)) continue;
    if (isIndex) sealIndex(image.subarray(OVERHEAD));
    else seal(image, version);
  }
  return `${value} at ${place} + ${at} of ${some.length}`;
}

/** Uses every array, within the limits of time and memory. */
function exercise(random, images, tally) {
  const before = { cpu: process.cpuUsage(), memory: process.memoryUsage.rss() };
  const { volumes, warnings, close } = inMemory(images);
  const arrays = volumes.slice(images.length);
  for (const { name, size, disk, problem } of arrays) {
    expect(name).toMatch(/^md-[\w+.-]*$/);
    expect(Number.isSafeInteger(size) && !disk !== !problem).toBe(true);
    if (problem) warnings.push(worded(problem));
    tally.add('refused', !disk);
    for (const offset of disk ? [0, random.below(size), size - 1] : []) {
      const length = Math.min(size - offset, 40 * KiB);
      tally.add(
        'read',
        typedErrorsOnly(() => readBytes(disk, offset, length)),
      );
      typedErrorsOnly(() => disk.locate(offset, length));
      expect(disk.allocated(offset, size - offset).length).toBeGreaterThan(0);
      tally.add(
        'written',
        typedErrorsOnly(() => writeBytes(disk, offset, Buffer.alloc(length, 'w'))),
      );
    }
  }
  close();
  expect(warnings.join()).not.toMatch(/do not lie inside/);
  expect(warnings.join()).not.toContain('\x1b');
  // Our writes have left the metadata as usable as it was.
  const states = (list) => list.map(({ size, disk }) => [size, disk?.writable]);
  expect(states(inMemory(images).volumes)).toEqual(states(volumes));
  const { user, system } = process.cpuUsage(before.cpu);
  expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  expect(process.memoryUsage.rss() - before.memory).toBeLessThan(MOST_NEW_BYTES);
}

test.for(Object.keys(ARRAYS))('a mutated %s array opens or has a problem', (kind) => {
  const random = new Random(`bad md ${kind}`);
  const options = ARRAYS[kind];
  const sound = options ? membersOf({ content, ...options }) : journaledMembers().images;
  const images = sound.map((image) => Buffer.from(image));
  const tally = new Tally(80, { read: 40, written: WRITABLE.test(kind) ? 20 : 0, refused: 1 });
  while (tally.wantsRound()) {
    sound.forEach((image, index) => image.copy(images[index]));
    const mutations = Array.from({ length: 1 + random.below(3) }, () =>
      mutate(random, images, options),
    );
    try {
      exercise(random, images.slice(Number(random.chance(0.2))), tally);
    } catch (error) {
      error.message += `\nafter ${mutations.join('\nand ')}`;
      throw error;
    }
  }
});
