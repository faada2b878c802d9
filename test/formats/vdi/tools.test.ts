import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { convertImage } from '../../../src/tools/convert.js';
import { createImage } from '../../../src/tools/create.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { KiB, MiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
  writeBytes,
} from '../../support/disks.js';
import { fingerprint, memoryFolder } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from '../../support/qemu.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { expectSound } from '../../support/structure.js';
import { damagedRanges, expectExactLoss } from './damage.js';
import {
  expectChain,
  expectValid,
  FREE,
  headerOf,
  makeVdi,
  setEntry,
  setFields,
} from './images.js';

const BLOCK = 4 * KiB;
const size = 8 * BLOCK;
const LEAKED = [-1, 99];
const filled = (...indexes) => indexes.map((index) => [index, 1 + index]);
const small = (options) => makeVdi(join(memoryFolder(), 'disk.vdi'), { size, ...options });
const bytesOf = (model) => model.read(0, model.size);

function expectQemuReads(path, model) {
  qemuCheck('vdi', path);
  const raw = model.save(join(memoryFolder(), 'model.raw'));
  qemuCompare('vdi', path, raw);
  sevenZipCompare('vdi', path, raw);
  expectValid(path);
}

describe('check and repair', () => {
  test('leaks are repaired by moving the last blocks up, and QEMU finds the result clean', () => {
    const blocks = [LEAKED, ...filled(3, 0), LEAKED];
    const { path, model } = small({ size: 4 * MiB, blockBytes: MiB, blocks });
    const before = fingerprint(dirname(path));
    expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 2 });
    expect(fingerprint(dirname(path))).toEqual(before);
    expect(() => qemuCheck('vdi', path)).toThrow(/mismatch/);
    expect(checkImage(path, { repair: 'leaks' })).toMatchObject({ leaks: 0, leaksFixed: 2 });
    expectQemuReads(path, model);
  });

  test.each([
    ['high', 6, { corruptions: 0, leaks: 4 }],
    ['low', 1, { corruptions: 1, leaks: 0, damaged: [] }],
  ])('a count that is too %s is found and corrected', (_, allocated, report) => {
    const { path, model } = small({ blocks: filled(1, 2) });
    setFields(path, { allocated });
    expect(checkImage(path)).toMatchObject(report);
    checkImage(path, { repair: 'all' });
    expectChain([path], bytesOf(model));
  });

  /** Block 6 shares the slot of block 1, block 4 is gone, and block 2 is cut in half. */
  function damaged() {
    const { path, model } = small({ extraBytes: 512, blocks: [LEAKED, ...filled(1, 2, 4)] });
    setEntry(path, 6, 1);
    fs.truncateSync(path, fs.statSync(path).size - 512 - 1.5 * BLOCK);
    model.fill(6 * BLOCK, BLOCK, 2).zero(2.5 * BLOCK, 2.5 * BLOCK);
    return { path, model };
  }

  test('damage is reported by guest range, and only "all" touches it', () => {
    const { path, model } = damaged();
    const before = fingerprint(dirname(path));
    checkImage(path, { repair: 'leaks' });
    expect(damagedRanges(path, BLOCK)).toEqual([
      [1, 2],
      [2.5, 3],
      [4, 5],
      [6, 7],
    ]);
    expect(fingerprint(dirname(path))).toEqual(before);
    const notices = [];
    checkImage(path, { repair: 'all', onNotice: (message) => notices.push(message) });
    expect(notices.join()).toMatch(/1 of .* are lost.*1 of .* past the end.*1 of .* now copies/);
    expectChain([path], bytesOf(model));
  });

  test.each([
    ['a block', 1024 + 1.25 * BLOCK],
    ['the map', 512 + 4 * 6],
  ])('a file that ends inside %s loses exactly what check says', (_, fileBytes) => {
    const { path, model } = small({ blocks: filled(4, 1, 2) });
    fs.truncateSync(path, fileBytes);
    expectExactLoss(path, model);
  });

  test('a file that ends inside its map is not repaired, and says so', () => {
    const { path } = small({ blocks: filled(1) });
    fs.truncateSync(path, 520);
    const before = fingerprint(dirname(path));
    const notices = [];
    checkImage(path, { repair: 'all', onNotice: (message) => notices.push(message) });
    expect(notices).toEqual([expect.stringMatching(/ends inside its table/)]);
    expect(fingerprint(dirname(path))).toEqual(before);
  });

  test('a damaged entry past the end of the disk has no range', () => {
    const { path } = small();
    setFields(path, { sizeLow: 4 * BLOCK });
    setEntry(path, 6, 99);
    expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
  });

  test('a map sector that was zeroed is one finding', () => {
    const { path } = small({ blocks: filled(0) });
    for (let index = 1; index < 8; index++) setEntry(path, index, 0);
    expect(checkImage(path)).toMatchObject({
      corruptions: 1,
      damaged: [{ offset: 0, length: size }],
    });
  });

  test('an interrupted repair can be run again', () => {
    const { path, model } = damaged();
    const repair = (options) => checkImage(path, { ...options, repair: 'all' });
    interruptEverywhere(dirname(path), repair, (options) => {
      expect(repair(options)).toMatchObject({ corruptions: 0, leaks: 0 });
      expectChain([path], bytesOf(model));
    });
  });

  test('an interrupted repair of leaks leaves at worst leaks', () => {
    const { path, model } = small({ blocks: [LEAKED, LEAKED, ...filled(5, 1, 2), LEAKED] });
    const repair = (options) => checkImage(path, { ...options, repair: 'leaks' });
    interruptEverywhere(dirname(path), repair, () => {
      expectImage(path, model);
      expectValid(path, { leaks: true });
    });
    expectValid(path);
  });
});

