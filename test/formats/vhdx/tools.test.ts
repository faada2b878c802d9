import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readStructure } from '../../../src/formats/vhdx/structure.js';
import { HostFile } from '../../../src/host/host-file.js';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { convertImage } from '../../../src/tools/convert.js';
import { createImage } from '../../../src/tools/create.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
  writeBytes,
} from '../../support/disks.js';
import { diskUsage, fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { libvhdiCompare } from '../../support/libvhdi.js';
import { Model } from '../../support/model.js';
import { qemuCheck, qemuImg, qemuIo } from '../../support/qemu.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { expectSound } from '../../support/structure.js';
import { overriding } from '../../support/wrapped-io.js';
import { damagedRanges, expectExactLoss } from '../vdi/damage.js';
import {
  BAT,
  entryOf,
  HEADERS,
  headersOf,
  LOG,
  METADATA,
  moveIntoLog,
  REGION_TABLES,
  setEntry,
  STATE,
  writeVhdx,
} from './images.js';
import { expectLibvhdiReads, expectQemuReads, saved } from './judges.js';

const { present, partial } = STATE;
const SOME = [0, 8 * KiB];
const X = Buffer.from('x');
const contentOf = (path, options = {}) => withImage(path, { ...options, readOnly: true }, modelOf);
const descriptionOf = (path) =>
  withImage(path, { readOnly: true }, ({ layers }) => layers[0].description);

/** Its three blocks lie at 4, 5 and 6 MiB. */
function base(options = {}) {
  const folder = memoryFolder();
  const blocks = { 0: [present, SOME], 1: [present, SOME], 2: [present, SOME] };
  return { folder, ...writeVhdx(join(folder, 'base.vhdx'), { size: 5 * MiB, blocks, ...options }) };
}

const childOf = (parent, options) =>
  writeVhdx(join(parent.folder, 'snap.avhdx'), { size: parent.model.size, parent, ...options });

describe('create', () => {
  test.each([
    [{}, 8 * MiB],
    [{ subformat: 'fixed', block_size: '2M' }, 2 * MiB],
    [
      { block_size: '1M', log_size: '3M', block_state_zero: 'off', physical_sector_size: '4096' },
      MiB,
    ],
  ])('with %o makes an image that QEMU writes and libvhdi reads', (formatOptions, blockBytes) => {
    const path = join(memoryFolder(), 'disk.vhdx');
    const size = 9 * MiB + 512;
    createImage(path, { size, formatOptions });
    expectSound(path);
    expect(descriptionOf(path).variant).toBe(formatOptions.subformat ?? 'dynamic');
    expect(JSON.parse(qemuImg('info', '--output=json', path))).toMatchObject({
      'virtual-size': size,
      'cluster-size': blockBytes,
    });
    qemuIo('vhdx', path, ['write -P 5 9M 512']);
    withImage(path, {}, (disk) => writeBytes(disk, 77, X));
    const raw = saved(new Model(size).fill(9 * MiB, 512, 5).write(77, X));
    expectQemuReads(path, raw);
    libvhdiCompare([path], raw);
  });

  test('a fixed image has every block, in every chunk', () => {
    const path = join(memoryFolder(), 'disk.vhdx');
    createImage(path, {
      size: 4 * GiB + MiB,
      formatOptions: { subformat: 'fixed', block_size: '1M' },
    });
    expect([4095, 4096, 4097].map((index) => entryOf(path, index).state)).toEqual([
      present,
      0,
      present,
    ]);
    qemuCheck('vhdx', path);
  });

  test.each([512, 4096])(
    'a child takes its id and its sectors of %i bytes from its parent',
    (sectorBytes) => {
      const parent = base({ sectorBytes });
      fs.mkdirSync(join(parent.folder, 'Snapshots'));
      const path = join(parent.folder, 'Snapshots', 'snap.avhdx');
      createImage(path, { parent: parent.path });
      expect(descriptionOf(path)).toMatchObject({
        variant: 'differencing',
        sectorBytes,
        parent: { names: ['..\\base.vhdx'], ids: [parent.id] },
        details: {
          'virtual-disk-id': '0a0b0c0d-1111-2222-3333-444455556666',
          'physical-sector-size': 4096,
        },
      });
      withImage(path, {}, (disk) => writeBytes(disk, MiB + 5000, X));
      const raw = saved(parent.model.write(MiB + 5000, X));
      libvhdiCompare([path, parent.path], raw);
    },
  );

  test('a child of a distant parent finds it, also after it has moved', () => {
    const parent = base();
    const deep = join(memoryFolder(), 'a', 'b');
    fs.mkdirSync(deep, { recursive: true });
    createImage(join(deep, 'snap.avhdx'), { parent: parent.path });
    expectImage(join(deep, 'snap.avhdx'), parent.model);
    // The spec requires this start of an absolute path.
    const absolute = `absolute_win32_path\\\\?${parent.path.replaceAll('/', '\\')}`;
    expect(peek(join(deep, 'snap.avhdx'), METADATA, MiB).includes(absolute, 0, 'utf16le')).toBe(
      true,
    );
    fs.renameSync(join(deep, 'snap.avhdx'), join(deep, '..', 'snap.avhdx'));
    expectImage(join(deep, '..', 'snap.avhdx'), parent.model);
  });

  test.each([
    [{ size: MiB + 1 }, 'sectors of 512 bytes'],
    [{ size: MiB + 512, formatOptions: { logical_sector_size: '4096' } }, 'sectors of 4096 bytes'],
    [{ size: 65 * TiB }, 'at most 64 TiB'],
    [{ size: MiB, formatOptions: { block_size: '512K' } }, 'block_size'],
    [{ size: MiB, formatOptions: { log_size: '1025M' } }, 'up to 1G'],
    [{ size: MiB, formatOptions: { logical_sector_size: '1024' } }, '512 or 4096'],
    [{ parent: 'base.vhdx', formatOptions: { subformat: 'fixed' } }, 'cannot be fixed'],
    [
      { parent: 'base.vhdx', formatOptions: { logical_sector_size: '4096' } },
      'its parent has sectors of 512',
    ],
    [{ parent: 'base.raw' }, 'another VHDX'],
  ])('refuses %o', (options, words) => {
    const { folder } = base();
    fs.writeFileSync(join(folder, 'base.raw'), Buffer.alloc(512));
    expect(thrownBy(() => createImage(join(folder, 'new.vhdx'), options)).message).toContain(words);
  });
});

test('convert flattens a chain, and keeps its sector size', async () => {
  const parent = base({ sectorBytes: 4096 });
  const { path, model } = childOf(parent, {
    sectorBytes: 4096,
    blocks: { 0: [partial, [4096, 8192]], 1: [STATE.zero] },
  });
  const output = join(memoryFolder(), 'flat.vhdx');
  await convertImage(path, output);
  expect(descriptionOf(output)).toMatchObject({ variant: 'dynamic', sectorBytes: 4096 });
  libvhdiCompare([output], saved(model));
  sevenZipCompare('vhdx', output, saved(model));
});

test.each([
  [{}, []],
  [{ subformat: 'fixed' }, []],
  [
    { logical_sector_size: '4096' },
    [/4096 bytes, but QEMU does not/, /512-byte sectors, but the copy has 4096/].map((text) =>
      expect.stringMatching(text),
    ),
  ],
])('7-Zip reads what convert and resize make with %o', async (formatOptions, told) => {
  const { path, model } = base();
  const output = join(memoryFolder(), 'flat.vhdx');
  const notices = [];
  await convertImage(path, output, { formatOptions, onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual(told);
  resizeImage(output, { to: 17 * MiB });
  sevenZipCompare('vhdx', output, saved(model.resized(17 * MiB)));
});

describe('resize', () => {
  test('grows a fixed image whose file ends inside its last block', () => {
    const { path, model } = base({ fixed: true, size: 2 * MiB + 8 * KiB });
    fs.truncateSync(path, 6 * MiB + 8 * KiB);
    resizeImage(path, { to: 6 * MiB });
    expect(entryOf(path, 5).state).toBe(present);
    expectSound(path);
    expectQemuReads(path, saved(model.resized(6 * MiB)));
  });

  test('shows zeros in place of what lay past the old end', () => {
    const { path, model } = base({ size: MiB + 512 });
    resizeImage(path, { to: 3 * MiB });
    expectQemuReads(path, saved(model.zero(MiB + 512, 2 * MiB).resized(3 * MiB)));
    expectSound(path);
  });

  test('moves a BAT that is too small, and an interruption leaves the old or the new disk', () => {
    // A BAT of 1 MiB has room for 131,041 such blocks.
    const { folder, path, model } = base({ size: 131_040 * MiB });
    const size = model.size + 3 * MiB;
    const start = model.read(0, 8 * KiB);
    interruptEverywhere(
      folder,
      (options) => resizeImage(path, { to: size }, options),
      () => {
        expectSound(path, {}, { leaks: true });
        withImage(path, { readOnly: true }, (disk) => {
          expect([model.size, size]).toContain(disk.size);
          expect(readBytes(disk, 0, 8 * KiB).equals(start)).toBe(true);
        });
      },
    );
    expect(peek(path, BAT, 4 * KiB).some(Boolean)).toBe(false);
    withImage(path, {}, (disk) => writeBytes(disk, size - 1, X));
    const ends = [0, size - 3 * MiB].map((offset) => ({ offset, length: 3 * MiB }));
    libvhdiCompare([path], saved(model.resized(size).write(size - 1, X)), ends);
    qemuCheck('vhdx', path);
    expectSound(path);
  });

  test('hides a longer parent in the new space of a child, however it is interrupted', () => {
    const parent = base();
    const { path, model } = childOf(parent, { size: MiB + 512 });
    interruptEverywhere(
      parent.folder,
      (options) => resizeImage(path, { to: 5 * MiB }, options),
      () => {
        expectSound(path, {}, { leaks: true });
        expectSectorsFrom(contentOf(path), [model, model.resized(5 * MiB)]);
      },
    );
    expectImage(path, model.resized(5 * MiB));
    expectLibvhdiReads([path, parent.path], saved(model.resized(5 * MiB)), [0, 1]);
  });

  test.each([
    [{ to: MiB }, 'can only grow'],
    [{ by: 100 }, 'sectors of 512 bytes'],
    [{ to: 65 * TiB }, 'at most 64 TiB'],
  ])('refuses %o and changes nothing', (wanted, words) => {
    const { folder, path } = base();
    const before = fingerprint(folder);
    expect(thrownBy(() => resizeImage(path, wanted, { shrink: true })).message).toContain(words);
    expect(fingerprint(folder)).toEqual(before);
  });
});

test('commit moves a checkpoint into its parent and relinks it, and can be run again if interrupted', () => {
  const parent = base();
  const windowsPath = 'C:\\vms\\base.vhdx';
  const { path, model, chain } = childOf(parent, {
    blocks: { 0: [partial, [512, 1024]], 1: [STATE.zero] },
    locator: { parent_linkage: `{${parent.id}}`, absolute_win32_path: windowsPath },
    items: [['12345678-9abc-def0-1234-56789abcdef0', 0, Buffer.from('an item behind the locator')]],
  });
  let states = 0;
  interruptEverywhere(
    parent.folder,
    (options) => commitImage(path, options),
    (options) => {
      // Between the parent's new id and the relink, the child is empty and names the old one.
      expectImage(path, model, { ignoreParentId: true });
      if (states++ % 4 > 0) return;
      commitImage(path, options);
      expectImage(path, model);
      expectImage(parent.path, model);
    },
  );
  const { id } = descriptionOf(parent.path);
  expect(id).not.toBe(parent.id);
  expect(descriptionOf(path).parent).toMatchObject({
    ids: [id],
    names: ['.\\base.vhdx', windowsPath],
  });
  expect(peek(path, METADATA, MiB).includes('an item behind the locator')).toBe(true);
  expect(fs.statSync(path).size).toBe(4 * MiB);
  expectQemuReads(parent.path, saved(model));
  // libvhdi takes the start of the file for the bitmap that an empty child lacks.
  libvhdiCompare(chain, saved(model), [{ offset: 2 * MiB, length: MiB }]);
  sevenZipCompare('vhdx', path, saved(model));
});

test('commit into a distant parent keeps the path that Windows knows it by', () => {
  const parent = base();
  const windowsPath = '\\\\?\\C:\\vms\\base.vhdx';
  const deep = join(memoryFolder(), 'a', 'b');
  fs.mkdirSync(deep, { recursive: true });
  const { path, model } = writeVhdx(join(deep, 'snap.avhdx'), {
    size: parent.model.size,
    parent,
    locator: { parent_linkage: `{${parent.id}}`, absolute_win32_path: windowsPath },
  });
  commitImage(path, { backing: [parent.path] });
  expect(
    withImage(path, { backing: [parent.path] }, ({ layers }) => layers[0].description.parent.names),
  ).toContain(windowsPath);
  expectImage(path, model, { backing: [parent.path] });
});

// Microsoft's writer takes the bits of a block that is not present to be clear.
describe('a block that goes back to the parent leaves no bits', () => {
  const bitsOf = (path, block) => peek(path, entryOf(path, 4096).offset + block * 256, 256);

  test('in a repair', () => {
    const { path } = childOf(base(), { blocks: { 0: [partial, SOME], 1: [partial, SOME] } });
    fs.truncateSync(path, entryOf(path, 1).offset);
    expect(checkImage(path, { repair: 'all' }).corruptions).toBe(0);
    expect([0, 1].map((block) => bitsOf(path, block).some(Boolean))).toEqual([true, false]);
  });

  test('in a resize', () => {
    const { path } = childOf(base(), { blocks: { 0: [partial, SOME], 5: [partial, SOME] } });
    resizeImage(path, { to: 7 * MiB });
    expect([0, 5].map((block) => bitsOf(path, block).some(Boolean))).toEqual([true, false]);
  });

  test('in a commit: a chunk loses its blocks and its bitmap in one log entry', () => {
    const size = 124 * GiB;
    // One block for each page of the BAT, so that they cannot all share one entry.
    const spread = Array.from({ length: 248 }, (_, nth) => [nth * 512, [STATE.zero]]);
    const partials = Array.from({ length: 31 }, (_, chunk) => [chunk * 4096, [partial, [0, 512]]]);
    const { path } = childOf(base({ size }), {
      blocks: Object.fromEntries([...spread.slice(3), ...partials]),
    });
    const seen = new Set();
    const wrapIo = (io, ioPath) =>
      overriding(io, {
        write(buffer, start, length, offset) {
          const count = io.write(buffer, start, length, offset);
          if (!ioPath.endsWith('.avhdx') || offset < LOG || offset >= LOG + MiB) return count;
          const { replay, source } = readStructure(new HostFile(path, io, { regular: true }));
          for (let chunk = 0; replay && chunk < 31; chunk++) {
            const stateAt = (index) => source.readBytes(BAT + 8 * (chunk * 4097 + index), 1)[0];
            seen.add(`${stateAt(0)} ${stateAt(4096)}`);
          }
          return count;
        },
      });
    commitImage(path, { wrapIo });
    expect([...seen].sort()).toEqual(['0 0', '7 6']);
  });
});

describe('check and repair', () => {
  test.each([
    ['past the end', 9 * MiB + present, 'past the end'],
    ['on the BAT', BAT + present, 'lies on the BAT'],
  ])('a block %s is found, and dropped only by a full repair', (_, entry, words) => {
    const { folder, path, model } = base();
    setEntry(path, 1, entry);
    const before = fingerprint(folder);
    const report = checkImage(path, { repair: 'leaks' });
    expect(report).toMatchObject({ corruptions: 1, damaged: [{ offset: MiB, length: MiB }] });
    expect(report.findings[0].message).toContain(words);
    expect(fingerprint(folder)).toEqual(before);
    const notices = [];
    expect(
      checkImage(path, { repair: 'all', onNotice: (notice) => notices.push(notice) }),
    ).toMatchObject({ corruptions: 0, leaks: 0 });
    expect(notices.join()).toContain('were dropped');
    expectQemuReads(path, saved(model.zero(MiB, MiB)));
  });

  test('a block with a reserved state is reported and left, with its data', () => {
    const { path, model } = base();
    setEntry(path, 2, 6 * MiB + 4);
    expect(checkImage(path, { repair: 'all' }).corruptions).toBe(1);
    expect(peek(path, 6 * MiB, 8 * KiB)).toEqual(model.read(2 * MiB, 8 * KiB));
  });

  test.each([0, 99 * MiB + present, BAT + present, 4 * MiB + 3])(
    'the bitmap entry %i damages its partly present blocks alone',
    (entry) => {
      const { path } = childOf(base(), { blocks: { 1: [partial, SOME], 3: [present, SOME] } });
      setEntry(path, 4096, entry);
      expect(checkImage(path).damaged).toMatchObject([{ offset: MiB, length: MiB }]);
    },
  );

  test('both blocks that share their space are in doubt, and no other', () => {
    const { path } = base();
    setEntry(path, 4, 4 * MiB + present);
    expect(damagedRanges(path, MiB)).toEqual([
      [0, 1],
      [4, 5],
    ]);
  });

  test('a block on a sector bitmap puts the blocks of that bitmap in doubt', () => {
    const { path } = childOf(base(), { blocks: { 0: [partial, SOME], 2: [present, SOME] } });
    setEntry(path, 4, entryOf(path, 4096).offset + present);
    expect(damagedRanges(path, MiB)).toEqual([
      [0, 1],
      [4, 5],
    ]);
  });

  test.each([
    ['a block', 5 * MiB + 5000],
    ['the BAT', BAT + 4 * 8],
  ])('a file that ends inside %s loses exactly what check says', (_, fileBytes) => {
    const { path, model } = base({ blocks: { 0: [present, SOME], 2: [present, SOME] } });
    fs.truncateSync(path, fileBytes);
    expectExactLoss(path, model);
  });

  test('a cut-off child loses only the sectors that it has', () => {
    const blocks = { 0: [partial, [512, 4096]], 2: [partial, [8192, 1024]] };
    const { path, model } = childOf(base(), { blocks });
    fs.truncateSync(path, entryOf(path, 0).offset + 1000);
    expectExactLoss(path, model);
  });

  test('a file that ends inside its BAT is neither written nor repaired', () => {
    const { folder, path } = base();
    fs.truncateSync(path, BAT + 4 * 8);
    const before = fingerprint(folder);
    const notices = [];
    checkImage(path, { repair: 'all', onNotice: (notice) => notices.push(notice) });
    expect(notices).toEqual([expect.stringMatching(/ends inside its BAT/)]);
    expect(thrownBy(() => withImage(path, {}, (disk) => writeBytes(disk, 3 * MiB, X))).code).toBe(
      'truncated',
    );
    expect(fingerprint(folder)).toEqual(before);
  });

  test("an unmapped block gives up space that is another's or outside the file, as OpenVMM requires", () => {
    const { path, model } = base();
    setEntry(path, 3, 4 * MiB + STATE.unmapped);
    setEntry(path, 4, 9 * MiB + STATE.undefined);
    expect(checkImage(path, { repair: 'leaks' })).toMatchObject({
      leaksFixed: 2,
      leaks: 0,
      damaged: [],
    });
    expect([3, 4].map((index) => entryOf(path, index).offset)).toEqual([0, 0]);
    expectQemuReads(path, saved(model));
  });

  test('a fixed image gets new space for the blocks that it lost, and that can be interrupted', () => {
    const { folder, path, model } = base({ fixed: true, size: 3 * MiB });
    setEntry(path, 1, 9 * MiB + present);
    model.zero(MiB, MiB);
    const repair = (options) => checkImage(path, { ...options, repair: 'all' });
    interruptEverywhere(folder, repair, () => {
      withImage(path, { readOnly: true }, (disk) => {
        if (damagedRanges(path).length === 0) expectSectorsFrom(modelOf(disk), [model]);
        else expect(thrownBy(() => readBytes(disk, MiB, 1)).code).toBe('truncated');
      });
    });
    expect(entryOf(path, 1)).toEqual({ state: present, offset: 5 * MiB });
    expectQemuReads(path, saved(model));
  });

  test('a cut-off file keeps what it has, and can be written after a repair', () => {
    const { path, model } = base();
    fs.truncateSync(path, 5 * MiB + 4 * KiB);
    expect(checkImage(path, { repair: 'all' })).toMatchObject({
      corruptionsFixed: 2,
      corruptions: 0,
    });
    withImage(path, {}, (disk) => writeBytes(disk, 4 * MiB, X));
    expectQemuReads(path, saved(model.zero(MiB + 4 * KiB, 2 * MiB).write(4 * MiB, X)));
  });

  test('unused space is a leak if it holds bytes or lengthens the file, and a repair frees it', () => {
    const { path, model } = base();
    setEntry(path, 1, STATE.zero);
    fs.truncateSync(path, 20 * MiB);
    const usage = diskUsage(path);
    expect(checkImage(path).findings.map(({ kind }) => kind)).toEqual(['leak', 'leak']);
    expect(checkImage(path, { repair: 'leaks' }).leaks).toBe(0);
    expect(fs.statSync(path).size).toBe(7 * MiB);
    expect(diskUsage(path)).toBe(usage - 8 * KiB);
    expectQemuReads(path, saved(model.zero(MiB, MiB)));
  });

  test.each(['dynamic', 'fixed'])(
    "the spare room in QEMU's new %s image is no leak",
    (subformat) => {
      const path = join(memoryFolder(), 'disk.vhdx');
      qemuImg('create', '-f', 'vhdx', '-o', `subformat=${subformat},block_size=1M`, path, '20M');
      expectSound(path);
    },
  );

  test('a repair repairs copies, the log and shared blocks, keeps the id, and can be interrupted', () => {
    const { folder, path, model } = base();
    setEntry(path, 1, 4 * MiB + present);
    model.write(MiB, model.read(0, 8 * KiB));
    moveIntoLog(path, [BAT]);
    const [{ dataWriteGuid }] = headersOf(path);
    for (const at of [HEADERS[1], REGION_TABLES[0]]) patchFile(path, at, Buffer.alloc(512, 1));
    expect(checkImage(path).corruptions).toBe(4);
    interruptEverywhere(
      folder,
      (options) => checkImage(path, { ...options, repair: 'all' }),
      () => expectImage(path, model),
    );
    expectSound(path);
    expect(headersOf(path)).toMatchObject(
      Array(2).fill({ valid: true, hasLog: false, dataWriteGuid }),
    );
    expectQemuReads(path, saved(model));
  });
});
