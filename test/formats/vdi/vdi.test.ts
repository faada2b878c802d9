import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { diskUsage, fingerprint, memoryFolder, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuCheck, qemuImg, qemuIo } from '../../support/qemu.js';
import { expectValid, FREE, headerOf, makeVdi, setEntry, setFields, ZERO } from './images.js';

const BLOCK = 4 * KiB;
const size = 8 * BLOCK;
const ones = Buffer.alloc(512, 1);
const write = (path, offset, options = {}) =>
  withImage(path, options, (disk) => writeBytes(disk, offset, ones));
const small = (options = {}) => makeVdi(join(memoryFolder(), 'disk.vdi'), { size, ...options });

function qemuDisk(diskSize, commands = []) {
  const path = join(memoryFolder(), 'disk.vdi');
  qemuImg('create', '-q', '-f', 'vdi', path, diskSize);
  if (commands.length > 0) qemuIo('vdi', path, commands);
  return path;
}

describe('writing', () => {
  test('the first write gives a new modification UUID, and changes no other field', () => {
    const { path } = small({ blocks: [[0, 7]] });
    setFields(path, { flags: 1 });
    const before = headerOf(path);
    write(path, 0);
    const after = headerOf(path);
    expect(after.modified).not.toEqual(before.modified);
    expect({ ...after, modified: before.modified }).toEqual(before);
  });

  test('no interruption leaves changed data under the old modification UUID', () => {
    const { path } = small({ blocks: [[0, 7]] });
    const { modified, dataOffset } = headerOf(path);
    const command = (options) => {
      // In several sectors, so that a power cut lets some of them through.
      withImage(path, options, (disk) => {
        for (let at = 0; at < BLOCK; at += 1024) writeBytes(disk, at, ones);
      });
    };
    interruptEverywhere(dirname(path), command, () => {
      const isChanged = peek(path, dataOffset, BLOCK).includes(1);
      expect(isChanged && headerOf(path).modified.equals(modified)).toBe(false);
    });
  });

  test('a new block is a hole but for what was written', () => {
    const path = qemuDisk(8 * MiB);
    write(path, 3 * MiB + 512);
    expect(diskUsage(path)).toBeLessThan(32 * KiB);
    expectValid(path);
    qemuIo('vdi', path, ['read -P 0 3M 512', `read -P 1 ${3 * MiB + 512} 512`]);
  });

  test('a punch gives host space back, and the image stays clean', () => {
    const path = qemuDisk(4 * MiB, ['write -P 9 0 3M']);
    withImage(path, {}, (disk) => disk.zero(0, 2 * MiB + 64 * KiB, 'punch'));
    expect(diskUsage(path)).toBeLessThan(MiB);
    qemuCheck('vdi', path);
    expectValid(path);
    qemuIo('vdi', path, ['read -P 0 0 2112k', 'read -P 9 2112k 960k']);
  });

  test('blocks are reserved in batches, not with a barrier each', () => {
    const { path } = small({ size: 200 * BLOCK });
    const { log, wrapIo } = new Recorder(memoryFolder());
    withImage(path, { wrapIo }, (disk) => {
      writeBytes(disk, 0, ones);
      log.length = 0;
      for (let index = 199; index > 100; index--) writeBytes(disk, index * BLOCK, ones);
      expect(log.filter(({ call }) => call === 'sync')).toEqual([]);
      expect(headerOf(path).allocated).toBe(200);
    });
    expect(headerOf(path).allocated).toBe(100);
  });

  test('slots that a crash leaked are used again, and show nothing of their old bytes', () => {
    const leaked = [-1, 9];
    const { path, model } = small({ size: 3 * BLOCK, blocks: [leaked, [1, 7], leaked] });
    for (const offset of [512, 2 * BLOCK]) {
      write(path, offset);
      model.write(offset, ones);
    }
    expectImage(path, model);
    expectValid(path);
  });

  test('a count that is too low does not make a new block replace a live one', () => {
    const { path, model } = small({ blocks: [[5, 7]] });
    setFields(path, { allocated: 0 });
    write(path, 0);
    expectImage(path, model.write(0, ones));
    expectValid(path);
  });

  test('the extra data of a block is neither shown nor changed', () => {
    const { path } = small({ extraBytes: 512, blocks: [[0, 7]] });
    withImage(path, {}, (disk) => disk.zero(0, size, 'punch'));
    expect(peek(path, headerOf(path).dataOffset, 513)).toEqual(
      Buffer.alloc(513).fill(0xee, 0, 512),
    );
  });

  test('a block that is mapped twice stops the file from growing', () => {
    const { path } = small({ blocks: [[0, 7]] });
    setEntry(path, 3, 0);
    const { size: fileBytes } = fs.statSync(path);
    expect(thrownBy(() => write(path, 5 * BLOCK)).message).toMatch(/mapped twice/);
    expect(fs.statSync(path).size).toBe(fileBytes);
  });

  test.each([4096, 8191, 8192])('a long free run ends at block %i', (index) => {
    const { path } = small({ size: 20_000 * BLOCK, blocks: [[index, 7]] });
    const { run } = withImage(path, {}, (disk) => disk.engine.extent(0, disk.size));
    expect(run).toEqual({ kind: 'absent', length: index * BLOCK });
  });

  test('offsets past 2 TiB are right', () => {
    const offset = 2 * TiB + 4 * GiB + 512;
    const path = qemuDisk(offset + MiB, [`write -P 5 ${offset + 512} 512`]);
    withImage(path, {}, (disk) => {
      expect(readBytes(disk, offset + 512, 512)).toEqual(Buffer.alloc(512, 5));
      writeBytes(disk, offset - MiB, ones);
    });
    qemuIo('vdi', path, [`read -P 1 ${offset - MiB} 512`]);
  });
});

