import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { openImage } from '../../../src/image/open-image.js';
import { checkImage } from '../../../src/tools/check.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { diskUsage, memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { Recorder } from '../../support/power-loss.js';
import { qemuImg, qemuIo } from '../../support/qemu.js';
import { expectSound } from '../../support/structure.js';
import {
  AT,
  copiesAgree,
  COWD_AT,
  cowdDisk,
  expectQemuAgrees,
  flatDisk,
  seSparseDisk,
  singleFile,
  tablePlaces,
  u32,
  u32At,
  u64,
} from './images.js';

const GRAIN = Buffer.alloc(4 * KiB, 7);
const errorOf = (path) =>
  thrownBy(() => withImage(path, {}, (disk) => readBytes(disk, 0, disk.size)));

describe('a hosted sparse extent', () => {
  test('is marked unclean while its tables change, and allocates without barriers', () => {
    const folder = memoryFolder();
    const path = singleFile(folder, 'd.vmdk', MiB);
    const { log, wrapIo } = new Recorder(folder);
    withImage(path, { wrapIo }, (disk) => {
      writeBytes(disk, 0, GRAIN);
      expect(peek(path, AT.unclean, 1)[0]).toBe(1);
      log.length = 0;
      for (let at = 64 * KiB; at < MiB; at += 64 * KiB) writeBytes(disk, at, GRAIN);
      expect(log.map(({ call }) => call)).toEqual(Array(15 * 3).fill('write'));
    });
    expect(peek(path, AT.unclean, 1)[0]).toBe(0);
  });

  test('gives a punched hole back to the host, and leaks nothing', () => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
    withImage(path, {}, (disk) => writeBytes(disk, 0, Buffer.alloc(MiB, 1)));
    const full = diskUsage(path);
    withImage(path, {}, (disk) => disk.zero(0, MiB, 'punch'));
    expect(full - diskUsage(path)).toBe(MiB);
    expectSound(path);
    expectQemuAgrees(path, new Model(MiB));
  });

  test.each([true, false])(
    'hides its parent with no data written (zeroed grains: %s)',
    (zeroed) => {
      const folder = memoryFolder();
      const path = singleFile(folder, 'd.vmdk', MiB, {
        parent: flatDisk(folder, 'base', MiB).path,
        zeroed,
      });
      const [size, usage] = [fs.statSync(path).size, diskUsage(path)];
      withImage(path, {}, (disk) => disk.zero(0, MiB, 'punch'));
      expect([fs.statSync(path).size - size, diskUsage(path)]).toEqual([
        zeroed ? 0 : 64 * KiB,
        usage,
      ]);
      expectQemuAgrees(path, new Model(MiB));
    },
  );

  test('reads a directory entry of 1 as zeros, and keeps them when the table is made', () => {
    const folder = memoryFolder();
    const parent = flatDisk(folder, 'base', 64 * KiB).path;
    const path = singleFile(folder, 'd.vmdk', 64 * KiB, {
      parent,
      zeroed: true,
      withoutTables: true,
    });
    for (const which of ['gd', 'rgd']) patchFile(path, tablePlaces(path, which).directory, u32(1));
    expectImage(path, new Model(64 * KiB));
    withImage(path, {}, (disk) => writeBytes(disk, 512, GRAIN));
    expectQemuAgrees(path, new Model(64 * KiB).write(512, GRAIN));
  });

  test.each(['gd', 'rgd'])('takes up a crash in which the %s fell behind', (which) => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
    const crashed = openImage(path);
    writeBytes(crashed, 0, GRAIN);
    crashed.files.close();
    patchFile(path, tablePlaces(path, which).table, u32(0));
    const model = new Model(MiB).write(0, GRAIN);
    expectImage(path, model);
    expect(checkImage(path)).toMatchObject({ corruptions: 0, leaks: 256 + 2 });
    withImage(path, {}, (disk) => writeBytes(disk, 8 * KiB, GRAIN));
    expect(copiesAgree(path)).toBe(true);
    expectSound(path);
    expectQemuAgrees(path, model.write(8 * KiB, GRAIN));
  });

  test('has grains past 4 GiB, and none past 2 TiB', () => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB, { grainSectors: 128 });
    const grow = (size) => patchFile(path, size - 1, Buffer.from('x'));
    grow(2 * TiB - GiB);
    withImage(path, {}, (disk) => writeBytes(disk, 0, GRAIN));
    qemuIo('vmdk', path, ['read -P 7 0 4k']);
    grow(2 * TiB - 512);
    withImage(path, {}, (disk) => {
      expect(thrownBy(() => writeBytes(disk, 64 * KiB, GRAIN)).errno).toBe('ENOSPC');
    });
  });

  test.each([
    ['changed line ends', 73, Buffer.from('\r\n \r'), 'text mode'],
    ['a later version', AT.version, u32(4), 'version 4'],
    ['an unknown flag', AT.flags, u32(0x40003), 'flags 0x40003'],
    ['an odd grain size', 20, u64(12), 'grains have 6144 bytes'],
  ])('with %s is refused', (_, offset, bytes, words) => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
    patchFile(path, offset, bytes);
    expect(errorOf(path).message).toContain(words);
  });
});

