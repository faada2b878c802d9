import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { vhd } from '../../../src/formats/vhd/index.js';
import { sourceAt } from '../../../src/sources/list.js';
import { glance } from '../../../src/sources/source.js';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { describeImage } from '../../../src/tools/info.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { KiB, MiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  noticesOf,
  thrownBy,
  withImage,
  writeBytes,
} from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { EFFORT, Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import {
  BLOCK,
  blockOffset,
  buildFixed,
  buildSparse,
  editFooters,
  footerOf,
  locatorsOf,
  setEntry,
  sizeOf,
} from './build.js';
import {
  expectAllRead,
  expectLibvhdiReads,
  expectQemuReads,
  expectSevenZipReads,
} from './judges.js';
import {
  buildRawParent,
  buildXen,
  expectXenAccepts,
  expectXenOpens,
  layoutOf,
  setClaims,
  xenView,
} from './xen.js';

const DATA = new Random('data').bytes(4 * KiB);
const WRITES = [
  [0, BLOCK],
  [BLOCK, 4 * KiB],
  [2 * BLOCK, BLOCK],
];
const inNewFolder = (name = 'disk.vhd') => join(memoryFolder(), name);
const dynamic = (options = {}) =>
  buildXen(inNewFolder(), { size: MiB, writes: WRITES, ...options });
const bytesOf = (model) => model.read(0, model.size);
const refusal = (path) => thrownBy(() => withImage(path, { readOnly: true }, () => {}));
const isBase = (path) => glance(sourceAt(path), (file) => vhd.describe(file).isBase);

function child(options = {}) {
  const parent = buildFixed(inNewFolder('base.vhd'), new Random('base').bytes(MiB));
  const path = join(dirname(parent.path), 'child.vhd');
  return { parent, ...buildXen(path, { parent, writes: WRITES, ...options }) };
}

function expectXenShows(path, model, parent) {
  expectXenAccepts(path);
  expect(xenView(path, parent && bytesOf(parent.model)).equals(bytesOf(model))).toBe(true);
}

function checked(path, repair) {
  const notices = [];
  const report = checkImage(path, { repair, onNotice: (notice) => notices.push(notice) });
  return { ...report, notices: notices.join('\n') };
}

describe('marks', () => {
  test('an encrypted disk is refused by name, also as a parent, and can still be described', () => {
    const parent = dynamic();
    const { path } = buildXen(`${parent.path}.avhd`, { parent });
    patchFile(parent.path, layoutOf(parent.path).batmapOffset + 29, Buffer.of(1));
    for (const error of [
      refusal(parent.path),
      refusal(path),
      thrownBy(() => checkImage(parent.path, { repair: 'all' })),
    ]) {
      expect([error.code, error.message]).toEqual([
        'unsupported',
        expect.stringContaining("Xen's encryption"),
      ]);
    }
    expect(describeImage(parent.path)['format-specific'].data.encrypted).toBe(true);
  });

  test('a hidden disk is a base, and stays hidden when it is written and grown', () => {
    const { path } = dynamic();
    expect(isBase(path)).toBe(false);
    editFooters(path, (footer) => footer.fill(1, 85, 86));
    expect(isBase(path)).toBe(true);
    withImage(path, { allowParentWrite: true }, (disk) => writeBytes(disk, 5 * BLOCK, DATA));
    resizeImage(path, { to: 32 * MiB }, { allowParentWrite: true });
    expect([footerOf(path)[85], peek(path, 85, 1)[0]]).toEqual([1, 1]);
  });

  test('early tools hid a disk in the copy alone, with no new checksum', () => {
    const { path } = dynamic({ version: 0x10001 });
    patchFile(path, 85, Buffer.of(1));
    expect(isBase(path)).toBe(true);
    expectSound(path);
    const footers = [peek(path, 0, 512), footerOf(path)];
    withImage(path, { allowParentWrite: true }, (disk) => writeBytes(disk, 5 * BLOCK, DATA));
    expect([peek(path, 0, 512), footerOf(path)]).toEqual(footers);
    resizeImage(path, { to: 2 * MiB }, { allowParentWrite: true });
    expect(peek(path, 85, 1)[0]).toBe(1);
    expectXenAccepts(path);
  });

  test('a disk that Xen disabled for a resize is refused, and not taken for raw', () => {
    const { path } = buildXen(inNewFolder('VHD-1234'), { size: MiB });
    editFooters(path, (footer) => footer.write('v_poison'));
    expect(refusal(path).message).toContain('vhd-util revert');
  });

  test('a block map of a newer version makes the disk read-only', () => {
    const { path, model } = dynamic({ batmapVersion: 0x10003 });
    expect(noticesOf(path).notices).toMatch(/read-only.*newer Xen/);
    expectImage(path, model);
  });
});

describe('a parent without a UUID', () => {
  test('is raw for Xen, whatever its guest has stored, and takes a commit', () => {
    const inner = fs.readFileSync(buildSparse(inNewFolder(), { size: MiB }).path);
    const parent = buildRawParent(inNewFolder('base.raw'), Buffer.concat([inner], MiB));
    const writes = [[BLOCK, BLOCK]];
    const { path, model } = buildXen(`${parent.path}.vhd`, { parent, writes });
    expectImage(path, model);
    expect(noticesOf(parent.path, { format: 'raw' }).writable).toBe(false);
    commitImage(path);
    expect(fs.readFileSync(parent.path).equals(bytesOf(model))).toBe(true);
    expectXenShows(path, model, { model });
    expect(peek(path, 512 + 40, 16)).toEqual(Buffer.alloc(16));
  });

  test('is followed only beside its child when it is raw', () => {
    const folder = memoryFolder();
    fs.mkdirSync(join(folder, 'vm'));
    const parent = buildRawParent(join(folder, 'secret'), DATA);
    const { path } = buildXen(join(folder, 'vm/child.vhd'), { parent, parentName: '../secret' });
    expect(refusal(path).code).toBe('reference-refused');
  });

  test('is a VHD for other creators', () => {
    const parent = { ...dynamic(), isRaw: true };
    const { path, model } = buildSparse(`${parent.path}.avhd`, { parent });
    expectImage(path, model);
  });
});

describe('writes', () => {
  test.each([
    ['a dynamic disk', dynamic],
    ['a child', child],
  ])("to %s leave Xen's padding before each block, and a true block map", (_, build) => {
    const { path, model, parent } = build();
    // Xen overwrites the footer while it has the disk open.
    patchFile(path, sizeOf(path) - 512, Buffer.alloc(512, 0xc7));
    const bytes = new Random('long').bytes(2 * BLOCK);
    withImage(path, {}, (disk) => {
      writeBytes(disk, 4 * BLOCK - 512, bytes);
      disk.zero(0, BLOCK + 512, 'punch');
    });
    model.write(4 * BLOCK - 512, bytes).zero(0, BLOCK + 512);
    expectXenShows(path, model, parent);
    expect(layoutOf(path).claims).toEqual([0, 2]);
    expect(checked(path)).toMatchObject({ corruptions: 0, leaks: 0, notices: '' });
    if (!parent) expectAllRead(path, model);
  });

  test('first withdraw the claim that a block which is not allocated is full', () => {
    const { path, model, parent } = child({ writes: [[0, BLOCK]] });
    setClaims(path, [0, 5]);
    const written = model.clone().write(5 * BLOCK, DATA);
    interruptEverywhere(
      dirname(path),
      (options) => withImage(path, options, (disk) => writeBytes(disk, 5 * BLOCK, DATA)),
      () => {
        const found = withImage(path, { readOnly: true }, modelOf);
        expectSectorsFrom(found, [model, written]);
        expect(xenView(path, bytesOf(parent.model)).equals(bytesOf(found))).toBe(true);
      },
    );
    expectXenShows(path, written, parent);
  });
});

describe('check and repair', () => {
  test.each([0x10002, 0x10001])(
    'a dropped or cut block is no longer called full, in a map of version %i',
    (batmapVersion) => {
      const writes = [[0, 3 * BLOCK]];
      const { path, model, parent } = child({ writes, batmapVersion });
      fs.truncateSync(path, blockOffset(path, 1) + 512 + 8 * KiB);
      const kept = parent.model.clone().write(0, model.read(0, BLOCK + 8 * KiB));
      interruptEverywhere(
        dirname(path),
        (options) => checkImage(path, { ...options, repair: 'all' }),
        (options) => {
          expect(checkImage(path, { ...options, repair: 'all' }).corruptions).toBe(0);
          expectXenShows(path, kept, parent);
        },
      );
      expect(layoutOf(path).claims).toEqual([0]);
    },
  );

  test.each([
    ['it is not allocated', (path) => setClaims(path, [0, 5])],
    ['its bitmap does not', (path) => setClaims(path, [0, 1])],
    ['is damaged', (path) => patchFile(path, layoutOf(path).mapOffset, Buffer.of(1))],
    ['is damaged', (path) => patchFile(path, layoutOf(path).batmapOffset + 8, Buffer.of(1))],
  ])('a wrong map (%s) harms no reader, and is repaired', (words, damage) => {
    const { path, model } = dynamic();
    const size = sizeOf(path);
    damage(path);
    const findings = [{ message: expect.stringContaining(words) }];
    expect(checked(path, 'leaks')).toMatchObject({ findings, damaged: [] });
    expectImage(path, model);
    expect(checked(path, 'all')).toMatchObject({ corruptions: 0, leaks: 0 });
    expect(sizeOf(path)).toBe(size);
    expectXenShows(path, model);
  });

  test('a wrong offset of the map costs no block', () => {
    const { path, model } = dynamic({ writes: [[0, 4 * KiB]] });
    patchFile(path, layoutOf(path).batmapOffset + 13, Buffer.of(1));
    checked(path, 'all');
    expectImage(path, model);
  });

  test("sectors that the map and a child's bitmap dispute are in doubt, and left alone", () => {
    const { path } = child();
    setClaims(path, [0, 1]);
    const before = fingerprint(dirname(path));
    const damaged = [{ offset: BLOCK + 4 * KiB, length: BLOCK - 4 * KiB }];
    expect(checked(path, 'all')).toMatchObject({ corruptions: 1, damaged });
    expect(fingerprint(dirname(path))).toEqual(before);
  });

  test('a block that closes a gap keeps its padding', () => {
    const { path, model } = dynamic();
    const size = sizeOf(path);
    setEntry(path, 1, undefined);
    expect(checked(path, 'leaks')).toMatchObject({ leaksFixed: 1, leaks: 0 });
    expect(sizeOf(path)).toBe(size - BLOCK - 4 * KiB);
    expectXenShows(path, model.zero(BLOCK, BLOCK));
  });

  test('missing padding and a missing map are pointed out', () => {
    expect(checked(dynamic({ aligned: false }).path).notices).toContain('lack the padding');
    const { path } = buildSparse(inNewFolder(), { size: MiB, creator: 'tap\0', version: 0x10003 });
    expect(checked(path).notices).toContain('its block map is gone');
  });
});

describe('resize', () => {
  const small = { size: 64 * KiB, blockBytes: 4 * KiB, writes: [[0, 12 * KiB]] };
  const smallChild = () => {
    const parent = buildRawParent(inNewFolder('base.raw'), new Random('base').bytes(64 * KiB));
    return { parent, ...buildXen(`${parent.path}.vhd`, { parent, ...small }) };
  };

  test.each([
    ['within the room that XenServer reserves', () => dynamic({ ...small, entries: 8192 })],
    ['past the place of its map and of three blocks', () => dynamic(small)],
    ['as a child, past its locators too', smallChild],
  ])('a disk grows %s, and Xen opens it wherever that stops', (_, build) => {
    const { path, model, parent } = build();
    const size = 17 * MiB;
    const grown = model.resized(size);
    let states = 0;
    interruptEverywhere(
      dirname(path),
      (options) => resizeImage(path, { to: size }, options),
      (options) => {
        expectXenOpens(path);
        expectSectorsFrom(withImage(path, { readOnly: true }, modelOf), [model, grown]);
        if (states++ % 3 !== 0 && EFFORT === 1) return;
        if (states % 2) expect(checkImage(path, { ...options, repair: 'leaks' }).leaks).toBe(0);
        resizeImage(path, { to: size }, options);
        expectImage(path, grown);
        expectXenOpens(path);
        expect(footerOf(path).readBigUInt64BE(16)).toBe(512n);
      },
    );
    expectSound(path);
    expectXenShows(path, grown, parent);
    expect(layoutOf(path).claims).toEqual([0, 1, 2]);
    if (!parent) expectQemuReads(path, grown);
  });

  test('old bits past the part of the map that Xen reads do not come alive', () => {
    const { path, model } = dynamic({ ...small, entries: 8192 });
    patchFile(path, layoutOf(path).mapOffset + 512, Buffer.of(0xff));
    resizeImage(path, { to: 17 * MiB });
    expectXenShows(path, model.resized(17 * MiB));
  });
});

describe('commit', () => {
  test('empties the map with the child, and Xen opens both wherever that stops', () => {
    const shape = { size: 256 * KiB, blockBytes: 16 * KiB };
    const parent = dynamic({ ...shape, writes: [[0, 20 * KiB]] });
    const { path, model } = buildXen(`${parent.path}.avhd`, {
      ...shape,
      parent,
      parentName: 'old name.vhd',
      writes: [[28 * KiB, 20 * KiB]],
    });
    let states = 0;
    interruptEverywhere(
      dirname(path),
      (options) => commitImage(path, options),
      (options) => {
        [path, parent.path].forEach(expectXenOpens);
        expect(xenView(path, xenView(parent.path)).equals(bytesOf(model))).toBe(true);
        expectImage(path, model);
        if (states++ % 8 !== 0 && EFFORT === 1) return;
        commitImage(path, options);
        expectXenShows(parent.path, model);
        expectXenAccepts(path);
        expectSound(path);
      },
    );
    expect(layoutOf(path)).toMatchObject({ blocks: [], claims: [] });
    expect(sizeOf(path)).toBeLessThan(8 * KiB);
    expect(locatorsOf(path)).toEqual([
      ['W2ru', '.\\disk.vhd'],
      ['W2ku', '.\\disk.vhd'],
      ['MacX', 'file://./disk.vhd'],
    ]);
    expectQemuReads(parent.path, model);
    expectLibvhdiReads([path, parent.path], model);
  });

  test('of a child that Xen enlarged grows its parent', () => {
    const parent = dynamic();
    const writes = [[20 * MiB, BLOCK]];
    const { path, model } = buildXen(`${parent.path}.avhd`, { parent, size: 24 * MiB, writes });
    commitImage(path);
    expectXenShows(parent.path, model);
    expectQemuReads(parent.path, model);
    expectSevenZipReads(parent.path, model);
  });
});
