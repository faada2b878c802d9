import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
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
} from '../../support/disks.js';
import { fingerprint, memoryFolder } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { qemuImg, qemuIo } from '../../support/qemu.js';
import { expectSound } from '../../support/structure.js';
import {
  AT,
  cidOf,
  copiesAgree,
  cowdDisk,
  descriptorText,
  expectQemuAgrees,
  flatDisk,
  put,
  scribble,
  singleFile,
  tablePlaces,
  u32At,
} from './images.js';
import {
  descriptorOf,
  expectLibvmdkOpens,
  expectSevenZipAgrees,
  expectUsualLayout,
  expectVirtualBoxOpens,
  extentsOf,
} from './judges.js';

const SPARSE = ['monolithicSparse', 'twoGbMaxExtentSparse', 'vmfsSparse'];
const FLAT = ['monolithicFlat', 'twoGbMaxExtentFlat', 'vmfs'];
const qemuInfo = (path) => JSON.parse(qemuImg('info', '--output=json', path));

describe('create and convert', () => {
  test.each([...SPARSE, ...FLAT])('make a %s disk that QEMU reads', async (subformat) => {
    const folder = memoryFolder();
    // QEMU compares a vmfsSparse disk one sector at a time.
    const split = subformat === 'vmfsSparse' ? 2 * MiB : 2047 * MiB;
    const model = new Model(split + MiB + 1536).fill(9, 5000, 1).fill(split - 9, MiB + 1545, 2);
    const path = join(folder, 'new disk.vmdk');
    await convertImage(model.save(join(folder, 'in.raw')), path, { formatOptions: { subformat } });
    expect(qemuInfo(path)['format-specific'].data['create-type']).toBe(subformat);
    expectQemuAgrees(path, model);
    expectLibvmdkOpens(path, model.size);
    if (subformat !== 'vmfsSparse') expectVirtualBoxOpens(path);
    expectSound(path);
  });

  // 7-Zip has no vmfsSparse.
  test.each([...SPARSE.slice(0, 2), ...FLAT, 'streamOptimized'])(
    'make a %s disk that 7-Zip reads, and keep sectors of 4096 bytes',
    async (subformat) => {
      const folder = memoryFolder();
      const more = ['ddb.logicalSectorSize = "4096"', 'ddb.physicalSectorSize = "4096"'];
      const { path: source, model } = flatDisk(folder, 'vm', MiB + 4 * KiB, { more });
      const path = join(folder, 'd.vmdk');
      await convertImage(source, path, { formatOptions: { subformat } });
      expect(descriptorOf(path)).toContain(more.join('\n'));
      expect(withImage(path, {}, (disk) => disk.sectorBytes)).toBe(4096);
      expectSevenZipAgrees(path, model);
      expectLibvmdkOpens(path, model.size);
      expectVirtualBoxOpens(path);
    },
  );

  test("give a child its parent's sector size, and VirtualBox's link to it", () => {
    const folder = memoryFolder();
    const uuid = '9afa1dd0-d966-4279-a762-b7fbb0136308';
    const more = ['ddb.logicalSectorSize = "4096"', `ddb.uuid.image="${uuid}"`];
    const { path: parent, model } = flatDisk(folder, 'vm', MiB, { more });
    const path = join(folder, 'child.vmdk');
    const formatOptions = { logical_sector_size: '512' };
    expect(thrownBy(() => createImage(path, { parent, formatOptions })).message).toContain(
      'its parent has sectors of 4096',
    );
    createImage(path, { parent });
    expect(descriptorOf(path)).toContain('ddb.logicalSectorSize = "4096"');
    expect(descriptorOf(path)).toContain(`ddb.uuid.parent = "${uuid}"`);
    expectQemuAgrees(path, model);
  });

  test.each([
    [MiB, { zeroed_grain: 'on' }, 'VirtualBox cannot open'],
    [MiB, { hwversion: '99' }, 'newer than 21'],
    [MiB, { logical_sector_size: '4096' }, 'VirtualBox and QEMU ignore'],
    [2 * TiB - MiB, {}, 'cannot be filled to its end'],
    [2 * TiB, { subformat: 'twoGbMaxExtentFlat' }, 'Do not resize it with VirtualBox'],
    [63 * TiB, { subformat: 'streamOptimized' }, 'VMware opens no disk over 62 TiB'],
  ])('warn of %i bytes with %j', (size, formatOptions, words) => {
    const notices = [];
    const onNotice = (message) => notices.push(message);
    createImage(join(memoryFolder(), 'd.vmdk'), { size, formatOptions, onNotice });
    expect(notices).toEqual([expect.stringContaining(words)]);
  });

  test('keep extents under 2 GB as long as VirtualBox can list them all', () => {
    const path = join(memoryFolder(), 'd.vmdk');
    createImage(path, { size: 1.5 * TiB, formatOptions: { subformat: 'twoGbMaxExtentFlat' } });
    expect(extentsOf(path)[0].size).toBe(2047 * MiB);
    expectVirtualBoxOpens(path);
  });

  test.each([...SPARSE, 'streamOptimized'])('make a %s child that QEMU reads', (subformat) => {
    const folder = memoryFolder();
    const { path: parent, model } = flatDisk(folder, 'bäse', MiB);
    const path = join(folder, 'child.vmdk');
    createImage(path, { parent, formatOptions: { subformat } });
    if (subformat !== 'streamOptimized') scribble(path, model, [700]);
    expectQemuAgrees(path, model);
  });

  test("take qemu-img's options, and make a disk that QEMU can write", () => {
    const path = join(memoryFolder(), 'd.vmdk');
    const formatOptions = { adapter_type: 'lsilogic', hwversion: '14', zeroed_grain: 'on' };
    createImage(path, { size: GiB, formatOptions });
    expect(fs.readFileSync(path, 'latin1')).toMatch(/HWVersion = "14".*"130".*"255".*"lsilogic"/s);
    expect(u32At(path, AT.flags)).toBe(7);
    qemuIo('vmdk', path, ['write -P 1 1000M 128k', 'write -z 1000M 64k']);
    expectImage(path, new Model(GiB).fill(1000 * MiB + 64 * KiB, 64 * KiB, 1));
  });

  test('split a disk that is too large for one file', () => {
    const path = join(memoryFolder(), 'd.vmdk');
    createImage(path, { size: 3 * TiB });
    withImage(path, {}, ({ size, layers: [{ description }] }) =>
      expect([size, description.parts.length]).toEqual([3 * TiB, 512]),
    );
  });

  test.each([
    [{ size: 1000 }, 'multiple of 512'],
    [{ size: 3 * TiB, formatOptions: { subformat: 'monolithicSparse' } }, 'less than 2 TiB'],
    [{ size: MiB, formatOptions: { subformat: 'vmfs', zeroed_grain: 'on' } }, 'no such entries'],
    [{ size: MiB, formatOptions: { hwversion: '4"' } }, 'use a number'],
    [{ size: 2 * TiB, formatOptions: { subformat: 'monolithicSparse' } }, 'less than 2 TiB'],
    [{ size: MiB, formatOptions: { hwversion: '0' } }, 'from 1 to'],
    [{ size: MiB, formatOptions: { toolsversion: '2147483648' } }, 'to 2147483647'],
    [{ size: MiB, formatOptions: { logical_sector_size: '1024' } }, '512 or 4096'],
    [{ size: 512, formatOptions: { logical_sector_size: '4096' } }, 'multiple of 4096'],
    [{ parent: 'vm.vmdk', formatOptions: { subformat: 'vmfs' } }, 'has no parent'],
    [{ parent: 'vm-flat.vmdk', formatOptions: { backing_fmt: 'raw' } }, 'must be a VMDK'],
  ])('refuse %j', (options, words) => {
    const folder = memoryFolder();
    flatDisk(folder, 'vm', MiB);
    expect(thrownBy(() => createImage(join(folder, 'd.vmdk'), options)).message).toContain(words);
  });
});

