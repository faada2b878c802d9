import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { isWaitingAllowed, notAtHand, whenAtHand } from '../../../src/at-hand.js';
import { KiB, MiB } from '../../../src/units.js';
import { faultyServer } from '../../sources/remote/servers.js';
import { writeBytes } from '../../support/disks.js';
import { tempFolder } from '../../support/files.js';
import {
  imgmount,
  lacksRoot,
  mountImage,
  onFile,
  TRANSPORTS,
  tryImgmount,
} from '../../support/mounts.js';
import { Random } from '../../support/random.js';
import { attempt } from '../../support/run.js';
import { expectBytes } from '../lvm/expectations.js';
import { CONTENT, membersOf, placesIn, REGION, saved } from './build.js';
import { inMemory } from './opened.js';

const NEW = Buffer.alloc(KiB, 'new');

const isClean = (image) => image.readBigInt64LE(placesIn(image).at + 208) === -1n;
const dataOf = (image) => image.subarray(placesIn(image).data);

test.for(['read', 'write', 'zero'])(
  'no change is left half made because a %s on one member would have to wait',
  (call) => {
    const images = membersOf({ bitmap: {} });
    const { array, disks, close } = inMemory(images);
    const expected = Buffer.from(CONTENT).fill(0, REGION, 2 * REGION);
    NEW.copy(expected);
    const original = disks[1][call].bind(disks[1]);
    let calls = 0;
    disks[1][call] = (...args) => {
      calls++;
      // The data never arrives, so a request that is put off is not made again before the close.
      if (!isWaitingAllowed()) throw notAtHand(new Promise(() => {}));
      original(...args);
    };
    for (const change of [
      () => writeBytes(array.disk, 0, NEW),
      () => array.disk.zero(REGION, REGION, 'punch'),
    ])
      whenAtHand(change, () => {}, expect.unreachable);
    close();
    expect(calls).toBeGreaterThan(0);
    for (const image of images)
      expect([isClean(image), dataOf(image).equals(expected)]).toEqual([true, true]);
  },
);

describe.skipIf(lacksRoot)('a mirror in overlays over HTTP (needs root)', () => {
  const content = new Random('remote mirror').bytes(8 * MiB);
  /** Opening the array reads nothing near these. The overlay must copy the rest of their clusters. */
  const offsets = [3 * MiB + 100, 5 * MiB + 100];

  async function mounted(transport) {
    const server = await faultyServer();
    saved(server.folder, membersOf({ content, bitmap: {} }));
    const folder = tempFolder();
    const [first, second] = [0, 1].map((index) => `${server.url}/member${index}.img`);
    const flags = ['--volumes', '--overlay', join(folder, 'fix.qcow2'), '--transport', transport];
    const mount = mountImage(folder, first, '--with', second, ...flags);
    const halves = () =>
      [first, second].map((address, index) => {
        const overlay = join(folder, index === 0 ? 'fix.qcow2' : 'fix-2.qcow2');
        imgmount('convert', overlay, `${overlay}.raw`, '--to', 'raw', '--backing', address);
        return fs.readFileSync(`${overlay}.raw`);
      });
    return { ...mount, server, halves, file: join(mount.mountpoint, 'md-boot.raw') };
  }

  test.for(TRANSPORTS)('has equal halves and is clean after writes on %s', async (transport) => {
    const { file, unmount, halves } = await mounted(transport);
    onFile(
      file,
      offsets.map((offset) => ({ kind: 'write', offset, bytes: NEW })),
    );
    unmount();
    const expected = Buffer.from(content);
    for (const offset of offsets) NEW.copy(expected, offset);
    const images = halves();
    for (const image of images)
      expect([isClean(image), dataOf(image).equals(expected)]).toEqual([true, true]);
    expectBytes(inMemory(images).array, expected);
  });

  test('stays dirty if the server loses one member', async () => {
    const { file, mountpoint, server, halves } = await mounted('kernel');
    const lost = join(server.folder, 'member1.img');
    fs.renameSync(lost, `${lost}.away`);
    const write = [`of=${file}`, 'bs=1K', 'count=1', `seek=${5 * KiB + 1}`, 'conv=notrunc'];
    expect(attempt('dd', write, { input: NEW }).stderr).toMatch(/error writing/);
    expect(tryImgmount('unmount', mountpoint).stderr).toMatch(/stays marked as dirty/);
    fs.renameSync(`${lost}.away`, lost);
    const images = halves();
    expect(dataOf(images[0]).equals(dataOf(images[1]))).toBe(false);
    expect(images.map(isClean)).toEqual([false, false]);
  });
});
