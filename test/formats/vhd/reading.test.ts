import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { convertImage } from '../../../src/tools/convert.js';
import { describeImage } from '../../../src/tools/info.js';
import { GiB, KiB, MiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { qemuImg, qemuIo } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import {
  BLOCK,
  blockOffset,
  buildFixed,
  buildSparse,
  editFooters,
  editHeader,
  footerFor,
  setEntry,
  sizeOf,
  utf16le,
} from './build.js';
import { expectSevenZipReads } from './judges.js';

const CONTENT = new Random('content').bytes(16 * KiB);
const inNewFolder = (name = 'disk.vhd') => join(memoryFolder(), name);
const dynamic = (options = {}) =>
  buildSparse(inNewFolder(), { size: MiB, writes: [[0, 2 * BLOCK]], ...options });
const refusal = (path, options = {}) => thrownBy(() => withImage(path, options, () => {}));

describe('the size', () => {
  test.each([
    ['vpc ', [30, 4, 17], 30 * 4 * 17 * 512],
    ['qemu', [30, 4, 17], 30 * 4 * 17 * 512],
    ['vpc ', [65535, 16, 255], MiB],
    ['qemu', [31, 4, 17], MiB],
    ['qemu', [0, 0, 0], MiB],
    ['win ', [30, 4, 17], MiB],
    ['vbox', [30, 4, 17], MiB],
    ['wa\0\0', [30, 4, 17], MiB],
  ])('from the creator %j with the geometry %j is %i', (creator, chs, size) => {
    expect(withImage(dynamic({ creator, chs }).path, {}, (disk) => disk.size)).toBe(size);
  });

  test("of QEMU's disk that VirtualBox enlarged is the new one, and a copy has its end", async () => {
    const [path, copy] = [inNewFolder(), inNewFolder('copy.raw')];
    qemuImg('create', '-q', '-f', 'vpc', '-o', 'force_size=on', path, GiB);
    qemuIo('vpc', path, [`write -P 7 ${GiB - 4 * KiB} 4k`]);
    editFooters(path, (footer) => {
      footer.write('qemu', 28);
      footer.set([0x3f, 0xff, 4, 17], 56);
    });
    await convertImage(path, copy);
    expect([sizeOf(copy), peek(copy, GiB - 512, 512)]).toEqual([GiB, Buffer.alloc(512, 7)]);
    const notices = [];
    checkImage(path, { onNotice: (notice) => notices.push(notice) });
    expect(notices).toEqual([expect.stringContaining('covers only 570390528')]);
  });

  const rounded = { size: MiB, creator: 'qemu', chs: [30, 4, 17] };
  test.each([
    ['a gap of a cylinder', () => dynamic({ ...rounded, chs: [29, 4, 17] })],
    ['data past the geometry', () => dynamic({ ...rounded, writes: [[MiB - 512, 512]] })],
    [
      'a block past the geometry',
      () => {
        const image = dynamic({ ...rounded, blockBytes: 4 * KiB, writes: [[MiB - 512, 512]] });
        patchFile(image.path, sizeOf(image.path) - 1024, Buffer.alloc(512));
        return { ...image, model: image.model.zero(MiB - 512, 512) };
      },
    ],
    [
      'data past the geometry of a fixed disk',
      () => buildFixed(inNewFolder(), Buffer.alloc(MiB, 1), rounded),
    ],
    [
      'a smaller original size',
      () => {
        const image = dynamic(rounded);
        editFooters(image.path, (footer) => footer.writeBigUInt64BE(BigInt(BLOCK), 40));
        return image;
      },
    ],
  ])('is the stated one when %s shows that another program used the disk', (_, build) => {
    const { path, model } = build();
    expectImage(path, model);
    expectSevenZipReads(path, model);
  });

  test("stays the geometry's when only bits are set past it, or the table ends with it", () => {
    const size = 30 * 4 * 17 * 512;
    const { path } = dynamic(rounded);
    withImage(path, {}, (disk) => writeBytes(disk, size - CONTENT.length, CONTENT));
    expect(describeImage(path)['virtual-size']).toBe(size);
    const short = dynamic({ ...rounded, size: 2 * MiB, entries: MiB / BLOCK });
    expect(describeImage(short.path)['virtual-size']).toBe(size);
  });
});

describe('the footer', () => {
  test('may have 511 bytes', () => {
    const { path, model } = buildFixed(inNewFolder('disk'), CONTENT, { footerBytes: 511 });
    expectImage(path, model, { format: 'vpc' });
    expectImage(path, model);
  });

  test.each([
    ['overwritten', (path) => patchFile(path, sizeOf(path) - 512, CONTENT.subarray(0, 512))],
    ['wrong in one bit', (path) => patchFile(path, sizeOf(path) - 512 + 53, Buffer.of(0x11))],
    ['cut off', (path) => fs.truncateSync(path, sizeOf(path) - 300)],
  ])('is replaced by its copy when it is %s, with a notice', (_, damage) => {
    const { path, model } = dynamic();
    damage(path);
    expectImage(path, model);
    expect(noticesOf(path).notices).toContain('its footer is damaged or missing');
  });

  test('is enough when its copy is damaged, and both damaged is an error', () => {
    const { path, model } = dynamic();
    patchFile(path, 0, Buffer.alloc(512));
    expectImage(path, model);
    patchFile(path, sizeOf(path) - 1, Buffer.of(1));
    expect(refusal(path).message).toContain('no intact copy');
  });

  test("of a fixed disk wins over a VHD that the guest stores at the disk's start", () => {
    const { path, model } = buildFixed(inNewFolder(), fs.readFileSync(dynamic().path));
    expectImage(path, model);
  });

  test("of a guest's own VHD does not make a cut-off file whole", () => {
    const { path } = dynamic();
    const cut = blockOffset(path, 1) + 4 * KiB;
    fs.truncateSync(path, cut);
    patchFile(path, cut - 512, footerFor('inner.vhd', { size: 2 * BLOCK, type: 3 }));
    withImage(path, {}, (disk) => {
      expect(disk.size).toBe(MiB);
      expect(thrownBy(() => readBytes(disk, BLOCK, 8 * KiB)).code).toBe('truncated');
    });
    patchFile(path, cut - 512, footerFor('inner.vhd', { size: 4 * KiB, type: 2 }));
    expect(refusal(path).message).toContain('may be cut off');
  });

  test('is never shown as the data of a fixed disk that is too short', () => {
    const { path } = buildFixed(inNewFolder(), CONTENT, { size: CONTENT.length + 512 });
    withImage(path, {}, (disk) => {
      expect(readBytes(disk, 0, CONTENT.length)).toEqual(CONTENT);
      expect(thrownBy(() => readBytes(disk, CONTENT.length, 1)).code).toBe('truncated');
    });
  });

  test('is not made up for a plain disk that is named .vhd', () => {
    const path = inNewFolder();
    fs.writeFileSync(path, CONTENT);
    fs.truncateSync(path, 8 * MiB);
    expect(refusal(path)).toMatchObject({ code: 'unknown-format' });
  });

  test('with a saved state makes the disk read-only', () => {
    expect(noticesOf(dynamic({ saved: true }).path).notices).toMatch(/read-only.*saved state/);
  });

  test.each([
    ['version 2', (path) => editFooters(path, (footer) => footer.writeUInt16BE(2, 12))],
    ['disk type 5', (path) => editFooters(path, (footer) => footer.writeUInt32BE(5, 60))],
    ['block size', (path) => editHeader(path, (header) => header.writeUInt32BE(3 * MiB, 32))],
    ['entries', (path) => editHeader(path, (header) => header.writeUInt32BE(2 ** 31, 28))],
  ])('or header that is not understood is refused by name (%s)', (words, edit) => {
    const { path } = dynamic();
    edit(path);
    expect(refusal(path)).toMatchObject({
      code: 'unsupported',
      message: expect.stringContaining(words),
    });
  });
});

describe('blocks', () => {
  test.each([4 * KiB, 512 * KiB, 4 * MiB])(
    'of %i bytes show single sectors over a parent',
    (blockBytes) => {
      const parent = buildFixed(inNewFolder('base.vhd'), new Random('base').bytes(5 * MiB));
      const writes = [512, 3 * KiB, 3 * MiB, 4 * MiB - 512].map((offset) => [offset, 1536]);
      const { path, model } = buildSparse(`${parent.path}.avhd`, { parent, blockBytes, writes });
      expectImage(path, model);
    },
  );

  test.each([
    ['tap\0', 0x00000001, 7],
    ['tap\0', 0x00010003, 0],
    ['win ', 0x00000001, 0],
  ])(
    'from the creator %j, version %i, have sector %i in the top bit',
    (creator, version, sector) => {
      const { path } = dynamic({ creator, writes: [[0, 4 * KiB]] });
      editFooters(path, (footer) => footer.writeUInt32BE(version, 32));
      patchFile(path, blockOffset(path, 0), Buffer.concat([Buffer.of(0x80, 0, 0, 0)], 512));
      patchFile(path, blockOffset(path, 0) + 512, Buffer.alloc(4 * KiB, 1));
      const expected = Buffer.alloc(4 * KiB).fill(1, sector * 512, (sector + 1) * 512);
      withImage(path, {}, (disk) => {
        expect(readBytes(disk, 0, 4 * KiB).equals(expected)).toBe(true);
        writeBytes(disk, 8 * KiB, CONTENT);
        expect(readBytes(disk, 0, 4 * KiB).equals(expected)).toBe(true);
      });
    },
  );

  test('that are cut off give what is left and then errors, and the file never grows', () => {
    const { path, model } = dynamic({ writes: [[0, BLOCK + 8 * KiB]] });
    fs.truncateSync(path, blockOffset(path, 1) + 512 + 4 * KiB);
    const before = fingerprint(join(path, '..'));
    withImage(path, {}, (disk) => {
      expect(readBytes(disk, 0, BLOCK + 4 * KiB).equals(model.read(0, BLOCK + 4 * KiB))).toBe(true);
      expect(thrownBy(() => readBytes(disk, BLOCK + 4 * KiB, 1)).code).toBe('truncated');
      for (const offset of [BLOCK + 64 * KiB, 4 * BLOCK]) {
        expect(thrownBy(() => writeBytes(disk, offset, CONTENT)).code).toBe('truncated');
      }
    });
    expect(fingerprint(join(path, '..'))).toEqual(before);
  });

  test.each([
    ['the header', () => 512],
    ['another block', (path) => blockOffset(path, 0) + 4 * KiB],
  ])('that lie on %s stop all writing', (_, place) => {
    const { path } = dynamic();
    setEntry(path, 1, place(path));
    const before = fingerprint(join(path, '..'));
    withImage(path, {}, (disk) => {
      expect(thrownBy(() => writeBytes(disk, 0, CONTENT)).code).toBe('corrupt');
    });
    expect(fingerprint(join(path, '..'))).toEqual(before);
  });
});

describe('the parent', () => {
  const alias = Buffer.alloc(150);
  alias.writeUInt16BE(2, 6);
  alias.write('\x08b\x8ase.vhd', 50, 'latin1');

  // In a folder of its own, where the search by UUID does not look.
  test.each([
    ['W2ru', () => utf16le('.\\sub\\bäse.vhd')],
    ['W2ru', () => utf16le('sub\\bäse.vhd\0').swap16()],
    ['W2ku', (path) => utf16le(path)],
    ['Wi2r', () => Buffer.from('sub\\bäse.vhd', 'latin1')],
    ['Wi2k', (path) => Buffer.from(path)],
    ['MacX', (path) => Buffer.from(`file://localhost${encodeURI(path)}`)],
    ['MacX', () => Buffer.from('file://./sub/bäse.vhd')],
  ])('is found by a %s locator', (platform, encode) => {
    const folder = memoryFolder();
    fs.mkdirSync(join(folder, 'sub'));
    const parent = buildFixed(join(folder, 'sub', 'bäse.vhd'), CONTENT);
    const locators = { [platform]: encode(parent.path) };
    const child = buildSparse(join(folder, 'child.avhd'), { parent, parentName: '', locators });
    expectImage(child.path, parent.model);
  });

  test.each([
    ['a Mac alias', { parentName: '', locators: { 'Mac ': alias } }],
    ['the name in the header', { parentName: 'bäse.vhd', locators: {} }],
  ])('is named by %s, and found by its UUID after a rename', (_, naming) => {
    const parent = buildFixed(inNewFolder('renamed.vhd'), CONTENT);
    const { path } = buildSparse(`${parent.path}.avhd`, { parent, ...naming });
    expectImage(path, parent.model);
    fs.rmSync(parent.path);
    expect(refusal(path).message).toContain('its parent bäse.vhd is missing');
  });

  test('with another UUID is refused, and one with a child is only read', () => {
    const parent = dynamic();
    const { path } = buildSparse(`${parent.path}.avhd`, { parent });
    expect(noticesOf(parent.path).notices).toMatch(/read-only.*disk\.vhd\.avhd/);
    editFooters(parent.path, (footer) => footer.fill(7, 68, 84));
    expect(refusal(path).code).toBe('parent-mismatch');
  });
});