describe('headers', () => {
  test.each([
    [{ version: 0x20000 }, /unknown VDI version 2\.0/],
    [{ version: 1 }, /unknown VDI version 0\.1/],
    [{ type: 5 }, /unknown VDI type 5/],
    [{ flags: 4 }, /unknown VDI flags/],
    [{ blockBytes: 3000 }, /block size is 3000/],
    [{ blocks: 7 }, /7 blocks cannot hold/],
    [{ blocks: 2 ** 31 }, /the limit is/],
    [{ dataOffset: 512 }, /before its block map ends/],
  ])('%o is refused by name', (fields, message) => {
    const { path } = small();
    setFields(path, fields);
    expect(thrownBy(() => withImage(path, {}, () => {})).message).toMatch(message);
  });

  test('version 1.0 with blocks off the sector grid is read, and not written', () => {
    const { path, model } = small({ mapOffset: 456, dataOffset: 488, blocks: [[2, 7]] });
    setFields(path, { version: 0x10000 });
    expectImage(path, model);
    expect(noticesOf(path)).toEqual({
      writable: false,
      notices: expect.stringMatching(/not aligned to sectors/),
    });
  });

  test.each([
    [0x100, 'dynamic'],
    [0x10000, 'static'],
    [0x20000, 'differencing'],
  ])("VirtualBox's flag %i makes a normal image %s", (flags, variant) => {
    const base = small({ blocks: [[0, 7]] });
    const parent = variant === 'differencing' ? base : undefined;
    const { path, model } = makeVdi(join(dirname(base.path), 'flagged.vdi'), {
      size,
      parent,
      type: 1,
    });
    setFields(path, { flags });
    expect(withImage(path, {}, ({ layers }) => layers[0].description.variant)).toBe(variant);
    expectImage(path, model);
  });

  test('a size that is no multiple of 512 is kept', () => {
    const { path, model } = small({ size: BLOCK + 100, blocks: [[1, 7]] });
    expectImage(path, model);
  });
});

describe('parents', () => {
  function family(basePlace, childPlace) {
    const folder = memoryFolder();
    const blocks = [0, 1, 2].map((index) => [index, 7]);
    const base = makeVdi(join(folder, basePlace), { size, blocks });
    const child = makeVdi(join(folder, childPlace), { size, parent: base, blocks: [[2, 8]] });
    return { folder, base, child };
  }

  test.each([
    ['renamed.bin', 'child.vdi'],
    ['base.vdi', 'Snapshots/{1234}.vdi'],
  ])('%s is found from %s by its UUID, among other disks', (basePlace, childPlace) => {
    const { folder, child } = family(basePlace, childPlace);
    makeVdi(join(folder, 'another.vdi'), { size, blocks: [[0, 66]] });
    expectImage(child.path, child.model);
  });

  test('a parent elsewhere is named by its UUID, and given with --backing', () => {
    const { base, child } = family('far/base.vdi', 'vm/Snapshots/child.vdi');
    const node = headerOf(base.path).uuid.toString('hex', 10);
    const error = thrownBy(() => expectImage(child.path, child.model));
    expect(error.code).toBe('parent-missing');
    expect(error.message).toMatch(new RegExp(`-${node} is missing.*--backing`));
    expectImage(child.path, child.model, { backing: [base.path] });
    const other = small();
    expect(thrownBy(() => noticesOf(child.path, { backing: [other.path] })).code).toBe(
      'parent-mismatch',
    );
  });

  test.each(['child.vdi', 'Snapshots/child.vdi'])('a base with %s is only read', (place) => {
    const { base, child } = family('base.vdi', place);
    expect(noticesOf(base.path)).toEqual({
      writable: false,
      notices: expect.stringContaining(child.path),
    });
  });

  test('a parent that was written is refused, unless its id is to be ignored', () => {
    const { base, child } = family('base.vdi', 'child.vdi');
    write(base.path, 0, { allowParentWrite: true });
    expect(thrownBy(() => noticesOf(child.path)).code).toBe('parent-mismatch');
    expectImage(child.path, child.model.write(0, ones), { ignoreParentId: true });
  });

  test('copy-on-read keeps the modification UUID', () => {
    const { child } = family('base.vdi', 'child.vdi');
    const { modified } = headerOf(child.path);
    withImage(child.path, { copyOnRead: true }, (disk) => readBytes(disk, 0, 1));
    expect(headerOf(child.path)).toMatchObject({ modified, allocated: 2 });
  });

  test('a child that records no modification UUID takes its parent as it is', () => {
    const { child } = family('base.vdi', 'child.vdi');
    setFields(child.path, { parentModified: Buffer.alloc(16) });
    expectImage(child.path, child.model);
  });

  test('a differencing image that names no parent is read alone, and never written', () => {
    const { path } = small({ type: 4 });
    const notices = expect.stringMatching(/differencing, but it names no parent/);
    expect(noticesOf(path)).toEqual({ writable: false, notices });
    expect(noticesOf(path, { readOnly: true })).toEqual({ writable: false, notices });
  });

  test('zeros hide the parent: a whole block by its entry, a part by a block of its own', () => {
    const { folder, base, child } = family('base.vdi', 'child.vdi');
    const before = fingerprint(folder)[base.path];
    withImage(child.path, {}, (disk) => disk.zero(0, BLOCK + 512, 'punch'));
    expect(headerOf(child.path).map.slice(0, 4)).toEqual([ZERO, 1, 0, FREE]);
    expectImage(child.path, child.model.zero(0, BLOCK + 512));
    expect(fingerprint(folder)[base.path]).toBe(before);
  });
});
