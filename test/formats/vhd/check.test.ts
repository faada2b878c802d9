import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import {
  BLOCK,
  blockOffset,
  buildFixed,
  buildSparse,
  footerOf,
  setEntry,
  sizeOf,
  STORED_BLOCK,
} from './build.js';
import { expectAllRead, expectLibvhdiReads } from './judges.js';

const JUNK = Buffer.alloc(512, 'junk');
const WRITES = [0, 1, 2].map((index) => [index * BLOCK, 16 * KiB]);
const dynamic = (options = {}) =>
  buildSparse(join(memoryFolder(), 'disk.vhd'), { size: MiB, writes: WRITES, ...options });
const fixed = () => buildFixed(join(memoryFolder(), 'disk.vhd'), new Random('f').bytes(16 * KiB));
const messages = (path) => checkImage(path).findings.map(({ message }) => message);

function repaired(path, repair) {
  const notices = [];
  const report = checkImage(path, { repair, onNotice: (notice) => notices.push(notice) });
  return { ...report, notices: notices.join('\n') };
}

function expectUntouchedBy(path, repair) {
  const before = fingerprint(dirname(path));
  const report = repaired(path, repair);
  expect(fingerprint(dirname(path))).toEqual(before);
  return report;
}

test.each([
  [
    'the footer is damaged or missing',
    dynamic,
    (path) => patchFile(path, sizeOf(path) - 512, JUNK),
  ],
  [
    'the footer is damaged or missing',
    dynamic,
    (path) => fs.truncateSync(path, sizeOf(path) - 512),
  ],
  ["the footer's copy is damaged, or differs", dynamic, (path) => patchFile(path, 0, JUNK)],
  [
    'the checksum of the header is wrong',
    dynamic,
    (path) => patchFile(path, 512 + 38, Buffer.of(0)),
  ],
  [
    'the checksum of the footer is wrong',
    fixed,
    (path) => patchFile(path, sizeOf(path) - 446, Buffer.of(0)),
  ],
])('%s: only a full repair repairs it, back to the same bytes', (message, build, damage) => {
  const { path, model } = build();
  const original = fs.readFileSync(path);
  damage(path);
  expect(checkImage(path)).toMatchObject({ findings: [{ message }], damaged: [] });
  expect(expectUntouchedBy(path, 'leaks').corruptions).toBe(1);
  interruptEverywhere(
    dirname(path),
    (options) => checkImage(path, { ...options, repair: 'all' }),
    () => expectImage(path, model),
  );
  expect(fs.readFileSync(path).equals(original)).toBe(true);
});

test('a damaged header that the file does not bear out is neither read nor blessed', () => {
  const { path } = dynamic();
  // The table's offset now leads into a block, where zeros and a bitmap pass for entries.
  patchFile(path, 512 + 22, Buffer.of(0x08));
  expect(thrownBy(() => withImage(path, {}, () => {})).code).toBe('corrupt');
  const { notices, damaged } = expectUntouchedBy(path, 'all');
  expect(notices).toContain('its header is damaged');
  expect(damaged).toMatchObject([{ offset: 0, length: MiB }]);
});

test('leaked blocks are closed up, and the file shrinks by as much', () => {
  const { path, model } = dynamic();
  const size = sizeOf(path);
  patchFile(path, size - 512 + 2 * STORED_BLOCK, footerOf(path));
  setEntry(path, 0, undefined);
  model.zero(0, BLOCK);
  expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 3 });
  interruptEverywhere(
    dirname(path),
    (options) => checkImage(path, { ...options, repair: 'leaks' }),
    () => {
      expectImage(path, model);
      expectSound(path, {}, { leaks: true });
    },
  );
  expect(sizeOf(path)).toBe(size - STORED_BLOCK);
  expectSound(path);
  expectAllRead(path, model);
});

test('a disk in a saved state is not compacted', () => {
  const { path } = dynamic({ saved: true });
  setEntry(path, 0, undefined);
  expect(expectUntouchedBy(path, 'all')).toMatchObject({
    leaks: 1,
    notices: expect.stringContaining('saved state'),
  });
});

