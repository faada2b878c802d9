import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { diskUsage, fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from '../../support/qemu.js';
import { expectSound } from '../../support/structure.js';
import { damagedRanges, expectExactLoss } from '../vdi/damage.js';
import {
  addExtension,
  CLOSED,
  entryOf,
  featuresOf,
  fieldOf,
  IN_USE,
  isAllDirty,
  makeHds,
  setEntry,
  setFields,
} from './images.js';

const CLUSTER = 4 * KiB;
const size = 8 * CLUSTER;
const LEAKED = [-1, 99];
const NECESSARY = 1;
const TRANSIT = 2;
const ones = Buffer.alloc(512, 1);
const filled = (...indexes) => indexes.map((index) => [index, 2 + index]);
const small = (options = {}) =>
  makeHds(join(memoryFolder(), 'disk.hds'), { size, clusters: filled(0), ...options });
const write = (path, offset, options = {}) =>
  withImage(path, options, (disk) => writeBytes(disk, offset, ones));
const unknown = (flags) => ({ magic: 0xabcdn, flags, data: Buffer.from('kept?') });

function expectQemuReads(path, model) {
  qemuCheck('parallels', path);
  qemuCompare('parallels', path, model.save(join(memoryFolder(), 'model.raw')));
}

describe('headers', () => {
  test.each([
    ['right behind the BAT', 512],
    ['at a cluster boundary', CLUSTER],
  ])('data that starts %s needs no offset in the header', (_, dataOffset) => {
    const { path, model } = small({ extended: false, dataOffset, fields: { dataSector: 0 } });
    write(path, 3 * CLUSTER);
    expect(entryOf(path, 3) * 512).toBe(dataOffset + CLUSTER);
    expectQemuReads(path, model.write(3 * CLUSTER, ones));
  });

  test('the high half of the size counts only under the extended magic', () => {
    const { path, model } = small({ extended: false, fields: { sectorsHigh: 7 } });
    expectImage(path, model);
    const large = join(dirname(path), 'large.hds');
    qemuImg('create', '-q', '-f', 'parallels', '-o', 'cluster_size=16M', large, '3T');
    write(large, 3 * TiB - 512);
    qemuIo('parallels', large, [`read -P 1 ${3 * TiB - 512} 512`]);
  });

  test('a file whose entries count sectors is full at 2 TiB', () => {
    const { path } = small({ extended: false, clusters: [], fields: { dataSector: 2 ** 32 - 8 } });
    write(path, 0);
    expect(thrownBy(() => write(path, 3 * CLUSTER)).errno).toBe('ENOSPC');
    expect(fs.statSync(path).size).toBe(2 * TiB);
  });

  test.each([
    [{ version: 3 }, /unknown Parallels version 3/],
    [{ flags: 2, mark: IN_USE }, /ploop was interrupted while it changed its version/],
    [{ clusterSectors: 0 }, /cluster size is 0/],
    [{ entries: 7 }, /7 clusters cannot hold/],
    [{ entries: 2 ** 31 }, /the limit is/],
    [{ entries: 2000 }, /before its BAT ends/],
  ])('%o is refused by name', (fields, message) => {
    expect(thrownBy(() => noticesOf(small({ fields }).path)).message).toMatch(message);
  });
});

describe('writing', () => {
  test.each([0, CLOSED, 0x37316470])('the mark is "in use" until it is %i again', (mark) => {
    const { path } = small({ fields: { mark, flags: 0x81 } });
    withImage(path, {}, (disk) => {
      expect(fieldOf(path, 'mark')).toBe(mark);
      writeBytes(disk, 0, ones);
      expect([fieldOf(path, 'mark'), fieldOf(path, 'flags')]).toEqual([IN_USE, 0x80]);
    });
    expect(fieldOf(path, 'mark')).toBe(mark);
  });

  test('the mark is durable before the data changes, and the data before the mark goes', () => {
    const { path } = small();
    const { log, wrapIo } = new Recorder(dirname(path));
    write(path, 0, { wrapIo });
    const steps = log.map(({ call, offset }) => offset ?? call);
    expect(steps).toEqual(['sync', 0, 'sync', CLUSTER, 'sync', 0, 'sync']);
  });

  test('a file left in use opens with a notice, and a write tidies it', () => {
    const { path, model } = small({ clusters: [...filled(0), LEAKED], fields: { mark: IN_USE } });
    expect(noticesOf(path)).toEqual({ writable: true, notices: expect.stringMatching(/in use/) });
    expect(() => qemuCheck('parallels', path)).toThrow('not closed correctly');
    write(path, 0);
    expectQemuReads(path, model.write(0, ones));
  });

  test('a punch gives host space back', () => {
    const { path, model } = small({ size: 2 * MiB, clusterBytes: MiB, clusters: filled(0, 1) });
    const before = diskUsage(path);
    withImage(path, {}, (disk) => disk.zero(0, MiB, 'punch'));
    expect(before - diskUsage(path)).toBe(MiB);
    expectQemuReads(path, model.zero(0, MiB));
  });

  test('an entry that points at metadata is never written through', () => {
    const { path } = small();
    addExtension(path, [unknown(TRANSIT)]);
    setEntry(path, 4, fieldOf(path, 'extensionSector') / 8);
    const before = fingerprint(dirname(path));
    expect(thrownBy(() => write(path, 4 * CLUSTER)).message).toMatch(/on the format extension/);
    expect(fingerprint(dirname(path))).toEqual(before);
  });
});

describe('the format extension', () => {
  test('no interruption leaves changed data beside a bitmap that misses it', () => {
    const { path } = small();
    addExtension(path, ['bitmap', unknown(TRANSIT), 'bitmap']);
    const command = (options) => write(path, 1024, options);
    interruptEverywhere(dirname(path), command, () => {
      const first = withImage(path, { readOnly: true }, (disk) => readBytes(disk, 1024, 1)[0]);
      const dirty = featuresOf(path).map(isAllDirty);
      expect(dirty).toEqual(first === 1 || dirty[0] ? [true, false, true] : [false, false, false]);
      expectSound(path, {}, { leaks: true });
    });
    expect(featuresOf(path).map(isAllDirty)).toEqual([true, false, true]);
  });

  test('a bitmap that is all dirty already is left where it is', () => {
    const { path } = small();
    addExtension(path, ['bitmap']);
    const notices = [];
    write(path, 0, { onNotice: (message) => notices.push(message) });
    const sector = fieldOf(path, 'extensionSector');
    write(path, 0, { onNotice: (message) => notices.push(message) });
    expect(fieldOf(path, 'extensionSector')).toBe(sector);
    expect(notices).toEqual([expect.stringMatching(/next incremental backup/)]);
  });

  test('an unknown feature in transit is kept, with the clusters that it may own', () => {
    const { path } = small({ clusters: [LEAKED, ...filled(0)] });
    addExtension(path, [unknown(0), unknown(TRANSIT)]);
    write(path, 5 * CLUSTER);
    checkImage(path, { repair: 'all' });
    expect(featuresOf(path)).toEqual([unknown(TRANSIT)]);
    expect(peek(path, CLUSTER, CLUSTER)).toEqual(Buffer.alloc(CLUSTER, 99));
  });

  test('an unknown feature without flags is dropped', () => {
    const { path, model } = small();
    addExtension(path, [unknown(0)]);
    write(path, 0);
    expect(fieldOf(path, 'extensionSector')).toBe(0);
    expectQemuReads(path, model.write(0, ones));
  });

  test('an unknown necessary feature is named, and the file is never changed', () => {
    const { path, model } = small({ clusters: [...filled(0), LEAKED] });
    addExtension(path, [unknown(NECESSARY)]);
    setFields(path, { mark: IN_USE });
    const before = fingerprint(dirname(path));
    expect(noticesOf(path)).toEqual({
      writable: false,
      notices: expect.stringMatching(/necessary Parallels feature 0xabcd/),
    });
    expectImage(path, model);
    checkImage(path, { repair: 'all' });
    expect(fingerprint(dirname(path))).toEqual(before);
  });

  test('a damaged one forbids writing until a repair drops it', () => {
    const { path, model } = small();
    addExtension(path, ['bitmap']);
    patchFile(path, fieldOf(path, 'extensionSector') * 512 + 1000, ones);
    expect(noticesOf(path)).toMatchObject({
      writable: false,
      notices: expect.stringMatching(/wrong checksum/),
    });
    expect(checkImage(path, { repair: 'all' }).corruptionsFixed).toBe(1);
    expect(noticesOf(path).writable).toBe(true);
    expectQemuReads(path, model);
  });

  test('one that QEMU wrote guest data over is ignored', () => {
    const { path, model } = small();
    addExtension(path, ['bitmap']);
    qemuIo('parallels', path, ['write -P 8 16k 4k']);
    expect(entryOf(path, 4) * 8).toBe(fieldOf(path, 'extensionSector'));
    write(path, 4 * CLUSTER);
    expectQemuReads(path, model.fill(4 * CLUSTER, CLUSTER, 8).write(4 * CLUSTER, ones));
  });

  test('one that ploop had cut off when it crashed is dropped by the first write', () => {
    const { path, model } = small();
    addExtension(path, ['bitmap']);
    fs.truncateSync(path, 2 * CLUSTER);
    setFields(path, { mark: IN_USE });
    write(path, 4 * CLUSTER);
    expect(featuresOf(path)).toEqual([]);
    expectQemuReads(path, model.write(4 * CLUSTER, ones));
  });

  test('a repair that clears the in-use mark does not revive a stale bitmap', () => {
    const { path } = small();
    addExtension(path, ['bitmap']);
    setFields(path, { mark: IN_USE });
    const repair = (options) => checkImage(path, { ...options, repair: 'leaks' });
    interruptEverywhere(dirname(path), repair, () => {
      expect(fieldOf(path, 'mark') === IN_USE || isAllDirty(featuresOf(path)[0])).toBe(true);
    });
    expect(fieldOf(path, 'mark')).toBe(CLOSED);
    expectSound(path);
  });
});

describe('check and repair', () => {
  test('leaks and the in-use mark are repaired at level "leaks"', () => {
    const clusters = [LEAKED, ...filled(3, 0), LEAKED];
    const { path, model } = small({ clusters, fields: { mark: IN_USE } });
    expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 3 });
    expect(checkImage(path, { repair: 'leaks' }).leaks).toBe(0);
    expect(fs.statSync(path).size).toBe(3 * CLUSTER);
    expectQemuReads(path, model);
  });

  test('shared, misplaced and lost clusters are found, and their repair can be interrupted', () => {
    const { path, model } = small({ extended: false, clusters: filled(0, 1) });
    setEntry(path, 3, entryOf(path, 1));
    setEntry(path, 5, entryOf(path, 0) + 4);
    setEntry(path, 7, 801);
    model.fill(3 * CLUSTER, CLUSTER, 3).write(5 * CLUSTER, model.read(CLUSTER / 2, CLUSTER));
    checkImage(path, { repair: 'leaks' });
    expect(damagedRanges(path, CLUSTER)).toEqual([1, 3, 5, 7].map((index) => [index, index + 1]));
    const repair = (options) => checkImage(path, { ...options, repair: 'all' });
    interruptEverywhere(dirname(path), repair, (options) => {
      expect(repair(options)).toMatchObject({ corruptions: 0, leaks: 0 });
      expectImage(path, model);
    });
    expectQemuReads(path, model);
  });

  test.each([
    ['a cluster', 512 + 1.25 * CLUSTER],
    ['the BAT', 64 + 4 * 6],
  ])('a file that ends inside %s loses exactly what check says', (_, fileBytes) => {
    const { path, model } = small({
      extended: false,
      clusters: filled(4, 1, 2),
      fields: { dataSector: 0 },
    });
    fs.truncateSync(path, fileBytes);
    expectExactLoss(path, model);
  });

  test("a bitmap's cluster that also holds guest data is given up by the bitmap", () => {
    const { path, model } = small();
    addExtension(path, ['bitmap']);
    setEntry(path, 2, fieldOf(path, 'extensionSector') / 8 + 1);
    expect(checkImage(path).findings).toMatchObject([
      {
        message: expect.stringMatching(/bitmap.*on guest data/),
        guest: { offset: 2 * CLUSTER, length: CLUSTER },
      },
    ]);
    expect(checkImage(path, { repair: 'all' })).toMatchObject({ corruptions: 0, leaks: 0 });
    expectImage(path, model.fill(2 * CLUSTER, 1, 1));
  });
});

test('a punched gap between clusters of 63 sectors is no leak', () => {
  const clusterBytes = 63 * 512;
  const clusters = [0, 1, 2].map((index) => [index, 1]);
  const options = { size: 4 * clusterBytes, clusterBytes, extended: false, clusters };
  const { path } = makeHds(join(memoryFolder(), 'disk.hds'), options);
  const entryAt = 64 + 4;
  withImage(path, {}, (disk) => disk.zero(clusterBytes, clusterBytes, 'punch'));
  patchFile(path, entryAt, Buffer.alloc(4));
  expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 0 });
});
