import * as fs from 'node:fs';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { ClearFilter } from '../../src/disk/disk.js';
import { isAllZeros } from '../../src/zeros.js';
import { fileError } from '../../src/errors.js';
import { MiB } from '../../src/units.js';
import { crc32c } from '../../src/checksums.js';
import { findVolumes } from '../../src/volumes/tree.js';
import { withImage } from '../support/disks.js';
import { patchFile, peek } from '../support/files.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import { CRAFTED } from '../volumes/signatures/crafted.js';
import { made, SAMPLES } from '../volumes/signatures/samples.js';
import {
  blankDisk,
  contentsAt,
  sealDisklabel,
  sfdisk,
  twoBsds,
  writeAppleMap,
  writeDisklabel,
  writeMdSuperblock,
  writeRecord,
} from '../volumes/tables.js';

// Processor time, which a busy machine does not stretch. These catch a hang; they rate nothing.
const MOST_CPU_SECONDS = 2;
const MOST_BYTES_READ = 64 * MiB;

/** Finds the volumes, with `onRead` called after each read. It never throws, and stays in bounds. */
function examine(path, onRead = () => {}) {
  let bytesRead = 0;
  class Watched extends ClearFilter {
    read(buffer, start, length, offset) {
      super.read(buffer, start, length, offset);
      bytesRead += length;
      onRead(buffer.subarray(start, start + length), offset);
    }
  }
  const before = process.cpuUsage();
  const { volumes } = withImage(path, { format: 'raw', readOnly: true }, (disk) =>
    findVolumes([new Watched(disk)]),
  );
  const { user, system } = process.cpuUsage(before);
  expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  expect(bytesRead).toBeLessThan(MOST_BYTES_READ);
  const partitions = volumes.flatMap(({ partition }) => partition ?? []);
  expect(new Set(partitions.map(({ number }) => number)).size).toBe(partitions.length);
  for (const { number, offset, size } of partitions) {
    expect(number >= 1 && number <= 255 && offset >= 0 && size > 0).toBe(true);
    expect(offset + size).toBeLessThanOrEqual(volumes[0].size);
  }
  return volumes;
}

/** The first bytes that are in use in each sector that is read. Fields lie there, or near them. */
function placesIn(path) {
  const sectors = new Map();
  examine(path, (bytes, offset) => {
    for (let at = 0; at < bytes.length; at += 512) {
      const sector = bytes.subarray(at, at + 512);
      if (isAllZeros(sector) || sector.every((byte) => byte === sector[0])) continue;
      const used = [...sector.keys()].filter((index) => sector[index] !== 0);
      sectors.set(
        offset + at,
        used.slice(0, 80).map((index) => offset + at + index),
      );
    }
  });
  return [...sectors.values()];
}

function mutate(random, path, sectors) {
  const width = random.pick([1, 1, 2, 4, 4, 8]);
  // Headers come first, and deserve half of the attention.
  const sector = random.pick(random.chance(0.5) ? sectors.slice(0, 2) : sectors);
  const near = random.pick(sector) + (random.chance(0.3) ? random.below(8) : 0);
  const offset = near - (near % width);
  const old = peek(path, offset, width);
  const bytes = random.pick([
    random.bytes(width),
    Buffer.alloc(width, 0),
    Buffer.alloc(width, 0xff),
    Buffer.from(old.map((byte) => byte && byte ^ (1 << random.below(8)))),
  ]);
  patchFile(path, offset, bytes);
  return { offset, old, text: `${bytes.toString('hex')} at ${offset}` };
}

/** `isFound(volumes)` says whether the structure is still recognised, so that its parser was reached. */
function survives(name, path, { rounds, isFound, floor = 3, seal = () => {} }) {
  expect(isFound(examine(path)), 'found before any mutation').toBe(true);
  const tally = new Tally(rounds, { found: floor });
  const random = new Random(name);
  const sectors = placesIn(path);
  while (tally.wantsRound()) {
    const mutations = Array.from({ length: 1 + random.below(3) }, () =>
      mutate(random, path, sectors),
    );
    if (random.chance(0.8)) seal(path);
    try {
      tally.add('found', isFound(examine(path)));
    } catch (error) {
      error.message += `\nafter writing ${mutations.map(({ text }) => text).join(', ')}`;
      throw error;
    }
    for (const { offset, old } of mutations.reverse()) patchFile(path, offset, old);
    seal(path);
  }
  // One read in three fails, and then the disk ends early.
  examine(path, () => {
    if (random.chance(0.3)) throw fileError('corrupt', path, 'a table is damaged.');
  });
  for (const offset of [random.pick(random.pick(sectors)), 600, 100, 1].sort((a, b) => b - a)) {
    fs.truncateSync(path, offset);
    examine(path);
  }
}