describe('create and convert', () => {
  test.each([
    ['off', 1],
    ['on', 2],
  ])('static=%s keeps the exact size, and QEMU reads and writes it', async (isStatic, type) => {
    const folder = memoryFolder();
    const path = join(folder, 'new.vdi');
    const model = new Model(3 * MiB + 1536).fill(MiB - 5, 10, 3).fill(3 * MiB, 1536, 4);
    const source = model.save(join(folder, 'source.raw'));
    await convertImage(source, path, { formatOptions: { static: isStatic } });
    expect(headerOf(path)).toMatchObject({ type, size: model.size, allocated: type + 2 });
    qemuIo('vdi', path, ['write -P 6 2M 512']);
    expectQemuReads(path, model.fill(2 * MiB, 512, 6));
  });

  test('a child records both UUIDs of its parent', () => {
    const base = small({ blocks: filled(0, 7) });
    const path = join(dirname(base.path), 'child.vdi');
    createImage(path, { parent: base.path, formatOptions: { cluster_size: '512K' } });
    withImage(path, {}, (disk) => writeBytes(disk, 100, Buffer.alloc(10, 50)));
    expect(headerOf(path)).toMatchObject({ type: 4, blockBytes: 512 * KiB });
    expectChain([base.path, path], bytesOf(base.model.fill(100, 10, 50)));
  });

  test('a block size that QEMU refuses gets a notice', () => {
    const path = join(memoryFolder(), 'new.vdi');
    const notices = [];
    const onNotice = (message) => notices.push(message);
    createImage(path, { size: 4 * MiB, onNotice });
    createImage(path, {
      size: 4 * MiB,
      onNotice,
      force: true,
      formatOptions: { cluster_size: '2M' },
    });
    expect(notices).toEqual([expect.stringMatching(/blocks of 2 MiB, but QEMU does not/)]);
    expect(() => qemuImg('info', path)).toThrow(/block size/);
  });

  test('what a VDI cannot be is refused, and leaves no file', () => {
    const folder = memoryFolder();
    const raw = new Model(MiB).save(join(folder, 'base.raw'));
    const refusal = (options) =>
      thrownBy(() => createImage(join(folder, 'x.vdi'), options)).message;
    expect(refusal({ size: 1000 })).toMatch(/multiple of 512/);
    expect(refusal({ size: 2 ** 50 })).toMatch(/at most 256 TiB/);
    expect(refusal({ parent: raw })).toMatch(/parent of a VDI is a VDI/);
    expect(refusal({ size: MiB, formatOptions: { cluster_size: '4K' } })).toMatch(/512K to 8M/);
    expect(fs.readdirSync(folder)).toEqual(['base.raw']);
  });
});

