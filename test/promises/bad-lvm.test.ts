import { describe, expect, test } from 'vitest';
import { worded } from '../../src/advice.js';
import { readBytes } from '../../src/disk/disk.js';
import { KiB, MiB } from '../../src/units.js';
import { findVolumes } from '../../src/volumes/tree.js';
import { writeBytes } from '../support/disks.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import { typedErrorsOnly } from '../volumes/lvm/expectations.js';
import { STACKS } from '../volumes/lvm/stacks.js';
import {
  AREAS,
  blockOf,
  FIRST_EXTENT,
  groupText,
  hidden,
  linear,
  sealArea,
  sealBlock,
  sealLabel,
  segment,
  volume,
  writeArea,
  writeLabel,
} from '../volumes/lvm/synthetic.js';
import { MemoryDisk } from '../volumes/shared/memory-disk.js';

// Processor time, which a busy machine does not stretch. These catch a hang; they rate nothing.
const MOST_CPU_SECONDS = 3;
const MOST_NEW_BYTES = 256 * MiB;
const NUMBERS = [
  0,
  1,
  2,
  3,
  7,
  31,
  32,
  -1,
  1.5,
  2 ** 31,
  2 ** 32,
  2 ** 40,
  2 ** 53,
  '9'.repeat(400),
];
const WORDS = [
  ...['striped', 'mirror', 'raid0', 'raid1', 'thin', 'thin-pool', 'snapshot', 'cache', 'zero'],
  ...['raid6', 'raid10', 'writecache', 'PVMOVE', 'MISSING', '__proto__', '', '\x1b[2J', '../x'],
];

function mutateBytes(random, bytes) {
  const used = [...bytes.keys()].filter((index) => bytes[index] !== 0);
  const width = random.pick([1, 1, 4, 8]);
  const near = random.chance(0.8) && used.length > 0 ? random.pick(used) : random.below(400);
  const at = near - (near % width);
  const value = random.pick([
    random.bytes(width),
    Buffer.alloc(width),
    Buffer.alloc(width, 0xff),
    Buffer.concat([Buffer.of(random.below(9))], width),
    Buffer.of(bytes[at] ^ (1 << random.below(8))),
  ]);
  value.copy(bytes, at);
  return `${value.toString('hex')} at ${at}`;
}

function mutateText(random, text) {
  const [pattern, replacement] = random.pick([
    [/(?<= )\d+/g, () => random.pick(NUMBERS)],
    [/(?<= )\d+/g, () => random.below(12)],
    [/"[^"\n]*"/g, () => random.pick(text.match(/"[^"\n]*"/g))],
    [/"[^"\n]*"/g, () => `"${random.pick([...WORDS, ...text.match(/\w+(?= \{)/g)])}"`],
    [/(?<== ).*/g, () => random.pick(['[]', '[1]', '"x"', '4'])],
    [/.* = .*/g, () => random.pick(['', ...text.match(/.* = .*/g)])],
    [/\w+(?= \{)/g, () => random.pick(WORDS)],
    [/[^]/g, () => random.pick([...'{}[]="#\\\0,', ''])],
  ]);
  const { 0: old, index } = random.pick([...text.matchAll(pattern)]);
  return text.slice(0, index) + replacement() + text.slice(index + old.length);
}

function textOf(image) {
  const start = AREAS[0].offset + 512;
  return image.toString('utf8', start, image.indexOf(0, start));
}

/** Returns what it did. Most changes get a right checksum, so that they reach the parser. */
function mutate(random, { images, store, blocks = [] }) {
  const choice = random.below(blocks.length > 0 ? 10 : 6);
  const isSealed = random.chance(0.9);
  if (choice < 5) {
    const text = mutateText(random, textOf(images[0]));
    for (const image of images) writeArea(image, AREAS[0], text);
    return text;
  }
  if (choice === 5) {
    const [offset, seal] = random.pick(
      [512, AREAS[0].offset].map((at, index) => [at, index ? sealArea : sealLabel]),
    );
    const sector = random.pick(images).subarray(offset, offset + 512);
    const change = mutateBytes(random, sector);
    if (isSealed) seal(sector);
    return `${change} of the sector at ${offset}`;
  }
  const number = random.below(blocks.length);
  const change = mutateBytes(random, blockOf(store, number));
  if (isSealed && blocks[number]) sealBlock(blockOf(store, number), blocks[number]);
  return `${change} of block ${number}`;
}