describe('resize', () => {
  test.each([...SPARSE.slice(0, 2), ...FLAT])('grows a %s disk', (subformat) => {
    const path = join(memoryFolder(), 'd.vmdk');
    createImage(path, { size: MiB + 512, formatOptions: { subformat } });
    let model = scribble(path, new Model(MiB + 512), [0, 200 * KiB, MiB - 4488]);
    for (const size of [2 * MiB, 3 * GiB]) {
      resizeImage(path, { to: size });
      model = scribble(path, model.resized(size), [size - 5000]);
    }
    qemuIo('vmdk', path, ['write -P 3 1G 64k']);
    expect(qemuInfo(path)['virtual-size']).toBe(3 * GiB);
    expectImage(path, model.fill(GiB, 64 * KiB, 3));
    expectSound(path);
  });

  test('keeps all metadata before the grains, and updates the descriptor', () => {
    const path = join(memoryFolder(), 'd.vmdk');
    createImage(path, { size: MiB });
    const model = scribble(path, new Model(MiB), [0, 64 * KiB, 128 * KiB]);
    resizeImage(path, { to: GiB });
    const overhead = u32At(path, AT.overhead) * 512;
    expect(tablePlaces(path, 'gd', 31).table).toBeLessThan(overhead);
    expect(u32At(path, tablePlaces(path, 'gd').table) * 512).toBeGreaterThanOrEqual(overhead);
    expect(fs.readFileSync(path, 'latin1')).toMatch(/RW 2097152 SPARSE.*cylinders ?= ?"2080"/s);
    expect(copiesAgree(path)).toBe(true);
    expectQemuAgrees(path, model.resized(GiB));
  });

  test('changes one sector of a long descriptor', () => {
    const folder = memoryFolder();
    const more = Array.from({ length: 40 }, (_, index) => `ddb.key${index} = "value"`);
    const { path, model } = flatDisk(folder, 'vm', 4 * KiB, { more });
    const before = fs.readFileSync(path);
    resizeImage(path, { to: 500 * MiB });
    expect(fs.readFileSync(path).subarray(512)).toEqual(before.subarray(512));
    expectQemuAgrees(path, model.resized(500 * MiB));
  });

  test('says why it cannot, and changes nothing', () => {
    const folder = memoryFolder();
    const single = singleFile(folder, 'single.vmdk', MiB);
    const delta = cowdDisk(folder, 'delta', { model: new Model(MiB) }, []).path;
    put(folder, 'data.img', Buffer.alloc(8 * KiB, 1));
    const inner = put(folder, 'inner.vmdk', descriptorText('custom', ['RW 8 FLAT "data.img" 0']));
    const before = fingerprint(folder);
    for (const [path, by, words] of [
      [single, -512, 'cannot shrink'],
      [single, 100, 'multiple of 512'],
      [single, 2 * TiB, 'less than 2 TiB'],
      [delta, 2 * TiB, 'less than 2 TiB'],
      [inner, MiB, 'other data follows'],
    ])
      expect(thrownBy(() => resizeImage(path, { by }, { shrink: true })).message).toContain(words);
    expect(fingerprint(folder)).toEqual(before);
  });

  test.each(['sparse', 'flat'])('of a %s disk leaves the old or the new if interrupted', (kind) => {
    const folder = memoryFolder();
    const size = 6 * KiB;
    const base = flatDisk(folder, 'vm', kind === 'flat' ? size : 16 * KiB);
    const path =
      kind === 'flat' ? base.path : singleFile(folder, 'd.vmdk', size, { parent: base.path });
    const model = scribble(path, base.model.resized(size), [0]);
    const grown = model.resized(MiB);
    interruptEverywhere(
      folder,
      (options) => resizeImage(path, { to: MiB }, options),
      (options) => {
        expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model, grown]);
        expectSound(path, {}, { leaks: true });
        resizeImage(path, { to: MiB }, options);
        expect(checkImage(path, { ...options, repair: 'leaks' })).toMatchObject({ leaks: 0 });
        expectImage(path, grown);
        if (kind === 'sparse') expectUsualLayout(path);
      },
    );
  });
});

