import * as fs from 'node:fs';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { isWaitingAllowed, whenAtHand } from '../../../src/at-hand.js';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { KiB, MiB } from '../../../src/units.js';
import { openImage } from '../../../src/image/open-image.js';
import { thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { openVolumes } from '../../support/volumes.js';
import { luksFile, PASSPHRASE } from '../luks/build.js';
import { expectReadOnly } from '../lvm/expectations.js';
import { CONTENT, membersOf, placesIn, REGION, saved } from './build.js';
import { arraysOn, inMemory } from './opened.js';

afterEach(() => void vi.useRealTimers());

const NEW = Buffer.alloc(KiB, 'new');

/** What the kernel would find on a member. */
function stateOf(image, version = '1.2') {
  const { at, bitmap, data } = placesIn(image, version);
  const isOld = version === '0.90';
  return {
    isClean: isOld ? (image[at + 132] & 1) === 1 : image.readBigInt64LE(at + 208) === -1n,
    events: image.readUInt32LE(at + (isOld ? 156 : 200)),
    bitmapEvents: image.readUInt32LE(bitmap + 24),
    hasBit: (region) => Boolean(image[bitmap + 256 + (region >> 3)] & (1 << (region % 8))),
    data: image.subarray(data, data + CONTENT.length),
  };
}
const marksOn = (images) =>
  images
    .map((image) => stateOf(image))
    .map(({ isClean, events }) => `${isClean ? 'clean' : 'dirty'} ${events}`);
const both = (mark) => [mark, mark];

test.for(['0.90', '1.0', '1.1', '1.2'])(
  'mdadm sees %s dirty with its bits, and then clean',
  (version) => {
    const images = membersOf({ version, bitmap: {} });
    const { array, close } = inMemory(images);
    const report = () => run('mdadm', ['--examine', saved(memoryFolder(), images)[1]]);
    writeBytes(array.disk, 8 * REGION - 1, NEW);
    expect(report()).toMatch(/State : active[^]*correct\s+Events : 11/);
    const { hasBit } = stateOf(images[1], version);
    expect([...Array(24).keys()].filter(hasBit)).toEqual([7, 8]);
    close();
    expect(report()).toMatch(/State : clean[^]*correct\s+Events : 12/);
  },
);

test('looking, and a change of no bytes, write nothing', () => {
  const { array, disks, close } = inMemory(membersOf({ bitmap: {} }));
  readBytes(array.disk, 0, array.size);
  writeBytes(array.disk, 0, Buffer.alloc(0));
  expect(thrownBy(() => writeBytes(array.disk, array.size, NEW)).code).toBe('out-of-range');
  close();
  expect(disks.map(({ calls }) => calls)).toEqual(both(['close']));
});

test('it is clean five seconds after the last write, whether or not that was flushed', () => {
  vi.useFakeTimers();
  const images = membersOf();
  const { array, errors } = inMemory(images);
  for (const [round, isFlushed] of [false, true].entries()) {
    for (let count = 0; count < 3; count++) {
      writeBytes(array.disk, 0, NEW);
      if (isFlushed) array.disk.flush();
      vi.advanceTimersByTime(4900);
      expect(marksOn(images)).toEqual(both(`dirty ${11 + 2 * round}`));
    }
    vi.advanceTimersByTime(200);
    expect(marksOn(images)).toEqual(both(`clean ${12 + 2 * round}`));
  }
  vi.advanceTimersByTime(60_000);
  expect([vi.getTimerCount(), errors]).toEqual([0, []]);
});

test('only the first write to a region waits for a flush', () => {
  const { array, disks } = inMemory(membersOf({ bitmap: {} }));
  const flushes = [0, 1, REGION, REGION + 1, 2].map((offset) => {
    writeBytes(array.disk, offset, NEW);
    return disks[1].calls.splice(0).filter((call) => call === 'flush').length;
  });
  expect(flushes).toEqual([2, 0, 1, 0, 0]);
});

test('a copy of a member from before our writes is then out of date', () => {
  const images = membersOf();
  const old = Buffer.from(images[0]);
  const { array, close } = inMemory(images);
  writeBytes(array.disk, 0, NEW);
  close();
  expect(readBytes(inMemory([old, images[1]]).array.disk, 0, KiB)).toEqual(NEW);
});

test('a mirror of mirrors is left clean at both levels', () => {
  const images = membersOf({ name: 'top' }).flatMap((content, at) =>
    membersOf({ name: `${at}`, content }),
  );
  const { named, close } = inMemory(images);
  writeBytes(named('md-top').disk, 0, NEW);
  close();
  const reopened = inMemory(images).volumes.slice(4);
  expect(reopened.map(({ disk }) => disk.writable)).toEqual([true, true, true]);
});

test.for([
  [{ synced: 0 }, /not clean/],
  [{ each: [{ events: 9 }] }, /interrupted/],
  [{ features: 256 }, /cluster/],
  [{ bitmap: { version: 6 } }, /bitmap/],
  [{ bitmap: { events: 9 } }, /bitmap/],
  [{ each: [{}, { bitmap: {} }] }, /bitmap/],
])('with %j it is read-only', ([options, reason]) => {
  expectReadOnly(inMemory(membersOf(options)).array, reason);
});

test('if one image is read-only, the other is not touched', () => {
  const { array, disks } = inMemory(membersOf());
  disks[1].writable = false;
  expect(thrownBy(() => writeBytes(array.disk, 0, NEW)).code).toBe('read-only');
  expect(disks[0].calls).toEqual([]);
});

test('a superblock that was wiped meanwhile is not brought back', () => {
  const images = membersOf();
  const { array, disks } = inMemory(images);
  images[1].fill(0, 4 * KiB, 8 * KiB);
  expect(thrownBy(() => writeBytes(array.disk, 0, NEW)).message).toMatch(/on disk2 has changed/);
  expect(disks[0].calls).toEqual([]);
});

test('a discard that an encrypted member would refuse reaches none', () => {
  const folder = memoryFolder();
  const content = Buffer.concat([CONTENT], MiB - 64 * KiB);
  const [plain, secret] = membersOf({ content });
  const paths = [...saved(folder, [plain]), luksFile(`${folder}/luks`, { content: secret }).path];
  const { disk } = openVolumes(paths, { keys: [PASSPHRASE], format: 'raw' }).named('md-boot');
  expect(thrownBy(() => disk.zero(0, 64 * KiB, 'punch')).errno).toBe('ENOTSUP');
  expect(fs.readFileSync(paths[0]).equals(plain)).toBe(true);
});

test('a write waits for a remote member, and is not put off halfway', () => {
  const { array, disks } = inMemory(membersOf());
  const mayWait = new Set();
  const { write } = disks[1];
  disks[1].write = (...args) => (mayWait.add(isWaitingAllowed()), write.apply(disks[1], args));
  whenAtHand(
    () => writeBytes(array.disk, 0, NEW),
    () => {},
    expect.unreachable,
  );
  expect([...mayWait]).toEqual([true]);
});

describe('after a failure', () => {
  function failOnce(disk, call, skip = 0) {
    disk[call] = (...args) => {
      if (skip-- === 0) throw new ImgmountError('no-space', 'full');
      return Object.getPrototypeOf(disk)[call].apply(disk, args);
    };
  }

  test.for(['write', 'settle', 'flush'])('of a %s on one member, it stays dirty', (call) => {
    const images = membersOf();
    const { array, disks, close } = inMemory(images);
    writeBytes(array.disk, 0, NEW);
    failOnce(disks[1], call);
    const steps = () => {
      writeBytes(array.disk, KiB, NEW);
      array.disk.settle();
      array.disk.flush();
    };
    expect(thrownBy(steps).message).toBe('full');
    steps();
    expect(thrownBy(close).message).toMatch(/md-boot: it stays marked as dirty/);
    expect([marksOn(images), disks.map(({ calls }) => calls.at(-1))]).toEqual([
      both('dirty 11'),
      both('close'),
    ]);
  });

  test('to mark it dirty, no data is written', () => {
    const images = membersOf();
    const { array, disks } = inMemory(images);
    failOnce(disks[1], 'flush');
    expect(thrownBy(() => writeBytes(array.disk, 0, NEW)).message).toBe('full');
    for (const image of images) expect(stateOf(image).data.equals(CONTENT)).toBe(true);
  });

  test('to mark it clean, the next write marks every member dirty again', () => {
    vi.useFakeTimers();
    const images = membersOf();
    const { array, disks, errors, close } = inMemory(images);
    writeBytes(array.disk, 0, NEW);
    failOnce(disks[1], 'write');
    vi.advanceTimersByTime(6000);
    expect([marksOn(images), errors.length]).toEqual([['clean 12', 'dirty 11'], 1]);
    writeBytes(array.disk, 0, NEW);
    expect(marksOn(images)).toEqual(both('dirty 12'));
    expect(thrownBy(close).message).toMatch(/stays marked as dirty/);
  });
});

describe('a power cut', () => {
  /** Cuts the power at every point of some writes, and throws if md's promise is ever broken. */
  function cutEverywhere({ version, bitmap, format = 'raw', slots = 2 }, ignoreSync) {
    vi.useFakeTimers();
    const folder = memoryFolder();
    const paths = saved(folder, membersOf({ version, bitmap, slots })).map((base) => {
      if (format === 'raw') return base;
      qemuImg(
        'create',
        '-f',
        format,
        '-o',
        'cluster_size=4k',
        '-F',
        'raw',
        '-b',
        base,
        `${base}.top`,
      );
      return `${base}.top`;
    });
    const recorder = new Recorder(folder, ignoreSync);
    const { wrapIo } = recorder;
    const { array, close } = arraysOn(paths.map((path) => openImage(path, { format, wrapIo })));
    const random = new Random(`md power cut ${version}`);
    const flushed = [];
    for (let step = 0; step < 6; step++) {
      const [offset, bytes] = [(4 * step + 1) * REGION - KiB, random.bytes(2 * KiB)];
      if (step === 4) array.disk.zero(offset, bytes.fill(0).length, 'punch');
      else array.disk.write(bytes, 0, bytes.length, offset, step % 2 === 1);
      if (step === 1) array.disk.flush();
      if (step === 2) vi.advanceTimersByTime(6000);
      if (step === 1 || step === 2) flushed.push({ offset, bytes, from: recorder.log.length });
    }
    close();

    let differing = 0;
    recorder.forEachCrash(random, (point) => {
      const images = paths.map((path) =>
        withImage(path, { format, readOnly: true }, (disk) => readBytes(disk, 0, disk.size)),
      );
      const states = images.map((image) => stateOf(image, version));
      const events = states.map((state) => state.events);
      expect(Math.max(...events) - Math.min(...events), 'events apart').toBeLessThan(2);
      for (const { bitmapEvents } of bitmap ? states : [])
        expect(bitmapEvents, 'unsafe: a stale bitmap').toBeGreaterThanOrEqual(Math.max(...events));
      for (let region = 0; region < CONTENT.length / REGION; region++) {
        const [first, ...others] = states.map(({ data }) =>
          data.subarray(region * REGION, (region + 1) * REGION),
        );
        if (others.every((other) => other.equals(first))) continue;
        differing++;
        const isMarked = states.every(
          ({ isClean, hasBit }) => !isClean && (!bitmap || hasBit(region)),
        );
        expect(isMarked, `unsafe: region ${region} differs`).toBe(true);
      }
      const { array: after, warnings } = inMemory(images);
      expect(warnings).toEqual([]);
      for (const { offset, bytes } of flushed.filter(({ from }) => from <= point))
        expect(readBytes(after.disk, offset, bytes.length).equals(bytes)).toBe(true);
    });
    return differing;
  }

  test.for([
    { version: '0.90', bitmap: {} },
    { version: '1.0', slots: 3 },
    { version: '1.2', bitmap: {}, format: 'qcow2' },
  ])('never leaves members that differ where md would not resync them: %j', (options) => {
    expect(cutEverywhere(options)).toBeGreaterThan(0);
  });

  test('would, without the flushes', () => {
    const withoutFlushes = () => cutEverywhere({ version: '1.2' }, () => true);
    expect(thrownBy(withoutFlushes).message).toMatch(/unsafe|events apart/);
  });
});
