import * as fs from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { watchLongWork } from '../../../src/long-work.js';
import { share } from '../../../src/sources/shared-content.js';
import { GiB, KiB, MiB } from '../../../src/units.js';
import { A, B, expectRefused } from '../../support/archives.js';
import { thrownBy, withImage } from '../../support/disks.js';
import { setModified, tempFolder } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { cleanUpUnder, lacksRoot, mountImage, sha1 } from '../../support/mounts.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import {
  contentOf,
  diskBytes,
  fileOf,
  namelessFiles,
  openWatched,
  sum,
  through,
  zipOf,
} from './build.js';

let before;
beforeEach(() => void (before = namelessFiles().length));
const newFiles = () => namelessFiles().length - before;

function watch(progress = () => {}) {
  const watcher = { runs: 0, progress, finished: () => watcher.runs++ };
  watchLongWork(watcher);
  onTestFinished(() => watchLongWork(undefined));
  return watcher;
}

test('a file is unpacked once for all who open it, and closed after the last', async () => {
  const watcher = watch();
  const path = fileOf(through('gzip', A));
  contentOf(path);
  const [first, second] = [openWatched(path), openWatched(path)];
  first.close();
  first.content.close();
  await Promise.resolve();
  expect(thrownBy(() => first.content.readBytes(0, 1)).code).toBe('io');
  expect(second.content.readBytes(0, A.length).equals(A)).toBe(true);
  second.close();
  expect([watcher.runs, newFiles()]).toEqual([1, 1]);
  await Promise.resolve();
  expect(newFiles()).toBe(0);
});

test('damage is found once, and leaves nothing open', () => {
  const watcher = watch();
  const path = fileOf(through('gzip', A).subarray(0, -1));
  for (let round = 0; round < 2; round++) expectRefused(path, 'truncated', 'gzip data stops');
  expect([watcher.runs, newFiles()]).toEqual([1, 0]);
});

test('new content with the same size and time is not taken for the old', () => {
  const path = fileOf();
  for (const disk of [A, B]) {
    const descriptor = fs.openSync(path, 'r+');
    fs.writeSync(descriptor, through('gzip', disk));
    setModified(descriptor, 1n);
    fs.closeSync(descriptor);
    expect(contentOf(path).equals(disk)).toBe(true);
  }
});

test('only so many unused files are kept, and the oldest go first', () => {
  const closed = [];
  const lease = (key) => share(`test ${key}`, () => ({ close: () => closed.push(key) }));
  const kept = lease('in use');
  for (let key = 0; key < 258; key++) lease(key).release();
  expect(closed).toEqual([0, 1]);
  kept.release();
});

test('zeros take no room and show as holes, also past 4 GiB', () => {
  const zeros = through('head -c 256M /dev/zero | zstd -1 --no-check');
  const data = through('zstd', A);
  const { content, close } = openWatched(fileOf(data, ...Array(17).fill(zeros), data, zeros));
  onTestFinished(close);
  const second = A.length + 4.25 * GiB;
  expect(content.size).toBe(second + A.length + 256 * MiB);
  expect(content.readBytes(second, A.length).equals(A)).toBe(true);
  expect(content.holeAt(A.length, 8 * GiB)).toEqual({ hole: true, length: 4.25 * GiB });
  expect(fs.fstatSync(content.descriptor()).blocks * 512).toBeLessThan(MiB);
});

test.each([
  ['gzip', (disk) => fileOf(through('gzip -1', disk))],
  ['zip', (disk) => zipOf('7zz a -mm=Deflate -mx=1 ../a.zip *', { 'disk.img': disk })],
])('%s is read in a few large reads', (_, make) => {
  const path = make(diskBytes('reads', 2 * MiB));
  const { reads, close } = openWatched(path);
  close();
  expect(reads.length).toBeLessThanOrEqual(4);
  expect(sum(reads)).toBeLessThan(fs.statSync(path).size + 512 * KiB);
});

test('progress is told, and an interruption leaves nothing behind', () => {
  const path = fileOf(through('gzip', diskBytes('progress', 128 * KiB)));
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 1000));
  onTestFinished(() => clock.mockRestore());
  const told = [];
  watch((...report) => {
    if (told.push(report) === 3) throw new Error('stop');
  });
  expect(thrownBy(() => contentOf(path)).message).toBe('stop');
  expect(newFiles()).toBe(0);
  expect(told[2]).toEqual([`Unpacking ${path}`, expect.any(Number), fs.statSync(path).size]);
  expect(told[2][1]).toBeGreaterThan(told[0][1]);
  expect(contentOf(path).length).toBe(9 * 128 * KiB);
});

/** Makes a new ext4 of 16 MiB the place for nameless files. */
function smallTmpdir() {
  const folder = cleanUpUnder(tempFolder());
  const [device, small] = [join(folder, 'device'), join(folder, 'small')];
  fs.mkdirSync(small);
  emptyFile(device, 16 * MiB);
  run('mkfs.ext4', ['-q', '-m0', '-O', '^has_journal', device]);
  run('mount', ['-o', 'loop', device, small]);
  vi.stubEnv('TMPDIR', small);
  onTestFinished(() => void vi.unstubAllEnvs());
  return small;
}

const noise = (name, mebibytes) =>
  fileOf(through('zstd -1', new Random(name).bytes(mebibytes * MiB)));

test.skipIf(lacksRoot)(
  'unpacking stops before the disk is full, and gives the room back (needs root)',
  () => {
    const small = smallTmpdir();
    const free = () => fs.statfsSync(small).bavail * fs.statfsSync(small).bsize;
    const [atFirst, path] = [free(), noise('too large', 20)];
    const error = thrownBy(() => contentOf(path));
    expect(error.code).toBe('no-space');
    expect(error.message).toContain(`no room to unpack it in ${small}`);
    expect(error.message).toContain('almost full. Set TMPDIR');
    expect(free()).toBe(atFirst);
    const mostlyEmpty = fileOf(through('zstd', Buffer.concat([A, Buffer.alloc(40 * MiB)])));
    expect(withImage(mostlyEmpty, {}, ({ size }) => size)).toBe(A.length + 40 * MiB);
  },
);

test.skipIf(lacksRoot)(
  'an unused file makes room for another, and one in use does not (needs root)',
  () => {
    smallTmpdir();
    const [first, second] = [noise('first', 9), noise('second', 9)];
    withImage(first, {}, () => expectRefused(second, 'no-space', 'TMPDIR'));
    expect(contentOf(second).length).toBe(9 * MiB);
    expect(newFiles()).toBe(1);
  },
);

test.skipIf(lacksRoot).each(['gzip', 'xz --block-size=64KiB'])(
  '"%s" mounts (needs root)',
  (command) => {
    const disk = diskBytes('mounted');
    const { raw, unmount } = mountImage(tempFolder(), fileOf(through(command, disk)));
    expect(run('sha1sum', [raw], { timeout: 30_000 })).toContain(sha1(disk));
    unmount();
  },
);