describe('resize', () => {
  test.each([
    ['in its room', 100 * MiB, 1024],
    ['over the first block', 200 * MiB + 512, MiB + 1024],
    ['over more blocks than there are', 600 * 1024 * MiB, 3 * MiB + 1024],
  ])('the map grows %s, and QEMU carries on', (_, newSize, dataOffset) => {
    const path = join(memoryFolder(), 'disk.vdi');
    qemuImg('create', '-q', '-f', 'vdi', path, 2 * MiB);
    qemuIo('vdi', path, ['write -P 1 1M 1M', 'write -P 2 0 1M']);
    resizeImage(path, { to: newSize });
    expect(headerOf(path)).toMatchObject({ size: newSize, dataOffset, allocated: 2 });
    const last = `${newSize - 512} 512`;
    qemuIo('vdi', path, [
      `read -P 0 ${last}`,
      `write ${last}`,
      'read -P 2 0 1M',
      'read -P 1 1M 1M',
    ]);
    qemuCheck('vdi', path);
    expectValid(path);
  });

  test('the header changes only once all else is durable', () => {
    const { path } = small({ blocks: filled(0, 1) });
    const { log, wrapIo } = new Recorder(dirname(path));
    resizeImage(path, { to: 200 * BLOCK }, { wrapIo });
    const before = log.filter((_, index) => log[index + 1]?.offset === 0);
    expect(new Set(before.map(({ call }) => call))).toEqual(new Set(['sync']));
  });

  test('shrinking, and growing a cut-off image, are refused with the reason', () => {
    const { path } = small({ blocks: filled(0) });
    const refusal = (by) => {
      const before = fingerprint(dirname(path));
      const { message } = thrownBy(() => resizeImage(path, { by }, { shrink: true }));
      expect(fingerprint(dirname(path))).toEqual(before);
      return message;
    };
    expect(refusal(-BLOCK)).toMatch(/cannot shrink/);
    fs.truncateSync(path, 2000);
    expect(refusal(BLOCK)).toMatch(/truncated/);
  });

  test.each([
    ['in its room', 5 * MiB + 512, [0, 1, 2], []],
    ['over its first block', 130 * MiB, [1, 0, 2], [expect.stringMatching(/first blocks move/)]],
  ])('a static image grows its map %s, and has every block', (_, newSize, firstSlots, told) => {
    const path = join(memoryFolder(), 'disk.vdi');
    qemuImg('create', '-q', '-f', 'vdi', '-o', 'static=on', path, 2 * MiB);
    qemuIo('vdi', path, ['write -P 1 0 4k', 'write -P 2 1M 4k']);
    const notices = [];
    resizeImage(path, { to: newSize }, { onNotice: (message) => notices.push(message) });
    const { type, allocated, map } = headerOf(path);
    expect([type, allocated, map.slice(0, 3), notices]).toEqual([
      2,
      Math.ceil(newSize / MiB),
      firstSlots,
      told,
    ]);
    expectQemuReads(path, new Model(newSize).fill(0, BLOCK, 1).fill(MiB, BLOCK, 2));
  });

  test('interrupted, a static image is the old disk or the new, and VirtualBox opens it', () => {
    const { path, model } = small({ size: 2.5 * BLOCK, type: 2, blocks: filled(0, 1, 2) });
    const grown = model.resized(130 * BLOCK);
    const resize = (options) => resizeImage(path, { to: grown.size }, options);
    interruptEverywhere(dirname(path), resize, (options) => {
      expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model, grown]);
      expectSound(path, {}, { leaks: true });
      const { allocated, blocks, map } = headerOf(path);
      expect([allocated, map.includes(FREE)]).toEqual([blocks, false]);
      resize(options);
      expectValid(path);
    });
    expectChain([path], bytesOf(grown));
  });

  test('a static image that lacks a block counts every slot that a new block must avoid', () => {
    const { path, model } = small({
      size: 3 * BLOCK,
      type: 2,
      blocks: [LEAKED, LEAKED, ...filled(0, 1)],
    });
    setFields(path, { allocated: 3 });
    expect(checkImage(path).corruptions).toBe(1);
    resizeImage(path, { to: 5 * BLOCK });
    expectChain([path], bytesOf(model.resized(5 * BLOCK)));
  });

  test('a logical geometry gets the cylinders that VirtualBox would give it', () => {
    const { path } = small();
    setFields(path, {
      headerBytes: 400,
      cylinders: 4,
      heads: 2,
      trackSectors: 8,
      logicalSectorBytes: 512,
    });
    resizeImage(path, { to: 21 * BLOCK });
    expect(headerOf(path)).toMatchObject({ cylinders: 10, heads: 2, trackSectors: 8 });
  });

  test('interrupted, a full child on a longer parent shows the old disk or the new', () => {
    const base = small({ blocks: filled(0, 2, 3, 7) });
    const { path, model } = makeVdi(join(dirname(base.path), 'child.vdi'), {
      size: 2.5 * BLOCK,
      parent: base,
      blocks: [LEAKED, [1, 50], [2, 60]],
    });
    const grown = model.resized(1200 * BLOCK);
    const resize = (options) => resizeImage(path, { to: grown.size }, options);
    interruptEverywhere(dirname(path), resize, (options) => {
      expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model, grown]);
      expectSound(path, {}, { leaks: true });
      checkImage(path, { ...options, repair: 'leaks' });
      expectValid(path);
    });
    expectChain([base.path, path], bytesOf(grown));
  });
});

describe('commit', () => {
  test('an interrupted commit into a smaller parent can be run again', () => {
    const base = small({ size: 4 * BLOCK, blocks: filled(0, 1, 2) });
    const before = headerOf(base.path);
    const { path, model } = makeVdi(join(dirname(base.path), 'child.vdi'), {
      size,
      parent: base,
      blocks: [[1, 0], ...filled(6, 3)],
    });
    const commit = (options) => commitImage(path, options);
    interruptEverywhere(dirname(path), commit, (options) => {
      expectImage(path, model, { ignoreParentId: true });
      commit(options);
      expectImage(path, model);
      expectImage(base.path, model);
      expectValid(base.path, { leaks: true });
    });
    expectChain([base.path], bytesOf(model));
    expectChain([base.path, path], bytesOf(model));
    expect(headerOf(path)).toMatchObject({ allocated: 0, map: new Array(8).fill(FREE) });
    expect(headerOf(base.path).modified).not.toEqual(before.modified);
  });
});
