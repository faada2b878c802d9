import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { convertImage } from '../../../src/tools/convert.js';
import { createImage } from '../../../src/tools/create.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { GiB, KiB, MiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
  writeBytes,
} from '../../support/disks.js';
import { diskUsage, fingerprint, memoryFolder, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { EFFORT, Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import { BLOCK, buildFixed, buildSparse, footerOf, locatorsOf, sizeOf, utf16le } from './build.js';
import { expectAllRead, expectLibvhdiReads, expectSevenZipReads } from './judges.js';
import { specGeometry } from './xen.js';

const DATA = new Random('data').bytes(16 * KiB);
const inNewFolder = (name = 'disk.vhd') => join(memoryFolder(), name);
function noticesFrom(command) {
  const notices = [];
  command({ onNotice: (notice) => notices.push(notice) });
  return notices;
}
const geometryOf = (path) => footerOf(path).subarray(56, 60);

describe('create and convert', () => {
  test.each([{}, { subformat: 'fixed' }, { block_size: '512K' }])(
    'a copy with %j has exactly the same size and bytes, and its holes',
    async (formatOptions) => {
      const model = new Model(5 * MiB + 512).write(2 * MiB - 9, DATA).fill(5 * MiB, 512, 1);
      const path = inNewFolder();
      await convertImage(model.save(inNewFolder('disk.raw')), path, { formatOptions });
      expectSound(path);
      expectAllRead(path, model);
      expect(diskUsage(path)).toBeLessThan(100 * KiB);
    },
  );

  test.each([MiB, 100 * MiB, 200 * MiB, 3 * GiB, 40 * GiB])(
    "force_size=off asks for the size that QEMU rounds %i up to, and gives QEMU's geometry",
    (size) => {
      const [theirs, ours] = [inNewFolder(), inNewFolder()];
      qemuImg('create', '-q', '-f', 'vpc', theirs, size);
      const rounded = Number(footerOf(theirs).readBigUInt64BE(48));
      const formatOptions = { force_size: 'off' };
      expect(thrownBy(() => createImage(ours, { size, formatOptions })).message).toContain(
        `${rounded}`,
      );
      createImage(ours, { size: rounded, formatOptions });
      expect(geometryOf(ours)).toEqual(geometryOf(theirs));
    },
  );

  test('a child leads libvhdi to its parent, and follows it when their directory moves', () => {
    const folder = memoryFolder();
    fs.mkdirSync(join(folder, 'vm/Snapshots'), { recursive: true });
    const parent = buildFixed(join(folder, 'vm/bäse.vhd'), DATA);
    const path = join(folder, 'vm/Snapshots/child.avhd');
    createImage(path, { parent: parent.path });
    withImage(path, {}, (disk) => writeBytes(disk, 5000, DATA.subarray(0, 99)));
    const model = parent.model.clone().write(5000, DATA.subarray(0, 99));
    expectLibvhdiReads([path, parent.path], model);
    expect(fs.readFileSync(path).includes(utf16le('..\\bäse.vhd'))).toBe(true);
    expect(peek(path, 512 + 64, 16)).toEqual(utf16le('bäse.vhd').swap16());
    fs.renameSync(join(folder, 'vm'), join(folder, 'moved'));
    expectImage(join(folder, 'moved/Snapshots/child.avhd'), model);
  });

  test("a child's first locator is relative and in Windows' spelling, also for a far parent", () => {
    const folder = memoryFolder();
    for (const name of ['vms/web/disks', 'bases']) {
      fs.mkdirSync(join(folder, name), { recursive: true });
    }
    const parent = buildFixed(join(folder, 'bases/base.vhd'), DATA);
    const path = join(folder, 'vms/web/disks/child.avhd');
    createImage(path, { parent: parent.path });
    expect(locatorsOf(path)).toEqual([
      ['W2ru', '..\\..\\..\\bases\\base.vhd'],
      ['W2ku', parent.path.replaceAll('/', '\\')],
    ]);
    expectImage(path, parent.model);
    // The absolute one serves when the child moves alone.
    const moved = join(memoryFolder(), 'child.avhd');
    fs.copyFileSync(path, moved);
    expectImage(moved, parent.model);
  });

  test.each([
    [{ subformat: 'fixed' }, 20 * MiB, []],
    [{ subformat: 'fixed' }, 30 * MiB + 512, [/Azure will refuse.* 31M/]],
    [{ subformat: 'fixed' }, 8 * MiB, [/Azure will refuse.* 20M/]],
    [{ subformat: 'fixed' }, 4096 * GiB, [/Hyper-V and QEMU do not open it/]],
    [{}, 30 * MiB + 512, []],
    [{ block_size: '2M' }, MiB, []],
    [{ block_size: '512K' }, MiB, [/Xen cannot use blocks of 512 KiB\./]],
    [{ block_size: '4M' }, MiB, [/Xen cannot.*Microsoft/]],
  ])('-o %j with %i bytes says who will refuse the disk', (formatOptions, size, patterns) => {
    const path = inNewFolder();
    const notices = noticesFrom((options) =>
      createImage(path, { ...options, size, formatOptions }),
    );
    expect(notices).toEqual(patterns.map((pattern) => expect.stringMatching(pattern)));
    expect(footerOf(path).readBigUInt64BE(48)).toBe(BigInt(size));
  });

  test('a disk with sectors of 4096 bytes is copied byte for byte', async () => {
    const [source, path] = [inNewFolder('disk.vhdx'), inNewFolder()];
    createImage(source, { size: MiB, formatOptions: { logical_sector_size: '4096' } });
    withImage(source, {}, (disk) => writeBytes(disk, 4 * KiB, DATA));
    await convertImage(source, path);
    expectAllRead(path, new Model(MiB).write(4 * KiB, DATA));
  });

  test("a child of Virtual PC's disk states both of its sizes", () => {
    const parent = buildSparse(inNewFolder(), { size: MiB, creator: 'vpc ', chs: [30, 4, 17] });
    const path = `${parent.path}.avhd`;
    createImage(path, { parent: parent.path });
    expect(footerOf(path).subarray(48, 60)).toEqual(footerOf(parent.path).subarray(48, 60));
    expectImage(path, new Model(30 * 4 * 17 * 512));
  });

  test.each([
    ['multiple of 512', () => ({ size: 1000 })],
    ['at most 2040 GiB', () => ({ size: 2041 * GiB })],
    ['power of two', () => ({ size: MiB, formatOptions: { block_size: '3M' } })],
    ['the size of its parent', (parent) => ({ parent, size: MiB })],
    ['has no parent', (parent) => ({ parent, formatOptions: { subformat: 'fixed' } })],
    ['is a VHD file', (parent) => ({ parent, formatOptions: { backing_fmt: 'raw' } })],
  ])('what a VHD cannot be is refused (%s)', (words, options) => {
    const parent = buildFixed(inNewFolder(), DATA).path;
    expect(thrownBy(() => createImage(`${parent}.avhd`, options(parent))).message).toContain(words);
  });
});

describe('resize', () => {
  const writes = [0, 1, 2].map((index) => [index * 4 * KiB, 4 * KiB]);

  test.each([
    ['a fixed disk', (path) => buildFixed(path, DATA), 3 * MiB + 512],
    [
      'a fixed disk with a short footer',
      (path) => buildFixed(path, DATA, { footerBytes: 511 }),
      MiB,
    ],
    [
      'a dynamic disk within its last block',
      (path) => buildSparse(path, { size: 16 * KiB, writes }),
      BLOCK,
    ],
    ['an empty dynamic disk', (path) => buildSparse(path, { size: MiB }), 200 * BLOCK],
    [
      'a dynamic disk whose table needs the place of two blocks',
      (path) => buildSparse(path, { size: 64 * KiB, blockBytes: 4 * KiB, writes }),
      6 * MiB,
    ],
  ])('%s grows, and is the old or the new disk wherever that stops', (_, build, size) => {
    const { path, model } = build(inNewFolder());
    const grown = model.resized(size);
    interruptEverywhere(
      dirname(path),
      (options) => resizeImage(path, { to: size }, options),
      (options) => {
        expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model, grown]);
        expect(checkImage(path, { ...options, repair: 'leaks' })).toMatchObject({
          corruptions: 0,
          leaks: 0,
        });
        resizeImage(path, { to: size }, options);
        expectImage(path, grown);
      },
    );
    expectSound(path);
    expectAllRead(path, grown);
  });

  test("QEMU's disk, sized by its geometry, gets exactly the new size", () => {
    const path = inNewFolder();
    qemuImg('create', '-q', '-f', 'vpc', path, MiB);
    resizeImage(path, { to: 3 * MiB });
    expectAllRead(path, new Model(3 * MiB));
  });

  test.each(['win ', 'tap\0', 'qem2', 'd2v ', 'CTXS'])(
    'a disk from %j keeps a real geometry, as QEMU goes by its size field',
    (creator) => {
      const chs = specGeometry(MiB);
      const { path, model } = buildSparse(inNewFolder(), { size: MiB, creator, chs });
      resizeImage(path, { to: 4 * MiB });
      expect(geometryOf(path)).toEqual(Buffer.of(0, 120, 4, 17));
      expectAllRead(path, model.resized(4 * MiB));
      resizeImage(path, { to: 200 * GiB });
      expect(geometryOf(path)).toEqual(Buffer.of(255, 255, 16, 255));
    },
  );

  test.each([
    ['vbox', [30, 4, 17]],
    ['wa\0\0', [30, 4, 17]],
    ['vpc ', [20, 4, 17]],
  ])('QEMU sees all of a grown disk from %j with the geometry %j', (creator, chs) => {
    const { path, model } = buildSparse(inNewFolder(), { size: MiB, creator, chs });
    resizeImage(path, { to: 4 * MiB });
    expectAllRead(path, model.resized(4 * MiB));
  });

  test('a fixed disk is told of a size that Azure refuses', () => {
    const { path } = buildFixed(inNewFolder(), DATA);
    const grow = (to) => noticesFrom((options) => resizeImage(path, { to }, options));
    expect(grow(20 * MiB + 512)).toEqual([expect.stringMatching(/Azure will refuse.* 21M/)]);
    expect(grow(21 * MiB)).toEqual([]);
  });

  test("Virtual PC's disk grows by whole cylinders", () => {
    const { path } = buildSparse(inNewFolder(), { size: MiB, creator: 'vpc ', chs: [30, 4, 17] });
    const size = 61 * 4 * 17 * 512;
    expect(thrownBy(() => resizeImage(path, { to: 2 * MiB })).message).toContain(`${size} bytes`);
    resizeImage(path, { to: size });
    expect(geometryOf(path)).toEqual(Buffer.of(0, 61, 4, 17));
    expectAllRead(path, new Model(size));
  });

  test.each([
    ['can only grow', (path) => buildFixed(path, DATA), 512],
    ['at most 2040 GiB', (path) => buildSparse(path, { size: MiB }), 2041 * GiB],
    ['at most 32767 GiB', (path) => buildFixed(path, DATA), 32768 * GiB],
    ['saved state', (path) => buildFixed(path, DATA, { saved: true }), MiB],
    [
      'size of its parent',
      (path) => buildSparse(`${path}.avhd`, { parent: buildFixed(path, DATA) }),
      MiB,
    ],
  ])('a refusal says why, and changes nothing (%s)', (words, build, size) => {
    const { path } = build(inNewFolder());
    const before = fingerprint(dirname(path));
    expect(thrownBy(() => resizeImage(path, { to: size }, { shrink: true })).message).toContain(
      words,
    );
    expect(fingerprint(dirname(path))).toEqual(before);
  });
});

