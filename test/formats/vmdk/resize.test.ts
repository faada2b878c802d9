import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { createImage } from '../../../src/tools/create.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
} from '../../support/disks.js';
import { filesUnder, memoryFolder, patchFile, peek } from '../../support/files.js';
import { forEachHostError } from '../../support/host-errors.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuImg, qemuIo } from '../../support/qemu.js';
import { attempt } from '../../support/run.js';
import { expectSound } from '../../support/structure.js';
import { overriding } from '../../support/wrapped-io.js';
import {
  AT,
  COWD_AT,
  cowdDisk,
  descriptorText,
  expectQemuAgrees,
  flatDisk,
  hostedExtent,
  put,
  scribble,
  singleFile,
  tablePlaces,
  u32,
  u32At,
  u64,
} from './images.js';
import {
  descriptorOf,
  expectLibvmdkOpens,
  expectSevenZipAgrees,
  expectUsualLayout,
  expectVirtualBoxOpens,
  extentsOf,
} from './judges.js';

const SPLIT = 2047 * MiB;
const sizesOf = (path) => extentsOf(path).map(({ size }) => size / MiB);
const namesIn = (folder) => filesUnder(folder).map((path) => basename(path));

function resized(path, to) {
  const notices = [];
  resizeImage(path, { to }, { onNotice: (message) => notices.push(message) });
  return notices.join('\n');
}

/** After any interruption the disk is the old or the new one, and the resize can be run again. */
function expectOldOrNew(folder, path, model, size, afterwards = () => {}) {
  const grown = model.resized(size);
  interruptEverywhere(
    folder,
    (options) => resizeImage(path, { to: size }, options),
    (options) => {
      expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model, grown]);
      expectSound(path, {}, { leaks: true });
      resizeImage(path, { to: size }, options);
      expectImage(path, grown);
      afterwards();
    },
  );
}

describe('a hosted sparse extent', () => {
  test.each(['monolithicSparse', 'twoGbMaxExtentSparse'])(
    'of a %s disk is laid out like a new one after it grew',
    (subformat) => {
      const folder = memoryFolder();
      const path = join(folder, 'd.vmdk');
      qemuImg('create', '-q', '-f', 'vmdk', '-o', `subformat=${subformat}`, path, MiB);
      const extent = join(folder, extentsOf(path)[0].name);
      let model = scribble(path, new Model(MiB), [0, 64 * KiB, 128 * KiB]);
      for (const size of [33 * MiB, 34 * MiB, GiB]) {
        resizeImage(path, { to: size });
        expectUsualLayout(extent);
        expectVirtualBoxOpens(path);
        expectLibvmdkOpens(path, size);
        model = scribble(path, model.resized(size), [size - 5000]);
        if (size < GiB) expectSevenZipAgrees(path, model);
      }
      expect(fs.statSync(extent).size).toBeLessThan(MiB);
      expectSound(path);
      expectQemuAgrees(path, model);
    },
  );

  test('whose tables an earlier version moved away is found by check, and repaired', () => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
    for (const [which, sector] of Object.entries({ rgd: 32, gd: 35 })) {
      patchFile(path, sector * 512, u32(sector + 1, sector + 2));
      patchFile(path, AT[which], u64(sector));
    }
    patchFile(path, AT.overhead, u64(40));
    fs.truncateSync(path, 40 * 512);
    const model = scribble(path, new Model(MiB), [0, 600 * KiB]);
    expect(checkImage(path).findings).toMatchObject([
      { message: expect.stringContaining("VirtualBox's resize") },
    ]);
    expect(checkImage(path, { repair: 'leaks' })).toMatchObject({ leaks: 0, corruptions: 0 });
    expectUsualLayout(path);
    expectQemuAgrees(path, model);
  });

  test('whose header names one directory twice does not get a stale second one', () => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
    patchFile(path, AT.rgd, peek(path, AT.gd, 8));
    const model = scribble(path, new Model(MiB), [0]);
    resizeImage(path, { to: 8 * MiB });
    expectSound(path);
    expectQemuAgrees(path, scribble(path, model.resized(8 * MiB), [7 * MiB]));
  });

  test('keeps what a directory entry alone calls zeros', () => {
    const folder = memoryFolder();
    const parent = flatDisk(folder, 'base', MiB).path;
    const path = singleFile(folder, 'd.vmdk', 512 * KiB, { parent, zeroed: true });
    for (const which of ['gd', 'rgd']) patchFile(path, tablePlaces(path, which).directory, u32(1));
    resizeImage(path, { to: 2 * MiB });
    expectQemuAgrees(path, new Model(2 * MiB));
  });
});