function patch32(path, offset, value) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value >>> 0);
  patchFile(path, offset, bytes);
}

function sealGpt(path) {
  const header = peek(path, 512, 92);
  const length = Math.min(header.readUInt32LE(80) * header.readUInt32LE(84), 4 * MiB);
  header.writeUInt32LE(crc32(peek(path, 1024, length)), 88);
  header.writeUInt32LE(crc32(header.fill(0, 16, 20)), 16);
  patchFile(path, 512, header);
}

const SEALS = {
  ext4: (path) => patch32(path, 2044, ~crc32c(peek(path, 1024, 1020))),
  xfs: (path) => patch32(path, 224, crc32c(peek(path, 0, 512), 224)),
  btrfs: (path) => patch32(path, 65536, crc32c(peek(path, 65536 + 32, 4064))),
  erofs: (path) => patch32(path, 1028, ~crc32c(peek(path, 1024, 3072), 4)),
  f2fs: (path) => patch32(path, 4092, ~crc32(peek(path, 1024, 3068), ~0xf2f52010 >>> 0)),
  LVM2_member: (path) => patch32(path, 528, ~crc32(peek(path, 532, 492), ~0xf597a6cf >>> 0)),
  exfat(path) {
    let sum = 0;
    for (const [at, byte] of peek(path, 0, 11 * 512).entries())
      if (![106, 107, 112].includes(at)) sum = (((sum << 31) | (sum >>> 1)) + byte) >>> 0;
    patch32(path, 11 * 512, sum);
  },
};

test.each(
  [
    [
      'an MBR with logical and BSD partitions',
      () => twoBsds(blankDisk()),
      (path) => [2049, 8193].forEach((sector) => sealDisklabel(path, sector * 512)),
    ],
    ['a GPT', () => sfdisk(blankDisk(), 'label: gpt\nsize=4MiB,name=one\nsize=8MiB\n'), sealGpt],
    [
      'a BSD disklabel',
      () =>
        writeDisklabel(blankDisk(), 64, [
          [7, 16, 4080],
          [1, 4096, 4096],
        ]),
      (path) => sealDisklabel(path, 64),
    ],
    [
      'an Apple map',
      () =>
        writeAppleMap(blankDisk(), 2048, [
          ['Apple_partition_map', 1, 15],
          ['Apple_HFS', 16, 512],
        ]),
    ],
    ['md 0.90', () => writeMdSuperblock(writeRecord(blankDisk(), 0, [[0x83, 2048, 2048]]), '0.90')],
    ['md 1.0', () => writeMdSuperblock(blankDisk(), '1.0')],
  ].map(([name, make, seal]) => ({ name, make, seal })),
)('$name survives mutation', ({ name, make, seal }) =>
  survives(name, make(), {
    rounds: 40,
    seal,
    isFound: ([disk, ...others]) => others.length > 0 || disk.signature !== undefined,
  }),
);

const FIRST_OF_TYPE = [
  ...SAMPLES.map(([type, command, size]) => [type, () => made(command, size)]),
  ...CRAFTED,
].filter(([type], index, all) => all.findIndex(([other]) => other === type) === index);

test.each(FIRST_OF_TYPE)('the signature of %s survives mutation', (type, make) => {
  const path = make();
  SEALS[type]?.(path);
  const { filesystem } = contentsAt(path);
  expect([filesystem.type, filesystem.isDamaged]).toEqual([type, undefined]);
  survives(type, path, {
    rounds: 15,
    // Some of these are only a magic number, which hardly any mutation leaves whole.
    floor: type.endsWith('raid_member') ? 0 : 3,
    seal: SEALS[type],
    isFound: ([disk]) => disk.signature?.type === type,
  });
});

test('an endless chain of logical partitions stops at the last number', () => {
  const path = writeRecord(blankDisk(), 0, [[0x05, 8, 100_000]]);
  for (let link = 0; link < 400; link++)
    writeRecord(path, (8 + link * 8) * 512, [
      [0x83, 1, 4],
      [0x05, (link + 1) * 8, 8],
    ]);
  examine(path);
  expect(contentsAt(path).partitions.at(-1).number).toBe(255);
});
