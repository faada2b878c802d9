import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { ImgmountError } from '../../src/errors.js';
import { checkImage } from '../../src/tools/check.js';
import { describeImage } from '../../src/tools/info.js';
import { mixedContent } from '../formats/ewf/acquire.js';
import { buildE01, buildEx01 } from '../formats/ewf/build.js';
import { withImage } from '../support/disks.js';
import { filesUnder, memoryFolder } from '../support/files.js';
import { Random } from '../support/random.js';
import { Tally } from '../support/tally.js';

// Every structure of EWF has a checksum, which stops a random change before any parser sees it.
// These changes are made before the checksums are.

const MOST_CPU_SECONDS = 2;
const CONTENT = mixedContent(6);
const SHAPE = { perTable: 2, errors: [[64, 8]] };

function mutate(random, bytes) {
  const width = random.pick([1, 1, 4, 8]);
  const used = [...bytes.keys()].filter((index) => bytes[index] !== 0);
  const near =
    random.chance(0.8) && used.length > 0 ? random.pick(used) : random.below(bytes.length);
  const at = near - (near % width);
  const value = random.pick([
    random.bytes(width),
    Buffer.alloc(width),
    Buffer.alloc(width, 0xff),
    Buffer.alloc(width, `${random.below(10)}\0`),
    Buffer.from([bytes[at] ^ (1 << random.below(8))]),
  ]);
  value.copy(bytes, at);
  return `${value.toString('hex')} at ${at}`;
}

function unlessRefused(action) {
  try {
    return action();
  } catch (error) {
    if (error instanceof ImgmountError) return undefined;
    throw error;
  }
}

test.each([
  ['E01', buildE01],
  ['Ex01', buildEx01],
])('a mutated %s with right checksums gets a typed error, or fails its check', (name, build) => {
  const folder = memoryFolder();
  const random = new Random(name);
  let structures = 0;
  build(folder, CONTENT, { ...SHAPE, tamper: () => void structures++ });
  const tally = new Tally(100, { compared: 15, rejected: 15 });
  while (tally.wantsRound()) {
    for (const file of filesUnder(folder)) fs.rmSync(file);
    let countdown = random.below(structures);
    let change;
    const tamper = (kind, bytes) => {
      if (countdown-- === 0) change = `${mutate(random, bytes)} of a ${kind}`;
    };
    const path = build(folder, CONTENT, { ...SHAPE, tamper });
    const before = process.cpuUsage();
    unlessRefused(() => describeImage(path));
    const report = unlessRefused(() => checkImage(path));
    const content = unlessRefused(() =>
      withImage(path, {}, (disk) => readBytes(disk, 0, disk.size)),
    );
    const { user, system } = process.cpuUsage(before);
    expect((user + system) / 1e6, change).toBeLessThan(MOST_CPU_SECONDS);
    if (report?.corruptions === 0) expect(content?.equals(CONTENT), change).toBe(true);
    tally.add(report?.corruptions === 0 ? 'compared' : 'rejected');
  }
});
