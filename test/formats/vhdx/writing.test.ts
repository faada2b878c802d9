import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { createImage } from '../../../src/tools/create.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { diskUsage, memoryFolder, patchFile, peek, readSparse } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { qemuIo } from '../../support/qemu.js';
import { expectSound } from '../../support/structure.js';
import { buildWithQemu } from '../../support/variant.js';
import { overriding } from '../../support/wrapped-io.js';
import {
  entryOf,
  headersOf,
  LOG,
  METADATA,
  setBits,
  setEntry,
  STATE,
  writeVhdx,
} from './images.js';
import { expectLibvhdiReads, expectQemuReads, saved } from './judges.js';

const { present, partial } = STATE;
const SOME = [0, 8 * KiB];
const X = Buffer.from('x');
const threeBlocks = { 0: [present, SOME], 1: [present, SOME], 2: [present, SOME] };

const base = (options = {}, folder = memoryFolder()) =>
  writeVhdx(join(folder, 'base.vhdx'), { size: 8 * MiB, blocks: threeBlocks, ...options });

function child(blocks = {}) {
  const folder = memoryFolder();
  return writeVhdx(join(folder, 'snap.avhdx'), { size: 8 * MiB, parent: base({}, folder), blocks });
}

test('both write GUIDs change before the first write, in both headers, and only then', () => {
  const { path } = base();
  const guids = () =>
    headersOf(path).flatMap((header) => [header.fileWriteGuid, header.dataWriteGuid]);
  const before = guids();
  const during = withImage(path, {}, (disk) => {
    writeBytes(disk, 0, X);
    const first = guids();
    writeBytes(disk, 5 * MiB, X);
    return first;
  });
  expect(during.filter((guid) => before.includes(guid))).toEqual([]);
  expect(during.slice(0, 2)).toEqual(during.slice(2));
  expect(guids()).toEqual(during);
});

test('copy-on-read changes the FileWriteGuid, and only a later write the DataWriteGuid', () => {
  const { path, model, chain } = child();
  const [before] = headersOf(path);
  withImage(path, { copyOnRead: true }, (disk) => {
    readBytes(disk, 0, 1);
    for (const header of headersOf(path)) {
      expect(header.fileWriteGuid).not.toBe(before.fileWriteGuid);
      expect(header.dataWriteGuid).toBe(before.dataWriteGuid);
    }
    writeBytes(disk, 0, X);
  });
  expect(headersOf(path).map(({ dataWriteGuid }) => dataWriteGuid)).not.toContain(
    before.dataWriteGuid,
  );
  expectLibvhdiReads(chain, saved(model.write(0, X)), [0]);
});

test('no interruption leaves changed data under the old DataWriteGuid', () => {
  const { path, id, model } = base();
  const command = (options) =>
    withImage(path, options, (disk) => writeBytes(disk, 0, Buffer.alloc(512)));
  interruptEverywhere(dirname(path), command, () => {
    const isChanged = !peek(path, 4 * MiB, 512).equals(model.read(0, 512));
    const found = withImage(path, { readOnly: true }, ({ layers }) => layers[0].description.id);
    expect(isChanged && found === id).toBe(false);
  });
});

test('a small write into a block of 256 MiB leaves the rest a hole, far into a 64 TiB disk', () => {
  const path = join(memoryFolder(), 'disk.vhdx');
  createImage(path, {
    size: 64 * TiB,
    formatOptions: { block_size: '256M', block_state_zero: 'off' },
  });
  withImage(path, {}, (disk) => writeBytes(disk, 63 * TiB + 5 * GiB - 1, Buffer.from([7, 7])));
  expect(diskUsage(path)).toBeLessThan(MiB);
  qemuIo('vhdx', path, [
    `read -P 7 ${63 * TiB + 5 * GiB - 1} 2`,
    `read -P 0 ${63 * TiB + 5 * GiB + 1} 1M`,
  ]);
});

test('we and QEMU read what the other wrote across chunks and BAT pages', () => {
  const size = 8 * GiB + MiB + 1536;
  const shape = { unitBytes: MiB, spanBytes: 64 * KiB, hotspots: [512 * MiB, 4 * GiB, 8 * GiB] };
  const layers = [{ format: 'vhdx', size, create: 'block_size=1M' }];
  const { path, model } = buildWithQemu(memoryFolder(), layers, shape);
  expectImage(path, model);
  withImage(path, {}, (disk) => {
    for (const offset of [...shape.hotspots, size - 512]) {
      writeBytes(disk, offset - 100, Buffer.alloc(200, 9));
      model.fill(offset - 100, 200, 9);
    }
    disk.zero(4 * GiB - MiB, 2 * MiB + 5, 'punch');
  });
  expectQemuReads(path, saved(model.zero(4 * GiB - MiB, 2 * MiB + 5)));
});

test('a punched block is freed, and its space is used again by a later open', () => {
  const { path, model } = base();
  withImage(path, {}, (disk) => disk.zero(MiB, MiB, 'punch'));
  expect(entryOf(path, 1)).toEqual({ state: STATE.zero, offset: 0 });
  withImage(path, {}, (disk) => writeBytes(disk, 7 * MiB + 9000, X));
  expect(entryOf(path, 7)).toEqual({ state: present, offset: 5 * MiB });
  expect(fs.statSync(path).size).toBe(7 * MiB);
  expectQemuReads(path, saved(model.zero(MiB, MiB).write(7 * MiB + 9000, X)));
});

test('free space that holds old bytes shows none of them in a new block', () => {
  const { path, model } = base();
  setEntry(path, 1, STATE.zero);
  withImage(path, {}, (disk) => writeBytes(disk, 7 * MiB + 1, X));
  expect(entryOf(path, 7).offset).toBe(5 * MiB);
  expectImage(path, model.zero(MiB, MiB).write(7 * MiB + 1, X));
});

