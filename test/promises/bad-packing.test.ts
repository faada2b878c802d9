import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { ImgmountError } from '../../src/errors.js';
import {
  contentOf,
  diskBytes,
  fileOf,
  namelessFiles,
  through,
  zipOf,
} from '../sources/packed/build.js';
import { EFFORT, Random } from '../support/random.js';

// Processor time, which a busy machine does not stretch. It catches a hang, and rates nothing.
const MOST_CPU_SECONDS = 2;
const ROUNDS = 150;
/** Another signature makes it another kind of file. */
const SIGNATURE_BYTES = 10;
const DISK = diskBytes('mutated', 512);

const twice = (tool) => () =>
  Buffer.concat([DISK.subarray(0, 2000), DISK.subarray(2000)].map((half) => through(tool, half)));
const zipped = (command) => () =>
  fs.readFileSync(zipOf(`${command} ../a.zip *`, { 'disk.img': DISK, 'notes.txt': 'hello' }));

function mutated(random, sound) {
  const span = sound.length - SIGNATURE_BYTES;
  // Headers, indexes and directories lie at the ends.
  const place = () =>
    SIGNATURE_BYTES +
    random.pick([random.below(span), random.below(70), span - 1 - random.below(250)]);
  if (random.chance(0.1)) return sound.subarray(0, place());
  const bytes = Buffer.from(sound);
  for (let count = 1 + random.below(3); count > 0; count--) {
    const [at, width] = [place(), random.pick([1, 2, 4, 8])];
    const flipped = Buffer.of(bytes[at] ^ (1 << random.below(8)));
    const fills = [flipped, random.bytes(width), Buffer.alloc(width), Buffer.alloc(width, 0xff)];
    random.pick(fills).copy(bytes, at);
  }
  return bytes;
}

function outcomeOf(path) {
  try {
    return contentOf(path);
  } catch (error) {
    if (error instanceof ImgmountError && error.message.includes(path)) return undefined;
    throw error;
  }
}

test.each([
  ...['gzip', 'zstd', 'bzip2', 'xz -0 --block-size=700'].map((tool) => [tool, twice(tool)]),
  ['xz of one block', () => through('xz -0 -T1', DISK)],
  ...['zip', 'zip -0', 'zip -fz', '7zz a -mm=Deflate64', '7zz a -mm=LZMA'].map((command) => [
    command,
    zipped(command),
  ]),
])('mutated %s gives the right bytes or an error', async (name, make) => {
  const [random, sound, path] = [new Random(name), make(), fileOf()];
  const before = namelessFiles().length;
  let refused = 0;
  for (let round = 0; round < ROUNDS * EFFORT; round++) {
    const bytes = round === 0 ? sound : mutated(random, sound);
    fs.writeFileSync(path, bytes);
    const started = process.cpuUsage();
    const content = outcomeOf(path);
    const { user, system } = process.cpuUsage(started);
    expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
    // A file that is cut exactly between two streams is a sound file.
    const isFirstStream = bytes.length < sound.length && content?.length === 2000;
    if (content || round === 0)
      expect(content.equals(isFirstStream ? DISK.subarray(0, 2000) : DISK), `round ${round}`).toBe(
        true,
      );
    else refused++;
    // This lets go of what was unpacked.
    await Promise.resolve();
  }
  expect(refused).toBeGreaterThan(ROUNDS / 3);
  expect(namelessFiles().length).toBe(before);
});