test("a single file whose header is rounded up to a grain, as VirtualBox's is, keeps its size", () => {
  const folder = memoryFolder();
  const size = MiB - 1536;
  const descriptor = descriptorText('monolithicSparse', [`RW ${size / 512} SPARSE "d.vmdk"`]);
  const path = singleFile(folder, 'd.vmdk', MiB, { descriptor });
  const model = scribble(path, new Model(size), [size - 5000]);
  expect(checkImage(path)).toMatchObject({ leaks: 0, corruptions: 0 });
  checkImage(path, { repair: 'all' });
  expectImage(path, model);
  for (const to of [size + 512, 2 * MiB]) {
    resizeImage(path, { to });
    expectImage(path, model.resized(to));
  }
  expectQemuAgrees(path, model.resized(2 * MiB));
});

test('copy-on-read keeps the CID, as the disk stays the same', () => {
  const folder = memoryFolder();
  const { path: parent, model } = flatDisk(folder, 'vm', MiB);
  const path = singleFile(folder, 'child.vmdk', MiB, { parent });
  const { size } = fs.statSync(path);
  withImage(path, { copyOnRead: true }, (disk) => readBytes(disk, 0, 8 * KiB));
  expect([cidOf(path), fs.statSync(path).size > size]).toEqual(['1234abcd', true]);
  expectQemuAgrees(path, model);
});