describe('commit', () => {
  test.each([
    ['that it names', {}],
    ['that was renamed', { parentName: 'old name.vhd' }],
  ])(
    'a child goes into the parent %s, and shows the same disk wherever that stops',
    (_, naming) => {
      const blockBytes = 4 * BLOCK;
      const parent = buildSparse(inNewFolder(), { size: MiB, blockBytes, writes: [[0, 8 * KiB]] });
      const writes = [4 * KiB, blockBytes].map((offset) => [offset, 8 * KiB]);
      const { path, model } = buildSparse(`${parent.path}.avhd`, { parent, writes, ...naming });
      let states = 0;
      const uuid = footerOf(parent.path).subarray(68, 84);
      interruptEverywhere(
        dirname(path),
        (options) => commitImage(path, options),
        (options) => {
          expectImage(path, model);
          expectSound(path, {}, { leaks: true });
          if (states++ % 4 !== 0 && EFFORT === 1) return;
          commitImage(path, options);
          expectImage(parent.path, model);
        },
      );
      expectSound(path);
      expectAllRead(parent.path, model);
      expectLibvhdiReads([path, parent.path], model);
      expectSevenZipReads(path, model);
      expect(sizeOf(path)).toBeLessThan(8 * KiB);
      expect(footerOf(path).readBigUInt64BE(16)).toBe(512n);
      expect(footerOf(parent.path).subarray(68, 84)).toEqual(uuid);
      const link = withImage(path, {}, ({ layers }) => layers[0].description.parent);
      expect(link.names[0]).toBe('.\\disk.vhd');
    },
  );

  const WINDOWS_PATH = 'C:\\VMs\\Disk.vhd';
  function committed(locators, options = {}) {
    const parent = buildFixed(inNewFolder(), DATA);
    const { path, model } = buildSparse(`${parent.path}.avhd`, {
      parent,
      writes: [[0, 4 * KiB]],
      parentName: WINDOWS_PATH,
      locators: Object.fromEntries(locators.map(([platform, text]) => [platform, utf16le(text)])),
      ...options,
    });
    const header = peek(path, 512, 1024);
    commitImage(path);
    expectImage(path, model);
    return { path, parent, header };
  }

  test('a header that Windows wrote stays as it is, with its parent time of 0', () => {
    const { path, header } = committed([
      ['W2ku', WINDOWS_PATH],
      ['W2ru', '.\\Disk.vhd'],
    ]);
    expect(peek(path, 512, 1024)).toEqual(header);
  });

  test.each([WINDOWS_PATH, '\\\\server\\vms\\disk.vhd'])(
    "Windows' path %s is kept behind a new relative one",
    (absolute) => {
      const { path, header } = committed([
        ['W2ku', absolute],
        ['W2ru', '..\\bases\\disk.vhd'],
      ]);
      expect(locatorsOf(path)).toEqual([
        ['W2ru', '.\\disk.vhd'],
        ['W2ku', absolute],
      ]);
      expect(peek(path, 512 + 40, 536)).toEqual(header.subarray(40, 576));
    },
  );

  test("a child that has only a Linux path gets a relative one, and the parent's new time", () => {
    const { path, parent } = committed([['W2ku', '/gone/disk.vhd']], { parentTime: 1 });
    expect(locatorsOf(path)).toEqual([
      ['W2ru', '.\\disk.vhd'],
      ['W2ku', parent.path.replaceAll('/', '\\')],
    ]);
    const seconds = Math.floor((fs.statSync(parent.path).mtimeMs - Date.UTC(2000, 0)) / 1000);
    expect(peek(path, 512 + 56, 4).readUInt32BE()).toBe(seconds);
  });
});
