import { expect, test } from 'vitest';
import { worded } from '../../src/advice.js';
import { readBytes } from '../../src/disk/disk.js';
import { KiB, MiB } from '../../src/units.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import { everyKind, Group, seal, treeOf } from '../volumes/ldm/build.js';
import { MemoryDisk } from '../volumes/shared/memory-disk.js';

// Processor time, which a busy machine does not stretch. It catches a hang, and rates nothing.
const MOST_CPU_SECONDS = 3;
const NUMBERS = [0, 1, 2, 3, 5, 9, 255, 2 ** 16, 2 ** 31, 2 ** 32 - 1];
const SIZES = [0, 512, 16 * KiB, 400 * KiB, 2 * MiB, 2 ** 40, 2 ** 53, 2 ** 62, 2 ** 72];

/** Notes where it is written, and keeps its bytes. */
class WatchedDisk extends MemoryDisk {
  written = [];

  write(_buffer, _start, length, offset) {
    this.range(offset, length);
    this.written.push([offset, offset + length]);
  }

  zero(offset, length) {
    this.write(undefined, 0, length, offset);
  }
}

/** Uses every volume. No read may fail, as only metadata is damaged. Returns the dynamic volumes. */
function exercise(random, group) {
  const started = process.cpuUsage();
  const disks = group.disks.map(({ image }) => new WatchedDisk(image));
  const { volumes, warnings } = treeOf(disks);
  const dynamic = volumes.filter(({ type }) => type === 'ldm');
  for (const { name, size, disk, problem, readOnlyReason = '' } of dynamic) {
    expect(name).toMatch(/^ldm-[\w+.-]*$/);
    expect(Number.isSafeInteger(size) && !disk !== !problem).toBe(true);
    warnings.push(problem ? worded(problem) : readOnlyReason);
    if (!disk) continue;
    for (const offset of [0, random.below(size), size - 1]) {
      const length = Math.min(size - offset, 40 * KiB);
      readBytes(disk, offset, length);
      disk.locate(offset, length);
      expect(disk.allocated(offset, length).length).toBeGreaterThan(0);
    }
    if (disk.writable) disk.zero(0, size, 'punch');
  }
  // That would be a range from the disk which was used without a check.
  expect(warnings.join()).not.toMatch(/do not lie inside|\p{Cc}/u);
  const { user, system } = process.cpuUsage(started);
  expect(user + system).toBeLessThan(MOST_CPU_SECONDS * 1e6);
  return { dynamic, written: disks.map(({ written }) => written.sort(([a], [b]) => a - b)) };
}

function expectOnlyDataWritten(group, written) {
  for (const [index, { publicOffset, space }] of group.disks.entries()) {
    let free = publicOffset;
    for (const [start, end] of written[index]) {
      expect(start, 'no byte is written twice').toBeGreaterThanOrEqual(free);
      free = end;
    }
    expect(free).toBeLessThanOrEqual(publicOffset + space);
  }
}

function changeBytes(random, sectors, isSealed) {
  const used = [...sectors[0].keys()].filter((index) => sectors[0][index] !== 0);
  const at = Math.max(random.pick(used) - random.pick([0, 0, 1, 3, 7]), 0);
  const value = random.pick([
    random.bytes(random.pick([1, 2, 8])),
    Buffer.alloc(random.pick([1, 8]), random.pick([0, 0xff])),
    Buffer.of(sectors[0][at] ^ (1 << random.below(8))),
  ]);
  for (const sector of sectors) {
    value.copy(sector, at);
    if (isSealed) seal(sector);
  }
  return `${value.toString('hex')} at ${at}`;
}

/** A change to one copy alone would mostly be outvoted, so these change all of them. */
const MUTATIONS = {
  'private header': (random, { disks }) => {
    const disk = random.pick(disks);
    return changeBytes(random, disk.headerOffsets.map(disk.sector), true);
  },
  'table of contents': (random, { disks }) =>
    changeBytes(
      random,
      disks.flatMap((disk) => disk.tocOffsets.map(disk.sector)),
      true,
    ),
  'database header': (random, { disks }) =>
    changeBytes(
      random,
      disks.map((disk) => disk.sector(disk.configOffset)),
    ),
  'record bytes': (random, { disks, records }) => {
    const into = (4 + random.below(records.length)) * 128;
    const slots = disks.map((disk) => disk.sector(disk.configOffset + into).subarray(0, 128));
    return `${changeBytes(random, slots)} of the slot at ${into}`;
  },
  'record field': (random, group) => {
    const record = random.pick(group.records);
    const key = random.pick(Object.keys(record).filter((one) => typeof record[one] === 'number'));
    const isInBytes = /size|offset|chunk/i.test(key);
    const value = isInBytes ? random.pick(SIZES) : random.pick([...NUMBERS, random.below(40)]);
    const old = record[key];
    group.commit({ [record.name]: { [key]: key === 'layout' ? value % 256 : value } });
    record[key] = old;
    return `${key} = ${value} in ${record.name}`;
  },
  log: (random, group) => {
    const log = [0, 1, 2].map(() => [random.below(4), random.pick(group.records).id]);
    const { disks } = group.commit({}, { log });
    return `${log} ${changeBytes(
      random,
      disks.map((disk) => disk.sector(disk.logOffset)),
    )}`;
  },
};

test.for(Object.keys(MUTATIONS))(
  'with a mutated %s, each dynamic volume opens or has a problem',
  (what) => {
    const random = new Random(`bad LDM ${what}`);
    const group = everyKind();
    const sound = group.disks.map(({ image }) => Buffer.from(image));
    const tally = new Tally(40, { opened: 15, written: 3, refused: 1 });
    while (tally.wantsRound()) {
      const mutation = MUTATIONS[what](random, group);
      try {
        const { dynamic, written } = exercise(random, group);
        for (const { disk } of dynamic) tally.add(disk ? 'opened' : 'refused');
        tally.add('written', written.flat().length > 0);
        // A header with a right checksum may move the public region.
        if (what !== 'private header') expectOnlyDataWritten(group, written);
      } catch (error) {
        error.message += `\nafter ${mutation}`;
        throw error;
      }
      for (const [index, image] of sound.entries()) image.copy(group.disks[index].image);
    }
  },
);

test('a database that is full of volumes is cut off', () => {
  const group = new Group(['mbr'], {});
  for (let count = 0; count < 5000; count++) group.add('volume', 'V', { size: 512, components: 1 });
  expect(exercise(new Random('full'), group.commit()).dynamic).toHaveLength(2048);
});

test('a volume of thousands of extents opens', () => {
  const content = new Random('extents').bytes(4000 * 512);
  const group = new Group([{ space: 2 * MiB }], {
    V: { kind: 'spanned', on: Array(4000).fill(0), content },
  });
  const [{ disk }] = exercise(new Random('extents'), group).dynamic;
  expect(readBytes(disk, 0, disk.size).equals(content)).toBe(true);
});