test('the space of a last block that the file ended in is whole when another block gets it', () => {
  const folder = memoryFolder();
  const { path, model } = writeVhdx(join(folder, 'snap.avhdx'), {
    size: 7 * MiB + 8 * KiB,
    parent: base({}, folder),
    blocks: { 0: [partial, SOME], 7: [present, SOME] },
  });
  fs.truncateSync(path, entryOf(path, 7).offset + 8 * KiB);
  expectSound(path);
  withImage(path, {}, (disk) => {
    disk.zero(7 * MiB, 8 * KiB, 'punch');
    disk.flush();
    writeBytes(disk, MiB, X);
  });
  expectSound(path);
  expectImage(path, model.zero(7 * MiB, 8 * KiB).write(MiB, X));
});

test('punching the last blocks shortens the file', () => {
  const { path } = base();
  withImage(path, {}, (disk) => disk.zero(MiB, 7 * MiB, 'punch'));
  expect(fs.statSync(path).size).toBe(5 * MiB);
});

test.each([
  ['a zeroed range', false, 'keep'],
  ['a hole in a fixed image', true, 'punch'],
])('%s keeps its blocks', (_, fixed, mode) => {
  const { path, model } = base({ fixed });
  withImage(path, {}, (disk) => disk.zero(0, 2 * MiB, mode));
  expect(entryOf(path, 1)).toEqual({ state: present, offset: 5 * MiB });
  expectImage(path, model.zero(0, 2 * MiB));
});

test('the space that an unmapped block names is not given to another', () => {
  const { path } = base({ blocks: { 0: [STATE.unmapped, SOME], 1: [present] } });
  withImage(path, {}, (disk) => writeBytes(disk, 7 * MiB, X));
  expect(entryOf(path, 7).offset).toBe(6 * MiB);
});

test('an unmapped block that names the space of another does not free it', () => {
  const { path, model } = base();
  setEntry(path, 5, 4 * MiB + STATE.unmapped);
  withImage(path, {}, (disk) => disk.zero(5 * MiB, MiB, 'punch'));
  expectImage(path, model);
});

test('nothing is freed or allocated while two blocks share their space', () => {
  const { path } = base();
  setEntry(path, 1, 4 * MiB + present);
  for (const change of [
    (disk) => disk.zero(MiB, MiB, 'punch'),
    (disk) => writeBytes(disk, 7 * MiB, X),
  ]) {
    expect(thrownBy(() => withImage(path, {}, change)).message).toContain('mapped twice');
  }
});

test('a write never lands on metadata because an entry says so', () => {
  const { path } = child({ 0: [partial, SOME] });
  setEntry(path, 0, METADATA + partial);
  for (const offset of [0, 64 * KiB]) {
    expect(
      thrownBy(() => withImage(path, {}, (disk) => writeBytes(disk, offset, X))).message,
    ).toContain('the metadata region');
  }
});

test('zeros in a child hide the parent, by a state for a block and by bits for less', () => {
  const { path, model, chain } = child();
  const parentBefore = readSparse(chain[1]);
  withImage(path, {}, (disk) => {
    disk.zero(0, MiB, 'punch');
    disk.zero(MiB + 700, 2000, 'punch');
    writeBytes(disk, 2 * MiB + 512, Buffer.alloc(512));
  });
  expect([0, 1, 2].map((block) => entryOf(path, block).state)).toEqual([
    STATE.zero,
    partial,
    partial,
  ]);
  expectImage(
    path,
    model
      .zero(0, MiB)
      .zero(MiB + 700, 2000)
      .zero(2 * MiB + 512, 512),
  );
  expectLibvhdiReads(chain, saved(model), [1, 2]);
  expect(readSparse(chain[1]).mtimeNs).toBe(parentBefore.mtimeNs);
});

test('a write into a zeroed block of a child keeps the parent hidden', () => {
  const { path, model, chain } = child({ 0: [STATE.zero] });
  withImage(path, {}, (disk) => writeBytes(disk, 100, X));
  expectLibvhdiReads(chain, saved(model.write(100, X)), [0]);
});

test('stale bits and stale bytes do not show when a block of a child is written', () => {
  const { path, model, chain } = child({ 0: [partial, [0, 512]] });
  setBits(path, entryOf(path, 4096).offset, 2048, 2048);
  patchFile(path, entryOf(path, 0).offset + 64 * KiB, Buffer.alloc(512, 9));
  withImage(path, {}, (disk) =>
    [64 * KiB + 5, MiB + 600].forEach((offset) => writeBytes(disk, offset, X)),
  );
  expectLibvhdiReads(chain, saved(model.write(64 * KiB + 5, X).write(MiB + 600, X)), [0, 1]);
  expectSound(path);
});

test('writes over a parent that wait for one flush share their log entry', () => {
  const folder = memoryFolder();
  const parent = base({ blocks: { 0: [present, [0, MiB]] } }, folder);
  const { path, model, chain } = writeVhdx(join(folder, 'snap.avhdx'), { size: 8 * MiB, parent });
  let entries = 0;
  const wrapIo = (io) =>
    overriding(io, {
      write(buffer, start, length, offset) {
        if (offset >= LOG && offset < LOG + MiB) entries++;
        return io.write(buffer, start, length, offset);
      },
    });
  withImage(path, { cache: 'writeback', wrapIo }, (disk) => {
    for (let offset = 0; offset < MiB; offset += 2 * KiB) {
      writeBytes(disk, offset, X);
      model.write(offset, X);
    }
  });
  // One opens the log, two link the bitmap and the block, and one sets the bits.
  expect(entries).toBe(4);
  expectLibvhdiReads(chain, saved(model), [0]);
});