/** Uses every volume, within the limits of time and memory. Returns the logical ones. */
function exercise(random, images, tally = new Tally()) {
  const before = { cpu: process.cpuUsage(), memory: process.memoryUsage.rss() };
  const { volumes, warnings } = findVolumes(images.map((image) => new MemoryDisk(image)));
  const logical = volumes.filter(({ type }) => type === 'lvm');
  for (const { name, size, disk, problem } of logical) {
    expect(name).toMatch(/^\w[\w+.-]*$/);
    expect(Number.isSafeInteger(size) && !disk !== !problem).toBe(true);
    if (problem) warnings.push(worded(problem));
    tally.add('refused', !disk);
    if (!disk) continue;
    for (const offset of [0, random.below(Math.min(size, 2 ** 47))]) {
      const length = Math.min(size - offset, 80 * KiB);
      tally.add(
        'read',
        typedErrorsOnly(() => readBytes(disk, offset, length)),
      );
      typedErrorsOnly(() => disk.locate(offset, length));
      typedErrorsOnly(() =>
        expect(disk.allocated(offset, size - offset).length).toBeGreaterThan(0),
      );
      tally.add(
        'written',
        typedErrorsOnly(() => writeBytes(disk, offset, Buffer.alloc(length, 'w'))),
      );
    }
    disk.flush();
  }
  expect(warnings.join()).not.toMatch(/do not lie inside/);
  expect(warnings.join()).not.toContain('\x1b');
  const { user, system } = process.cpuUsage(before.cpu);
  expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  expect(process.memoryUsage.rss() - before.memory).toBeLessThan(MOST_NEW_BYTES);
  return logical;
}

test.for(Object.keys(STACKS))(
  'a mutated %s volume opens or has a problem, and its metadata is never written',
  (kind) => {
    const random = new Random(`bad LVM ${kind}`);
    const tally = new Tally(80, { read: 30, written: kind === 'striped' ? 30 : 0, refused: 1 });
    while (tally.wantsRound()) {
      const stack = STACKS[kind]();
      const mutations = [mutate(random, stack)];
      if (random.chance(0.3) && textOf(stack.images[0]).includes('"\n}'))
        mutations.push(mutate(random, stack));
      // Two changes can move both the metadata area and the extents.
      const guarded = mutations.length === 1 ? AREAS[0].offset + AREAS[0].size : 2 * KiB;
      const heads = () => Buffer.concat(stack.images.map((image) => image.subarray(0, guarded)));
      const before = heads();
      try {
        exercise(random, stack.images, tally);
        expect(heads().equals(before)).toBe(true);
      } catch (error) {
        error.message += `\nafter ${mutations.join('\nand ')}`;
        throw error;
      }
    }
  },
);

describe('metadata that is made to be costly', () => {
  function volumesIn(text) {
    const area = { offset: 2 * MiB, size: 4 * MiB };
    const image = Buffer.alloc(6 * MiB);
    writeLabel(image, 'vgpv0', [area]);
    writeArea(image, area, text);
    return exercise(new Random('costly LVM'), [image]);
  }
  const many = (count, make) =>
    Object.fromEntries(Array.from({ length: count }, (_, at) => make(at)));

  test('mirrors of mirrors do not multiply the work', () => {
    const mirrors = (at) =>
      Array(60)
        .fill([`m${at - 1}`, 0])
        .flat();
    const volumes = many(14, (at) => [
      `m${at}`,
      at === 0
        ? hidden(linear(1, 'pv0', 0))
        : volume(segment('mirror', 1, { mirror_count: 60, mirrors: mirrors(at) })),
    ]);
    expect(volumesIn(groupText(volumes)).filter(({ disk }) => disk).length).toBeGreaterThan(1);
  });

  test('a long chain does not exhaust the stack', () => {
    const volumes = many(5000, (at) => [
      `l${at}`,
      (at ? hidden : volume)(linear(1, `l${at + 1}`, 0)),
    ]);
    expect(worded(volumesIn(groupText(volumes))[0].problem)).toMatch(/limit of 16 layers/);
  });

  test('too many volumes are cut off', () => {
    const volumes = many(5000, (at) => [`l${at}`, volume(segment('error', 1))]);
    expect(volumesIn(groupText(volumes))).toHaveLength(4095);
  });

  test('long strings and comments are read in one pass', () => {
    const filler = `a = "${'\\"'.repeat(500_000)}"\n${'#\n'.repeat(500_000)}`;
    const [{ disk }] = volumesIn(filler + groupText({ lv: volume(linear(1, 'pv0', 0)) }));
    expect(disk.locate(0, 1).hostOffset).toBe(FIRST_EXTENT);
  });
});
