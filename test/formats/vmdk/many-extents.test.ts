import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { encodeStamp, stampOf } from '../../../src/image/stamp.js';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { describeImage } from '../../../src/tools/info.js';
import { KiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek, tempFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { attempt } from '../../support/run.js';
import {
  AT,
  copiesAgree,
  descriptorText,
  expectQemuAgrees,
  hostedExtent,
  put,
  scribble,
  tablePlaces,
  u32,
} from './images.js';

const COUNT = 520;
const EXTENT_BYTES = 64 * KiB;
const MIDDLE = 300 * EXTENT_BYTES;
const DATA = Buffer.alloc(4 * KiB, 'data');

/** `middle` is the file that holds the byte `MIDDLE`. */
function splitDisk({ folder = memoryFolder(), stem = 'd', flat = false, parent = undefined } = {}) {
  const nameOf = (index) => `${stem}-${flat ? 'f' : 's'}${String(index).padStart(3, '0')}.vmdk`;
  const lines = Array.from({ length: COUNT }, (_, index) => {
    if (flat) fs.truncateSync(put(folder, nameOf(index), ''), EXTENT_BYTES);
    else hostedExtent(folder, nameOf(index), EXTENT_BYTES);
    return `RW 128 ${flat ? 'FLAT' : 'SPARSE'} "${nameOf(index)}"${flat ? ' 0' : ''}`;
  });
  const text = descriptorText(`twoGbMaxExtent${flat ? 'Flat' : 'Sparse'}`, lines, { parent });
  const [middle, next] = [300, 301].map((index) => join(folder, nameOf(index)));
  const model = new Model(COUNT * EXTENT_BYTES);
  return { folder, path: put(folder, `${stem}.vmdk`, text), middle, next, model };
}

const openIn = (folder) =>
  fs
    .readdirSync('/proc/self/fd')
    .map((fd) => `/proc/self/fd/${fd}`)
    .filter((link) => fs.existsSync(link) && fs.readlinkSync(link).startsWith(`${folder}/`))
    .map((link) => basename(fs.readlinkSync(link)))
    .sort();

const errorOf = (path, options = {}) => thrownBy(() => withImage(path, options, () => {}));
const readMiddle = (disk) => readBytes(disk, MIDDLE, DATA.length);

test('only the ends and the extents in use are opened, and looking changes nothing', () => {
  const { folder, path } = splitDisk();
  const before = fingerprint(folder);
  withImage(path, {}, (disk) => {
    expect(openIn(folder)).toEqual(['d-s000.vmdk', 'd-s519.vmdk', 'd.vmdk']);
    readMiddle(disk);
    expect(openIn(folder)).toEqual(['d-s000.vmdk', 'd-s300.vmdk', 'd-s519.vmdk', 'd.vmdk']);
  });
  expect(openIn(folder)).toEqual([]);
  expect(fingerprint(folder)).toEqual(before);
});

describe.each([
  ['sparse', false],
  ['flat', true],
])('a %s extent that has not been opened', (_, flat) => {
  test('takes writes that QEMU reads back', () => {
    const { path, model } = splitDisk({ flat });
    scribble(path, model, [0, MIDDLE - 100, 400 * EXTENT_BYTES]);
    expectImage(path, model);
    expectQemuAgrees(path, model);
  });

  test.each([
    ['removed', () => {}],
    ['replaced', ({ middle, next }) => fs.copyFileSync(next, middle)],
    ['made a link', ({ middle }) => fs.symlinkSync(`${middle}.away`, middle)],
    ['made a pipe', ({ middle }) => attempt('mkfifo', [middle])],
  ])('fails alone once it is %s, until it is back', (_, change) => {
    const files = splitDisk({ flat });
    const { path, middle } = files;
    withImage(path, {}, (disk) => {
      fs.renameSync(middle, `${middle}.away`);
      change(files);
      expect(() => readMiddle(disk)).toThrow(middle);
      expect(() => disk.allocated(MIDDLE, KiB)).toThrow(middle);
      expect(() => writeBytes(disk, MIDDLE, DATA)).toThrow(middle);
      fs.renameSync(`${middle}.away`, middle);
      writeBytes(disk, MIDDLE, DATA);
      expect(readMiddle(disk)).toEqual(DATA);
    });
  });

  test('fails once it has changed, unless the disk is shared', () => {
    const { path, middle } = splitDisk({ flat });
    const readChanged = (disk) => (fs.appendFileSync(middle, DATA), readMiddle(disk));
    expect(() => withImage(path, { readOnly: true }, readChanged)).toThrow('changed');
    expect(withImage(path, { forceShare: true }, readChanged)).toEqual(Buffer.alloc(4 * KiB));
  });
});

describe('opening still notices an extent that', () => {
  test('is missing', () => {
    const { path, middle } = splitDisk();
    fs.rmSync(middle);
    expect(errorOf(path).message).toContain('d-s300.vmdk is missing');
    expect(describeImage(path).problem).toContain('d-s300.vmdk is missing');
  });

  test.each([
    ['is empty', ({ middle }) => fs.truncateSync(middle), 'cannot be read'],
    ['is write-protected', ({ middle }) => fs.chmodSync(middle, 0o444), 'write-protected'],
    [
      'is a hard link to another',
      ({ middle, next }) => (fs.rmSync(next), fs.linkSync(middle, next)),
      'same bytes',
    ],
    [
      'is a link to another',
      ({ middle, next }) => (fs.rmSync(next), fs.symlinkSync(middle, next)),
      'same bytes',
    ],
  ])('%s', (_, change, words) => {
    const files = splitDisk();
    change(files);
    expect(noticesOf(files.path)).toEqual({
      writable: false,
      notices: expect.stringContaining(words),
    });
  });

  test("has VMware's lock", () => {
    const { path, middle } = splitDisk();
    fs.mkdirSync(`${middle}.lck`);
    expect(errorOf(path).code).toBe('in-use');
  });

  test('leads out of the directory', () => {
    const { path, middle } = splitDisk({ flat: true });
    fs.rmSync(middle);
    fs.symlinkSync(put(memoryFolder(), 'private', DATA), middle);
    expect(errorOf(path).code).toBe('reference-refused');
  });

  test('is a hidden file', () => {
    const { folder, path } = splitDisk({ flat: true });
    put(folder, '.private', DATA);
    fs.writeFileSync(path, fs.readFileSync(path, 'utf8').replace('d-f300.vmdk', '.private'));
    expect(errorOf(path).code).toBe('reference-refused');
  });

  test('has changed under an overlay, whose stamp is that of opening them all', () => {
    const { path, middle, model } = splitDisk();
    const stampWith = (deferParts) =>
      withImage(path, { readOnly: true, deferParts }, ({ layers }) =>
        encodeStamp(stampOf(layers[0])),
      );
    expect(stampWith(true)).toEqual(stampWith(false));
    const overlay = join(memoryFolder(), 'o.qcow2');
    expectImage(path, scribble(path, model, [MIDDLE], { overlay }), { overlay });
    fs.utimesSync(middle, new Date(), new Date(Date.now() + 5000));
    expect(errorOf(path, { overlay }).code).toBe('parent-mismatch');
  });
});

test('a damaged header fails its own range, and check finds it', () => {
  const { path, middle } = splitDisk();
  patchFile(middle, 0, Buffer.alloc(512));
  withImage(path, {}, (disk) => {
    expect(thrownBy(() => readMiddle(disk)).code).toBe('corrupt');
    expect(thrownBy(() => writeBytes(disk, MIDDLE, DATA)).code).toBe('corrupt');
    expect(readBytes(disk, MIDDLE + EXTENT_BYTES, KiB)).toEqual(Buffer.alloc(KiB));
  });
  expect(checkImage(path).damaged).toMatchObject([{ offset: MIDDLE, length: EXTENT_BYTES }]);
});

test('writers see each other, also through another descriptor', () => {
  const { folder, path, middle } = splitDisk({ flat: true });
  const copy = put(folder, 'copy.vmdk', fs.readFileSync(path));
  withImage(path, {}, (disk) => {
    expect(errorOf(copy).code).toBe('in-use');
    expect(attempt('qemu-io', ['-c', 'read 0 512', copy]).stderr).toContain('lock');
    withImage(middle, { format: 'raw' }, () =>
      expect(thrownBy(() => writeBytes(disk, MIDDLE, DATA)).code).toBe('in-use'),
    );
    writeBytes(disk, MIDDLE, DATA);
    expect(errorOf(middle, { format: 'raw' }).code).toBe('in-use');
  });
});

test('an unclean extent is brought in step before a write, however late it is opened', () => {
  const { path, middle, model } = splitDisk();
  scribble(path, model, [MIDDLE]);
  patchFile(middle, tablePlaces(middle, 'gd').table, u32(0, 0));
  patchFile(middle, AT.unclean, Buffer.of(1));
  scribble(path, model, [0, MIDDLE + 10]);
  expect(copiesAgree(middle)).toBe(true);
  expect(peek(middle, AT.unclean, 1)).toEqual(Buffer.of(0));
  expectQemuAgrees(path, model);
});

test('a child of as many extents is committed', () => {
  const { folder, path, model } = splitDisk();
  const child = splitDisk({ folder, stem: 'child', parent: path });
  scribble(child.path, model, [MIDDLE]);
  expect(noticesOf(path).writable).toBe(false);
  commitImage(child.path);
  expectImage(path, model);
  expectImage(child.path, model);
});

describe('the first flush', () => {
  /** The flushes of a program that opens the disk and closes it. */
  function flushesOf(path, ...options) {
    const log = join(tempFolder(), 'trace');
    const tracing = ['-f', '-y', '-o', log, '-e', 'trace=syncfs,fdatasync', ...options];
    const library = join(import.meta.dirname, '../../../dist/index.js');
    const program = `import { open } from '${library}'; open('${path}').close();`;
    const { status } = attempt('strace', [
      ...tracing,
      'node',
      '--input-type=module',
      '-e',
      program,
    ]);
    expect(status).toBe(0);
    return fs.readFileSync(log, 'utf8');
  }

  test('covers the extents that were never opened with one call', () => {
    const { folder, path } = splitDisk();
    const flushes = flushesOf(path);
    expect(flushes).toMatch(new RegExp(`syncfs\\(\\d+<${folder}>\\)\\s+= 0`));
    expect(flushes).not.toContain('d-s300.vmdk');
  });

  test('covers them one by one where that call fails', () => {
    const flushes = flushesOf(splitDisk().path, '-e', 'inject=syncfs:error=EIO');
    expect(new Set(flushes.match(/d-s\d+\.vmdk/g)).size).toBe(COUNT);
  });
});