describe('commit', () => {
  test.each(SPARSE)(
    'moves a %s child into its parent, and links it to the new CID',
    (subformat) => {
      const folder = memoryFolder();
      const base = flatDisk(folder, 'vm', MiB);
      const path = join(folder, 'child.vmdk');
      createImage(path, { parent: base.path, formatOptions: { subformat } });
      const sizes = () =>
        fs.readdirSync(folder).map((name) => fs.statSync(join(folder, name)).size);
      const empty = sizes();
      const model = scribble(path, base.model, [700, 600 * KiB]);
      const ownId = cidOf(path);
      commitImage(path);
      expect(cidOf(base.path)).not.toBe('1234abcd');
      expect(cidOf(path)).toBe(ownId);
      expect(sizes()).toEqual(empty);
      for (const image of [base.path, path]) expectQemuAgrees(image, model);
      expectSound(path);
    },
  );

  test('records a parent that has moved, and an id longer than the old one', () => {
    const folder = memoryFolder();
    const base = flatDisk(folder, 'vm', MiB, { cid: '1' });
    const { path, model } = cowdDisk(folder, 'child', base, [[0, 1]]);
    const moved = put(
      folder,
      'moved.vmdk',
      fs.readFileSync(base.path, 'utf8').replace('CID=1', 'CID=00000001'),
    );
    fs.rmSync(base.path);
    commitImage(path, { backing: [moved] });
    expectQemuAgrees(path, model);
  });

  test.each(['hosted', 'vmfsSparse'])('of a %s child can be run again if interrupted', (kind) => {
    const folder = memoryFolder();
    const parent = singleFile(folder, 'vm.vmdk', 64 * KiB);
    const below = { path: parent, model: scribble(parent, new Model(64 * KiB), [0]) };
    const path =
      kind === 'hosted'
        ? singleFile(folder, 'child.vmdk', 64 * KiB, { parent })
        : cowdDisk(folder, 'child', below, []).path;
    const model = scribble(path, below.model, [4 * KiB]);
    interruptEverywhere(
      folder,
      (options) => commitImage(path, options),
      (options) => {
        expectImage(path, model, { ignoreParentId: true });
        expectSound(parent, {}, { leaks: true });
        commitImage(path, options);
        for (const image of [parent, path]) expectImage(image, model);
        expectSound(path, {}, { leaks: true });
      },
    );
  });
});