test('the repair of a cut-off child keeps every readable byte, and says what is lost', () => {
  const parent = buildFixed(join(memoryFolder(), 'base.vhd'), new Random('base').bytes(4 * BLOCK));
  const { path, model } = buildSparse(`${parent.path}.avhd`, { parent, writes: WRITES });
  const kept = BLOCK + 8 * KiB;
  fs.truncateSync(path, blockOffset(path, 1) + 512 + 8 * KiB);
  expect(checkImage(path).damaged).toMatchObject([
    { offset: kept, length: 8 * KiB },
    { offset: 2 * BLOCK, length: BLOCK },
  ]);
  const cut = fs.readFileSync(path);
  const { notices, corruptions } = repaired(path, 'all');
  expect(corruptions).toBe(0);
  expect(notices).toMatch(new RegExp(`${2 * BLOCK} is lost.*\n.*${kept} on is lost`));
  fs.writeFileSync(path, cut);
  interruptEverywhere(
    dirname(path),
    (options) => checkImage(path, { ...options, repair: 'all' }),
    () =>
      withImage(path, { readOnly: true }, (disk) =>
        expect(readBytes(disk, 0, kept).equals(model.read(0, kept))).toBe(true),
      ),
  );
  expectLibvhdiReads([path, parent.path], parent.model.clone().write(0, model.read(0, kept)));
});

test('a block that is cut off after its last written sector has lost nothing', () => {
  const { path, model } = dynamic();
  fs.truncateSync(path, blockOffset(path, 2) + 512 + 16 * KiB);
  expect(checkImage(path)).toMatchObject({ corruptions: 2, damaged: [] });
  expectImage(path, model);
  expect(repaired(path, 'all')).toMatchObject({ corruptions: 0, notices: '' });
  expectAllRead(path, model);
});

test('an entry that runs into the footer puts its whole block in doubt', () => {
  const { path } = dynamic();
  setEntry(path, 2, blockOffset(path, 2) + 4 * KiB);
  expect(checkImage(path).damaged).toMatchObject([{ offset: 2 * BLOCK, length: BLOCK }]);
});

test('damage past the end of the disk puts nothing in doubt', () => {
  const spare = dynamic({ entries: 12 });
  setEntry(spare.path, 10, 64 * MiB);
  // The next block starts in the part of the last one that the disk does not reach.
  const short = dynamic({ size: 2 * BLOCK + 16 * KiB, writes: WRITES.slice(1).reverse() });
  const moved = blockOffset(short.path, 2) + 512 + 16 * KiB;
  patchFile(short.path, moved, peek(short.path, blockOffset(short.path, 1), STORED_BLOCK));
  setEntry(short.path, 1, moved);
  for (const { path, model } of [spare, short]) {
    const { corruptions, damaged } = checkImage(path);
    expect([corruptions > 0, damaged]).toEqual([true, []]);
    expectImage(path, model);
  }
});

test('a block on metadata is dropped by a full repair', () => {
  const { path, model } = dynamic();
  setEntry(path, 5, 1024);
  expect(messages(path)).toEqual([expect.stringContaining('overlaps the header')]);
  expect(repaired(path, 'all')).toMatchObject({ corruptions: 0, leaks: 0 });
  expectAllRead(path, model);
});

test('blocks that are mapped twice are both reported, and left alone', () => {
  const { path } = dynamic();
  setEntry(path, 5, blockOffset(path, 1));
  const { damaged, notices } = expectUntouchedBy(path, 'all');
  expect(damaged.map(({ offset }) => offset)).toEqual([BLOCK, 5 * BLOCK]);
  expect(notices).toContain('overlapping blocks');
});

test('a cut-off block table is reported, and left alone', () => {
  const { path } = dynamic({ writes: [] });
  fs.truncateSync(path, 1536 + 16);
  const { damaged } = expectUntouchedBy(path, 'all');
  expect(damaged).toMatchObject([{ offset: 4 * BLOCK, length: 4 * BLOCK }]);
});

test('bytes that only QEMU would show are pointed out', () => {
  const { path } = dynamic();
  patchFile(path, blockOffset(path, 1) + 64 * KiB, JUNK);
  expect(expectUntouchedBy(path, 'all').notices).toContain('QEMU shows the bytes');
});

test('space after a fixed disk is freed only if it holds nothing', () => {
  const { path, model } = fixed();
  patchFile(path, model.size + MiB, footerOf(path));
  patchFile(path, model.size + 4 * KiB, JUNK);
  expect(expectUntouchedBy(path, 'all').notices).toContain('data past the size');
  patchFile(path, model.size + 4 * KiB, Buffer.alloc(512));
  expect(repaired(path, 'leaks')).toMatchObject({ leaksFixed: 1, leaks: 0 });
  expect(sizeOf(path)).toBe(model.size + 512);
  expectAllRead(path, model);
});