describe("the last extent's line", () => {
  const more = Array.from({ length: 40 }, (_, index) => `ddb.key${index} = "value"`);
  function flat(change) {
    const folder = memoryFolder();
    const { path, model } = flatDisk(folder, 'vm', 4 * KiB);
    const text = descriptorText('monolithicFlat', ['RW 8 FLAT "vm-flat.vmdk" 0'], { more });
    return { folder, model, path: put(folder, basename(path), change(text)) };
  }

  test.each([
    ['one more digit with CRLF', (text) => text.replaceAll('\n', '\r\n'), 8 * KiB],
    ['three more with CRLF', (text) => text.replaceAll('\n', '\r\n'), MiB],
    ['a blank that was there before', (text) => text.replace('" 0', '" 0 '), 4608],
  ])('ends in no blank after %s', (_, change, size) => {
    const { path, model } = flat(change);
    const { ino } = fs.statSync(path);
    resizeImage(path, { to: size });
    expect(fs.statSync(path).ino).toBe(ino);
    expectVirtualBoxOpens(path);
    expectLibvmdkOpens(path, size);
    expectQemuAgrees(path, model.resized(size));
  });

  /** Puts the first digit of the extent's size at `offset`. */
  const withSizeAt = (offset) => (text) =>
    text.replace('\nversion', `\n${'#'.repeat(offset - text.indexOf('RW ') - 4)}\nversion`);

  test('may lie anywhere around the end of a sector', () => {
    for (let offset = 480; offset < 520; offset++) {
      const { path, model, folder } = flat((text) =>
        withSizeAt(offset)(text.replace(/\n+/g, '\n')),
      );
      resizeImage(path, { to: MiB });
      expectVirtualBoxOpens(path);
      expectImage(path, model.resized(MiB));
      expect(namesIn(folder)).toEqual(['vm-flat.vmdk', 'vm.vmdk']);
    }
  });

  test("of qemu-img's ubuntu.vmdk of 49252M can get another digit", () => {
    const path = join(memoryFolder(), 'ubuntu.vmdk');
    qemuImg('create', '-q', '-f', 'vmdk', '-o', 'subformat=twoGbMaxExtentSparse', path, '49252M');
    resizeImage(path, { by: GiB });
    expect(sizesOf(path).slice(23)).toEqual([2048, 1124]);
    resizeImage(path, { by: 4 * GiB });
    // The last one is the remainder of the disk's size, as VirtualBox works it out.
    expect(sizesOf(path).slice(23)).toEqual([2048, 2023, 2047, 54372 % 2047]);
    expectLibvmdkOpens(path, 54372 * MiB);
    qemuIo('vmdk', path, ['write -P 3 54371M 1M']);
    withImage(path, {}, (disk) => expect(readBytes(disk, disk.size - 1, 1)[0]).toBe(3));
  });

  test('inside a single file may lie in two sectors, even if the resize is interrupted', () => {
    const folder = memoryFolder();
    const text = descriptorText('monolithicSparse', ['RW 96 SPARSE "d.vmdk"']);
    const descriptor = withSizeAt(511)(text);
    const path = singleFile(folder, 'd.vmdk', 48 * KiB, { descriptor, grainSectors: 16 });
    expectOldOrNew(folder, path, new Model(48 * KiB), 64 * KiB);
    expect([u32At(path, AT.descriptor), u32At(path, AT.descriptorSize)]).toEqual([1, 20]);
    expect(descriptorOf(path)).toContain('RW 128 SPARSE');
    expectLibvmdkOpens(path, 64 * KiB);
    expectQemuAgrees(path, new Model(64 * KiB));
  });
});