describe('a vmfsSparse extent', () => {
  test('has its next free sector ahead of every grain, and uses what ESXi reserved', () => {
    const folder = memoryFolder();
    const { path, extent, model } = cowdDisk(folder, 'd', flatDisk(folder, 'vm', MiB), [[0, 1]]);
    const free = u32At(extent, COWD_AT.freeSector);
    patchFile(extent, free * 512, Buffer.alloc(64 * KiB, 'old'));
    expectSound(path);
    withImage(path, {}, (disk) => {
      writeBytes(disk, 1000, GRAIN);
      expect(u32At(extent, COWD_AT.freeSector)).toBeGreaterThanOrEqual(free + 9);
      expect(u32At(extent, COWD_AT.unclean)).toBe(1);
    });
    expect([u32At(extent, COWD_AT.freeSector), u32At(extent, COWD_AT.unclean)]).toEqual([
      free + 9,
      0,
    ]);
    expectQemuAgrees(path, model.write(1000, GRAIN));
  });

  test('whose free sector QEMU left behind is not overwritten, and is repaired', () => {
    const folder = memoryFolder();
    const { path, model } = cowdDisk(folder, 'd', flatDisk(folder, 'vm', MiB), [[0, 1]]);
    const text = fs.readFileSync(path);
    const writeWithQemu = (offset) => {
      qemuIo('vmdk', path, [`write -P 5 ${offset} 4k`]);
      fs.writeFileSync(path, text);
      model.fill(offset, 4 * KiB, 5);
    };
    writeWithQemu(4 * KiB);
    withImage(path, {}, (disk) => writeBytes(disk, 64 * KiB, GRAIN));
    writeWithQemu(16 * KiB);
    expect(checkImage(path, { repair: 'all' })).toMatchObject({
      corruptionsFixed: 1,
      corruptions: 0,
    });
    expectQemuAgrees(path, model.write(64 * KiB, GRAIN));
  });
});

describe('a seSparse extent', () => {
  function small() {
    const folder = memoryFolder();
    const grains = [
      [0, 'unmapped'],
      [4 * KiB, 'zeros'],
      [8 * KiB, 1, 4097],
      [12 * KiB, 2, 5],
    ];
    return seSparseDisk(folder, 'd', flatDisk(folder, 'vm', 17 * MiB), grains);
  }

  test('shows all four states of a grain as QEMU does', () => {
    const { path, model } = small();
    expectImage(path, model);
    qemuImg('compare', '-F', 'raw', path, model.save(`${path}.raw`));
  });

  test('maps a disk and a file of over 2 TiB', () => {
    const folder = memoryFolder();
    const below = { model: new Model(5 * TiB) };
    const { path, model } = seSparseDisk(folder, 'd', below, [[4 * TiB + 4 * KiB, 9, 2 ** 30 + 3]]);
    withImage(path, {}, (disk) =>
      expect(readBytes(disk, 4 * TiB, 12 * KiB)).toEqual(model.read(4 * TiB, 12 * KiB)),
    );
    qemuImg(
      'dd',
      `if=${path}`,
      `of=${join(folder, 'out')}`,
      'bs=4096',
      `skip=${2 ** 30 + 1}`,
      `count=${2 ** 30 + 2}`,
    );
    expect(fs.readFileSync(join(folder, 'out'))).toEqual(Buffer.alloc(4 * KiB, 9));
  });

  test.each([
    ['a pending journal', 512 + 24, u64(1), 'journal needs replay'],
    ['another version', 8, u64(0x300000001), 'version 0x300000001'],
    ['too small a directory', 16, u64(2 ** 32), 'cannot map'],
    ['another grain size', 24, u64(16), 'grain size 16'],
    ['another table size', 32, u64(128), 'table size 128'],
    ['flags', 40, u64(1), 'flags 0x1'],
    ['a reserved field in use', 56, u64(1), 'reserved bytes'],
    ['overlapping areas', 112, u64(3), 'cannot lie there'],
    ['no volatile header', 512, u64(0), 'volatile header'],
    ['a wrong directory entry', 8 * 512, u32(0, 0x20000000), 'not valid'],
    ['a fifth state', 9 * 512, u32(0, 0x40000000), 'not valid'],
    ['a grain outside its area', 9 * 512, u32(9, 0x30000000), 'not valid'],
  ])('with %s is refused', (_, offset, bytes, words) => {
    const { path, extent } = small();
    patchFile(extent, offset, bytes);
    expect(errorOf(path).message).toContain(words);
  });

  test('with a grain mapped twice fails the check', () => {
    const { path, extent, firstTable } = small();
    patchFile(extent, firstTable + 32, peek(extent, firstTable + 24, 8));
    expect(checkImage(path).damaged).toMatchObject([{ offset: 12 * KiB, length: 8 * KiB }]);
  });
});
