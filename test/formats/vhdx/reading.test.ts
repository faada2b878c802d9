import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { expectSound } from '../../support/structure.js';
import {
  HEADERS,
  headersOf,
  METADATA,
  patchHeaders,
  REGION_TABLES,
  setEntry,
  STATE,
  u16,
  u32,
  u64,
  writeVhdx,
} from './images.js';

const { present, partial } = STATE;
const SOME = [0, 8 * KiB];
const UNKNOWN = '12345678-9abc-def0-1234-56789abcdef0';
const NO_GUID = '{00000000-0000-0000-0000-000000000000}';

const disk = (options = {}, folder = memoryFolder()) =>
  writeVhdx(join(folder, 'base.vhdx'), {
    size: 6 * MiB,
    blocks: { 0: [present, SOME] },
    ...options,
  });
const failureOf = (path) => thrownBy(() => withImage(path, { readOnly: true }, () => {}));

function child(locatorFor, options = {}) {
  const folder = memoryFolder();
  const parent = disk({}, folder);
  const locator = locatorFor(`{${parent.id}}`);
  return writeVhdx(join(folder, 'snap.avhdx'), { size: 6 * MiB, parent, locator, ...options });
}

test('only blocks and sectors that are not present show the parent', () => {
  const folder = memoryFolder();
  const parent = disk(
    { blocks: Object.fromEntries([0, 1, 2, 3, 4, 5].map((block) => [block, [present, SOME]])) },
    folder,
  );
  const { path, model } = writeVhdx(join(folder, 'snap.avhdx'), {
    size: 6 * MiB,
    parent,
    blocks: {
      1: [STATE.undefined, SOME],
      2: [STATE.zero],
      3: [STATE.unmapped, SOME],
      4: [present, [512, 512]],
      5: [partial, [1536, 1024]],
    },
  });
  expectImage(path, model);
  withImage(path, {}, (image) => {
    expect(readBytes(image, MiB, 3 * MiB + 512).some(Boolean)).toBe(false);
    expect(readBytes(image, 5 * MiB, 1536)).toEqual(parent.model.read(5 * MiB, 1536));
  });
});

test.each([4, 5])(
  'a block in state %i without a parent is an error, and its neighbours are not',
  (state) => {
    const { path, model } = disk({ blocks: { 0: [present, SOME], 1: [present, SOME] } });
    setEntry(path, 1, 5 * MiB + state);
    withImage(path, {}, (image) => {
      expect(readBytes(image, 0, MiB).equals(model.read(0, MiB))).toBe(true);
      expect(thrownBy(() => readBytes(image, MiB - 1, 2)).message).toContain(
        `invalid state ${state}`,
      );
    });
  },
);

test('a partly present block is whole without a parent, unless a locator hints at one', () => {
  const { path, model } = disk();
  setEntry(path, 0, 4 * MiB + partial);
  expectImage(path, model);
  expectSound(path);
  const orphan = child((id) => ({ parent_linkage: id }), { blocks: { 0: [partial, SOME] } });
  patchFile(orphan.path, METADATA + 64 * KiB + 4, u32(0));
  expect(thrownBy(() => expectImage(orphan.path, orphan.model)).message).toContain(
    'invalid state 7',
  );
});

test.each([
  ['CHS', 'da02d7bc-3d3a-423c-ac88-2a36ab21479b'],
  ['PMEM', '10e1ae8a-4b7e-4169-a40f-cd70de928393'],
])("Microsoft's %s item may be required", (_, id) => {
  const { path, model } = disk({ items: [[id, 6, Buffer.alloc(12, 1)]] });
  expectImage(path, model);
});

test('a partly present block without a bitmap is an error', () => {
  const { path } = child((id) => ({ parent_linkage: id, relative_path: 'base.vhdx' }), {
    blocks: { 0: [partial, SOME] },
  });
  setEntry(path, 4096, 0);
  expect(thrownBy(() => withImage(path, {}, (image) => readBytes(image, 0, 1))).message).toContain(
    'no sector bitmap',
  );
});

test('a bitmap that is marked as partly present is present', () => {
  const { path, model } = child((id) => ({ parent_linkage: id, relative_path: 'base.vhdx' }), {
    blocks: { 0: [partial, [512, 1024]] },
  });
  setEntry(path, 4096, 4 * MiB + partial);
  withImage(path, {}, (image) => writeBytes(image, MiB, Buffer.from('x')));
  expectImage(path, model.write(MiB, Buffer.from('x')));
  expectSound(path);
});

test('reserved bits of an entry are ignored, and an offset past 2^53 is an error', () => {
  const { path, model } = disk();
  setEntry(path, 0, 4 * MiB + 0xffff8 + present);
  expectImage(path, model);
  setEntry(path, 0, 2n ** 63n + BigInt(4 * MiB + present));
  expect(thrownBy(() => expectImage(path, model)).code).toBe('truncated');
});

test('the sector size is reported', () => {
  expect(withImage(disk({ sectorBytes: 4096 }).path, {}, (image) => image.sectorBytes)).toBe(4096);
});

test.each([...HEADERS, ...REGION_TABLES])(
  'a torn copy at byte %i is passed over, and repaired by the first write',
  (at) => {
    const { path, model } = disk();
    patchFile(path, at + 600, Buffer.from('torn'));
    expectImage(path, model);
    withImage(path, {}, (image) => writeBytes(image, 0, Buffer.from('x')));
    expectSound(path);
    expect(headersOf(path).map(({ valid }) => valid)).toEqual([true, true]);
    expect(
      peek(path, REGION_TABLES[0], 64 * KiB).equals(peek(path, REGION_TABLES[1], 64 * KiB)),
    ).toBe(true);
  },
);

