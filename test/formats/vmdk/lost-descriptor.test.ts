import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { GiB, KiB, MiB } from '../../../src/units.js';
import { branched } from '../../machines/vmx/build.js';
import { expectRefused } from '../../support/archives.js';
import { expectImage, noticesOf } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg, qemuIo } from '../../support/qemu.js';
import { cowdDisk, flatDisk, hostedExtent, scribble, seSparseDisk } from './images.js';

/** Three extents, of which QEMU has written each. */
function splitDisk(folder, stem, subformat, { value = 1, below } = {}) {
  const path = join(folder, `${stem}.vmdk`);
  const model = below?.model.clone() ?? new Model(5 * GiB);
  const parent = below ? ['-b', below.path, '-F', 'vmdk'] : [];
  qemuImg('create', '-f', 'vmdk', '-o', `subformat=${subformat}`, ...parent, path, 5 * GiB);
  const offsets = [0, 2 * GiB, 4 * GiB].map((offset) => offset + value * 64 * KiB);
  qemuIo(
    'vmdk',
    path,
    offsets.map((offset) => `write -P ${value} ${offset} 4k`),
  );
  for (const offset of offsets) model.fill(offset, 4 * KiB, value);
  return { path, model };
}

describe('without its descriptor', () => {
  test.each([
    ['twoGbMaxExtentSparse', 's'],
    ['twoGbMaxExtentFlat', 'f'],
  ])('any extent opens all of a %s disk, read-only', (subformat, letter) => {
    const folder = memoryFolder();
    const { path, model } = splitDisk(folder, 'd', subformat);
    const extent = (number) => join(folder, `d-${letter}00${number}.vmdk`);
    fs.rmSync(path);
    for (const number of [1, 3]) expectImage(extent(number), model);
    expect(noticesOf(extent(1))).toEqual({
      writable: false,
      notices: expect.stringContaining('from 3 extents'),
    });
    const overlay = join(folder, 'fix.qcow2');
    expectImage(overlay, scribble(extent(2), model, [3 * GiB], { overlay }));
    fs.rmSync(extent(2));
    expectRefused(extent(1), 'not-found', `d-${letter}002.vmdk is missing`);
  });

  test('a split snapshot needs its parent to be given', () => {
    const folder = memoryFolder();
    const below = splitDisk(folder, 'd', 'twoGbMaxExtentSparse');
    const top = splitDisk(folder, 'd-000001', 'twoGbMaxExtentSparse', { value: 2, below });
    fs.rmSync(top.path);
    const extent = join(folder, 'd-000001-s001.vmdk');
    expectRefused(extent, 'parent-missing', '--backing');
    expectImage(extent, top.model, { backing: [below.path] });
    expect(noticesOf(below.path)).toEqual({
      writable: false,
      notices: expect.stringContaining(extent),
    });
    fs.rmSync(below.path);
    expectImage(extent, top.model, { backing: [join(folder, 'd-s001.vmdk')] });
  });

  test('deltas open over the files that are given, level by level', () => {
    const folder = memoryFolder();
    const base = flatDisk(folder, 'vm', MiB);
    const middle = cowdDisk(folder, 'vm-000001', base, [[4 * KiB, 1]]);
    const top = seSparseDisk(folder, 'vm-000002', middle, [[8 * KiB, 2, 0]]);
    const flat = join(folder, 'vm-flat.vmdk');
    fs.rmSync(base.path);
    expectImage(middle.path, middle.model, { backing: [flat] });
    for (const { path } of [middle, top]) fs.rmSync(path);
    const backing = [middle.extent, flat];
    expectImage(top.extent, top.model, { backing });
    expect(noticesOf(top.extent, { backing }).notices).toContain('nothing proves');
    expectRefused(top.extent, 'parent-missing', 'each level', { backing: [middle.extent] });
    const other = flatDisk(folder, 'other', 2 * MiB).path;
    expectRefused(middle.extent, 'parent-mismatch', 'not its parent', { backing: [other] });
  });

  test.each([['vm'], ['vm-000001'], ['vm', 'vm-000001']])(
    'the base of a delta is read-only (%s, %s lost)',
    (...lost) => {
      const folder = memoryFolder();
      const { extent } = cowdDisk(folder, 'vm-000001', flatDisk(folder, 'vm', MiB), []);
      for (const stem of lost) fs.rmSync(join(folder, `${stem}.vmdk`));
      const flat = join(folder, 'vm-flat.vmdk');
      expect(noticesOf(flat)).toEqual({
        writable: false,
        notices: expect.stringContaining(extent),
      });
      expect(noticesOf(flat, { allowParentWrite: true }).writable).toBe(true);
    },
  );

  test('a delta that is left over does not stop the disk that the machine names', () => {
    const { left, current } = branched();
    fs.rmSync(left.path);
    expect(noticesOf(current.path)).toEqual({ writable: true, notices: '' });
  });

  test('a sparse extent under another name might be any part, and is refused', () => {
    expectRefused(
      hostedExtent(memoryFolder(), 'any.img', MiB),
      'not-found',
      'one extent of a VMDK',
    );
  });
});

describe('a missing file that has a likely twin', () => {
  test.each([
    ['vm-000001-delta.vmdk', 'web-000001-delta.vmdk'],
    ['vm-flat.vmdk', 'vm-flat (1).vmdk'],
    ['vm.vmdk', 'web.vmdk'],
    ['vm-000001.vmdk', 'web-000001.vmdk'],
  ])('%s is said to be %s now', (name, twin) => {
    const { folder, vmx } = branched();
    flatDisk(folder, 'data', 64 * KiB, { cid: '33333333' });
    fs.renameSync(join(folder, name), join(folder, twin));
    const code = name === 'vm.vmdk' ? 'parent-missing' : 'not-found';
    expectRefused(vmx, code, `It may now be ${twin}.`);
  });

  test("another disk's extent is no twin", () => {
    const folder = memoryFolder();
    const [{ path }] = ['a', 'b'].map((stem) => flatDisk(folder, stem, 64 * KiB));
    fs.rmSync(join(folder, 'a-flat.vmdk'));
    expectRefused(path, 'not-found', `(looked in ${folder}). Copy it`);
  });
});