describe('a split disk', () => {
  function split(kind = 'Flat', size = MiB) {
    const folder = memoryFolder();
    const path = join(folder, 'd.vmdk');
    createImage(path, { size, formatOptions: { subformat: `twoGbMaxExtent${kind}` } });
    return { folder, path, model: scribble(path, new Model(size), [size - 5000]) };
  }

  test.each(['Sparse', 'Flat'])('that is %s fills its last extent, and gets more', (kind) => {
    const { path, model } = split(kind);
    const size = 2 * SPLIT + MiB;
    resizeImage(path, { to: size });
    const letter = kind[0].toLowerCase();
    expect(extentsOf(path)).toEqual(
      [SPLIT, SPLIT, MiB].map((extentSize, index) => ({
        size: extentSize,
        type: kind.toUpperCase(),
        name: `d-${letter}00${index + 1}.vmdk`,
      })),
    );
    expect(descriptorOf(path)).toContain('cylinders = "8320"');
    expectVirtualBoxOpens(path);
    expectLibvmdkOpens(path, size);
    expectSound(path);
    expectQemuAgrees(path, scribble(path, model.resized(size), [SPLIT - 9, size - 5000]));
  });

  test('whose header is rounded up uses that room before the next extent, as QEMU does', () => {
    const folder = memoryFolder();
    hostedExtent(folder, 'd-s001.vmdk', 2 * GiB, { grainSectors: 2048 });
    const line = `RW ${(2 * GiB) / 512 - 8} SPARSE "d-s001.vmdk"`;
    const path = put(folder, 'd.vmdk', descriptorText('twoGbMaxExtentSparse', [line]));
    const size = 2 * GiB + MiB;
    resizeImage(path, { to: size });
    expect([sizesOf(path), u32At(join(folder, 'd-s002.vmdk'), AT.grain)]).toEqual([
      [2048, 1],
      2048,
    ]);
    expectQemuAgrees(path, scribble(path, new Model(size), [size - 5000]));
  });

  test('hides a longer parent in its new extents', () => {
    const { folder, path: parent, model } = split('Sparse', SPLIT + MiB);
    const path = join(folder, 'child.vmdk');
    createImage(path, { parent, size: MiB, formatOptions: { subformat: 'twoGbMaxExtentSparse' } });
    resizeImage(path, { to: model.size });
    expect(sizesOf(path)).toEqual([2047, 1]);
    expectQemuAgrees(path, new Model(model.size));
  });

  test('gets larger extents rather than too many, with a warning', () => {
    const { path } = split();
    expect(resized(path, 4 * TiB)).toContain('Do not resize it with VirtualBox');
    expect(extentsOf(path).length).toBeLessThanOrEqual(512);
    expectLibvmdkOpens(path, 4 * TiB);
  });

  test('passes over names that are taken, and leaves those files alone', () => {
    const { folder, path } = split();
    const other = put(folder, 'D-F002.VMDK', 'other data');
    fs.symlinkSync('nowhere', join(folder, 'd-f003.vmdk'));
    expect(resized(path, 3 * GiB)).toContain('d-f002.vmdk exists');
    expect(extentsOf(path).map(({ name }) => name)).toEqual(['d-f001.vmdk', 'd-f004.vmdk']);
    expect(fs.readFileSync(other, 'utf8')).toBe('other data');
    expect(fs.existsSync(join(folder, 'nowhere'))).toBe(false);
  });

  test.each([
    ['GBK', Buffer.from('b4c5c5cc', 'hex').toString('latin1'), '磁盘-f001.vmdk', 'latin1', '磁盘'],
    ['UTF-8', 'é', 'é-f001.vmdk', 'utf16le', 'é'],
    ['UTF-8', 'C:\\vm\\old', 'old-f001.vmdk', 'latin1', 'd'],
  ])('in %s with the stem %s names its new extents in kind', (code, stem, name, units, prefix) => {
    const folder = memoryFolder();
    put(folder, name, Buffer.alloc(4 * KiB));
    const text = descriptorText('twoGbMaxExtentFlat', [`RW 8 FLAT "${stem}-f001.vmdk" 0`], {
      more: [`ddb.encoding = "${code}"`],
    });
    const path = put(folder, 'd.vmdk', Buffer.from(text.replaceAll('\n', '\r\n'), units));
    resizeImage(path, { to: SPLIT + 512 });
    expect(fs.statSync(join(folder, `${prefix}-f002.vmdk`)).size).toBe(512);
    expect(fs.readFileSync(path, units)).not.toMatch(/[^\r]\n/);
    expectImage(path, new Model(SPLIT + 512));
  });

  test('keeps what lies behind a NUL in its descriptor', () => {
    const { path } = split();
    fs.appendFileSync(path, '\0\0a note');
    resizeImage(path, { to: 3 * GiB });
    expect(fs.readFileSync(path, 'utf8')).toMatch(/f002.*\n\0\0a note$/s);
  });

  test('keeps its owner and mode, and a link to it stays a link', () => {
    const { folder, path } = split();
    const owner = process.getuid() === 0 ? { uid: 1234, gid: 5678 } : fs.statSync(path);
    fs.chownSync(path, owner.uid, owner.gid);
    fs.chmodSync(path, 0o660);
    const link = join(memoryFolder(), 'link.vmdk');
    fs.symlinkSync(path, link);
    resizeImage(link, { to: 3 * GiB });
    expect(fs.readlinkSync(link)).toBe(path);
    for (const name of ['d.vmdk', 'd-f002.vmdk']) {
      const { uid, gid, mode } = fs.statSync(join(folder, name));
      expect([uid, gid, mode & 0o777]).toEqual([owner.uid, owner.gid, 0o660]);
    }
  });

  test.each(['qcow2', 'vmdk'])('grows for the commit of a larger %s child', (format) => {
    const { folder, path: parent, model } = split();
    const [path, size] = [join(folder, `child.${format}`), SPLIT + MiB];
    if (format === 'vmdk') createImage(path, { parent, size });
    else {
      withImage(parent, { overlay: path }, () => {});
      resizeImage(path, { to: size });
    }
    const grown = scribble(path, model.resized(size), [size - 5000]);
    const intruders = [];
    const progress = () => intruders.push(attempt('qemu-io', ['-c', 'quit', parent]).stderr);
    commitImage(path, { progress });
    expect(intruders[0]).toMatch(/Failed to get .* lock.*\n.*\/d\.vmdk/);
    expect(sizesOf(parent)).toEqual([2047, 1]);
    expectImage(path, grown);
    expectQemuAgrees(parent, grown);
  });

  test('is the old disk until its new files are durable, and nothing is written afterwards', () => {
    const { folder, path, model } = split('Sparse', SPLIT);
    const recorder = new Recorder(folder);
    const { ino } = fs.statSync(path);
    const wrapIo = (io, name) => {
      const recorded = recorder.wrapIo(io, name);
      const sync = () => (expect(fs.statSync(path).ino).toBe(ino), recorded.sync());
      return overriding(recorded, { sync });
    };
    resizeImage(path, { to: 2 * SPLIT + MiB }, { wrapIo });
    const lastCalls = new Map(recorder.log.map((entry) => [entry.path, entry.call]));
    // The old descriptor, the old and two new extents, and the new descriptor.
    expect([...lastCalls.values()]).toEqual(Array(5).fill('sync'));
    expect(fs.statSync(path).ino).not.toBe(ino);
    expectImage(path, model.resized(2 * SPLIT + MiB));
  });

  test('keeps no new file after a host error', () => {
    const { folder, path, model } = split();
    forEachHostError(folder, ({ wrapIo, errno }) => {
      fs.rmSync(join(folder, 'd-f002.vmdk'), { force: true });
      const resize = () => resizeImage(path, { to: 3 * GiB }, { wrapIo });
      if (!errno) return resize();
      expect(thrownBy(resize).errno).toBe(errno);
      expect(namesIn(folder)).toEqual(['d-f001.vmdk', 'd.vmdk']);
      expectImage(path, model);
    });
  });

  test('is the old or the new if interrupted while it gets an extent', () => {
    const folder = memoryFolder();
    hostedExtent(folder, 'd-s001.vmdk', SPLIT, { grainSectors: 2048 });
    const line = `RW ${SPLIT / 512} SPARSE "d-s001.vmdk"`;
    const path = put(folder, 'd.vmdk', descriptorText('twoGbMaxExtentSparse', [line]));
    expectOldOrNew(folder, path, new Model(SPLIT), SPLIT + MiB);
  });
});