test.each(HEADERS)('the header with the higher sequence number counts, at byte %i too', (at) => {
  const { path, model } = disk();
  patchHeaders(path, 8, u64(2n ** 60n));
  patchHeaders(path, 66, u16(9));
  patchHeaders(path, 8, u64(2n ** 60n + 1n), [at]);
  patchHeaders(path, 66, u16(1), [at]);
  expectImage(path, model);
});

test('two headers with one sequence number must be identical', () => {
  const { path, model } = disk();
  patchHeaders(path, 8, u64(7));
  expect(failureOf(path).message).toContain('neither is the newer');
  patchFile(path, HEADERS[1], peek(path, HEADERS[0], 4 * KiB));
  expectImage(path, model);
});

test.each([
  [
    'two torn headers',
    (path) => HEADERS.forEach((at) => patchFile(path, at + 9, u32(1))),
    'corrupt',
    'two headers',
  ],
  [
    'two torn region tables',
    (path) => REGION_TABLES.forEach((at) => patchFile(path, at + 9, u32(1))),
    'corrupt',
    'two region tables',
  ],
  ['a later version', (path) => patchHeaders(path, 66, u16(2)), 'unsupported', 'version 2'],
  ['a log on the BAT', (path) => patchHeaders(path, 72, u64(3 * MiB)), 'corrupt', 'overlaps'],
  [
    'a block size of 3 MiB',
    (path) => patchFile(path, METADATA + 64 * KiB, u32(3 * MiB)),
    'corrupt',
    'block size',
  ],
  [
    'a disk too large for its BAT',
    (path) => patchFile(path, METADATA + 64 * KiB + 8, u64(2 ** 40)),
    'corrupt',
    'BAT is too small',
  ],
  [
    'overlapping metadata items',
    (path) => patchFile(path, METADATA + 80, u32(64 * KiB + 4)),
    'corrupt',
    'items overlap',
  ],
])('an image with %s is refused', (_, damage, code, words) => {
  const { path } = disk();
  damage(path);
  expect(failureOf(path)).toMatchObject({ code, message: expect.stringContaining(words) });
});

test.each([
  ['region', { regions: [[UNKNOWN, 1]] }],
  ['metadata item', { items: [[UNKNOWN, 4, u32(1)]] }],
])('an unknown %s that is required is refused by name', (what, options) => {
  expect(failureOf(disk(options).path)).toMatchObject({
    code: 'unsupported',
    message: expect.stringContaining(`${what} ${UNKNOWN}`),
  });
});

test('unknown regions and items that are optional are kept through writes', () => {
  // A user's item may have the GUID of a system item.
  const items = [
    [UNKNOWN, 0, Buffer.from('kept')],
    ['2fa54224-cd1b-4876-b211-5dbed83bf4b8', 1, u64(512)],
  ];
  const { path, model } = disk({ regions: [[UNKNOWN, 0]], items });
  patchFile(path, 4 * MiB, Buffer.from('region'));
  const before = [peek(path, METADATA, MiB), peek(path, 4 * MiB, MiB)];
  withImage(path, {}, (image) => writeBytes(image, 2 * MiB, Buffer.from('new')));
  expectImage(path, model.write(2 * MiB, Buffer.from('new')));
  expect(
    Buffer.concat(before).equals(
      Buffer.concat([peek(path, METADATA, MiB), peek(path, 4 * MiB, MiB)]),
    ),
  ).toBe(true);
});

test('an image without a log is read-only', () => {
  const { path } = disk();
  patchHeaders(path, 68, Buffer.alloc(12));
  expect(withImage(path, {}, (image) => image.writable)).toBe(false);
});

test.each([
  ['relative_path', '..\\elsewhere\\Base.VHDX'],
  ['volume_path', '\\\\?\\Volume{26a21bda-a627-11d7-9931-806e6f6e6963}\\vms\\base.vhdx'],
  ['absolute_win32_path', '\\\\?\\D:\\Virtual Hard Disks\\base.vhdx'],
])('the parent is found by %s alone', (key, value) => {
  const { path, model } = child((id) => ({ [key]: value, parent_linkage: id.toUpperCase() }));
  expectImage(path, model);
});

test('the parent may have the id in parent_linkage2, and no other', () => {
  const paths = { relative_path: '.\\base.vhdx' };
  const merging = child((id) => ({
    ...paths,
    parent_linkage: `{${UNKNOWN}}`,
    parent_linkage2: id,
  }));
  expectImage(merging.path, merging.model);
  const stale = child(() => ({
    ...paths,
    parent_linkage: `{${UNKNOWN}}`,
    parent_linkage2: NO_GUID,
  }));
  patchHeaders(stale.chain[1], 32, Buffer.alloc(16));
  expect(failureOf(stale.path)).toMatchObject({
    code: 'parent-mismatch',
    message: expect.stringContaining(UNKNOWN),
  });
});

test('a parent without a path can be given', () => {
  const { path, model, chain } = child((id) => ({ parent_linkage: id }));
  expect(failureOf(path).code).toBe('parent-missing');
  expectImage(path, model, { backing: [chain[1]] });
});

test('a parent of an unknown type is refused by name', () => {
  const { path } = child((id) => ({ parent_linkage: id }), { locatorType: UNKNOWN });
  expect(failureOf(path)).toMatchObject({
    code: 'unsupported',
    message: expect.stringContaining(UNKNOWN),
  });
});

test('a base with a checkpoint beside it is read-only', () => {
  const { path, chain } = child((id) => ({ parent_linkage: id, relative_path: '.\\base.vhdx' }));
  expect(withImage(chain[1], {}, (image) => image.writable)).toBe(false);
  fs.rmSync(path);
  expect(withImage(chain[1], {}, (image) => image.writable)).toBe(true);
});