describe('a vmfsSparse extent', () => {
  const SECTORS = [0, 512, 3 * MiB].map((offset, index) => [offset, index + 1]);

  test('gets a longer directory, and moves the tables and grains that were in its way', () => {
    const folder = memoryFolder();
    const below = flatDisk(folder, 'vm', 4 * MiB);
    const { path, extent, model: first } = cowdDisk(folder, 'd', below, SECTORS);
    let model = first;
    for (const size of [5 * MiB, 20 * GiB]) {
      expect(resized(path, size)).toContain('size of its parent');
      expect([COWD_AT.sectors, COWD_AT.tables].map((at) => u32At(extent, at))).toEqual([
        size / 512,
        Math.ceil(size / (2 * MiB)),
      ]);
      expect(u32At(extent, COWD_AT.freeSector) * 512).toBe(fs.statSync(extent).size);
      model = scribble(path, model.resized(size), [size - 5000]);
      if (size < GiB) expectQemuAgrees(path, model);
    }
    // QEMU compares such a disk one sector at a time.
    const reads = SECTORS.map(([offset, value]) => `read -P ${value} ${offset} 512`);
    qemuIo('vmdk', path, [...reads, 'read -P 0 10G 4k', `read -P 119 ${20 * GiB - 5000} 1`]);
    expectLibvmdkOpens(path, 20 * GiB);
    expectImage(path, model);
    expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 0 });
  });

  test('that is empty gets its next free sector behind the directory', () => {
    const { path, extent } = cowdDisk(memoryFolder(), 'd', { model: new Model(MiB) }, []);
    resizeImage(path, { to: GiB });
    expect([u32At(extent, COWD_AT.freeSector), fs.statSync(extent).size]).toEqual([8, 4 * KiB]);
  });

  test('is the old or the new if interrupted, and hides a longer parent', () => {
    const folder = memoryFolder();
    const base = flatDisk(folder, 'vm', 5 * KiB);
    const below = { path: base.path, model: base.model.resized(4 * KiB) };
    const { path, extent, model } = cowdDisk(folder, 'd', below, SECTORS.slice(0, 1));
    expectOldOrNew(folder, path, model, 9 * GiB, () =>
      expect(u32At(extent, COWD_AT.freeSector)).toBeGreaterThanOrEqual(40),
    );
  });
});

test('a disk of 4096-byte sectors grows by whole ones', () => {
  const more = ['ddb.logicalSectorSize = "4096"'];
  const { path, model } = flatDisk(memoryFolder(), 'vm', MiB, { more });
  expect(thrownBy(() => resizeImage(path, { by: 512 })).message).toContain('multiple of 4096');
  resizeImage(path, { by: 4096 });
  expectQemuAgrees(path, model.resized(MiB + 4096));
});

test("a disk grows no further than VMware's limit without a word", () => {
  const { path } = flatDisk(memoryFolder(), 'vm', MiB);
  expect(thrownBy(() => resizeImage(path, { to: 65 * TiB })).message).toContain('at most 64 TiB');
  expect(resized(path, 63 * TiB)).toContain('VMware opens no disk over 62 TiB');
});
