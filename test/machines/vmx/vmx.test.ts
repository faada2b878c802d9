import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openDisks } from '../../../src/image/disks.js';
import { checkImage } from '../../../src/tools/check.js';
import { commitImage } from '../../../src/tools/commit.js';
import { describeImage } from '../../../src/tools/info.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectQemuAgrees, flatDisk, put, scribble } from '../../formats/vmdk/images.js';
import { expectRefused } from '../../support/archives.js';
import { expectContent, expectImage, noticesOf, thrownBy } from '../../support/disks.js';
import { fingerprint, memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { run } from '../../support/run.js';
import { branched, vmxText } from './build.js';

function machineWith(stems, text) {
  const folder = memoryFolder();
  const disks = stems.map((stem) => flatDisk(folder, stem, 64 * KiB));
  return { folder, disks, vmx: put(folder, 'vm.vmx', text) };
}

describe('a .vmx', () => {
  test('opens at the snapshot that it names, as its directory does, and writes go there', () => {
    const { folder, vmx, current, base } = branched();
    expectImage(folder, current.model);
    expect(noticesOf(vmx)).toEqual({ writable: true, notices: '' });
    scribble(vmx, current.model, [100 * KiB]);
    expectQemuAgrees(current.path, current.model);
    expectQemuAgrees(base.path, base.model);
  });

  test('leaves out CD drives and removed disks, and orders the rest by address', () => {
    const drives = {
      'nvme0:0': 'd.vmdk',
      'scsi0:10': 'c.vmdk',
      'SCSI0:2': 'b.vmdk',
      'ide0:0': 'a.vmdk',
    };
    const { vmx, disks } = machineWith(
      ['a', 'b', 'c', 'd'],
      vmxText(
        {
          ...drives,
          'scsi0:3': 'gone.vmdk',
          'scsi1:0': 'gone.vmdk',
          'sata0:1': 'auto detect',
          'sata0:2': 'x.ISO',
        },
        { 'scsi0:3.present': 'FALSE', 'scsi1.present': 'FALSE', 'scsi0:4.fileName': 'gone.vmdk' },
      ),
    );
    const all = openDisks(vmx, { severalDisks: 'of-machines' }, () => {});
    expect(all.images).toHaveLength(4);
    for (const [index, image] of all.images.entries()) expectContent(image, disks[index].model);
    all.close();
    expect(describeImage(vmx).disks).toEqual(['a.vmdk', 'b.vmdk', 'c.vmdk', 'd.vmdk']);
    expectImage(vmx, disks[2].model, { disk: 'scsi0:10' });
    expectImage(vmx, disks[3].model, { disk: 'D.VMDK' });
    expectRefused(vmx, 'invalid-argument', 'it holds 4 disks: a.vmdk, b.vmdk');
    expect(thrownBy(() => resizeImage(vmx, { by: KiB })).message).toContain(
      "name a disk's own file",
    );
    const again = { severalDisks: 'of-machines', readOnly: true, with: [disks[1].path] };
    expect(thrownBy(() => openDisks(vmx, again, () => {})).message).toContain('given twice');
  });

  test('puts the disk that it boots from first', () => {
    const text = vmxText(
      { 'ide0:0': 'a.vmdk', 'scsi0:0': 'b.vmdk' },
      { 'bios.hddOrder': 'scsi0:0' },
    );
    expect(describeImage(machineWith(['a', 'b'], text).vmx).disks).toEqual(['b.vmdk', 'a.vmdk']);
  });

  const encoded = (name, encoding, declared) =>
    run('iconv', ['-t', encoding], {
      input: Buffer.from(
        vmxText({ 'scsi0:0': `${name}.vmdk` }, { '.encoding': declared }).replaceAll('\n', '\r\n'),
      ),
      encoding: 'buffer',
    });
  test.each([
    ['磁盘', 'GBK', 'GBK'],
    ['表ソ', 'SHIFT_JIS', 'Shift_JIS'],
    ['Büro €', 'CP1252', 'windows-1252'],
    ['Büro', 'UTF-16', 'UTF-8'],
    ['Büro', 'UTF-8', 'windows-1252'],
  ])('names %s in %s, declared as %s', (name, encoding, declared) => {
    const { vmx, disks } = machineWith([name], encoded(name, encoding, declared));
    expectImage(vmx, disks[0].model);
  });

  test.each([
    ['scsi0:0.fileName "a.vmdk"', 'line 3 is not like'],
    ['scsi0:0.fileName = "a.vmdk', 'line 3 is not like'],
    ['scsi0:0.fileName = "a.vmdk"\nscsi0:0.filename = "b.vmdk"', 'a second value'],
    ['scsi0:1.present = "WAHR"\nscsi0:1.fileName = "a.vmdk"', 'neither TRUE nor FALSE'],
  ])('with %j is refused, rather than a disk left out', (lines, words) => {
    const text = `.encoding = "UTF-8"\nscsi0:0.present = "TRUE"\n${lines}\n`;
    expectRefused(machineWith(['a', 'b'], text).vmx, 'corrupt', words);
  });

  test('that is encrypted, has no disk, or shares its directory says so', () => {
    const { vmx, folder } = machineWith(
      [],
      vmxText({}, { 'encryption.keySafe': 'vmware:key/list' }),
    );
    expectRefused(vmx, 'unsupported', 'the machine is encrypted');
    expectRefused(put(folder, 'b.vmx', vmxText({})), 'unknown-format', 'has no disk');
    expectRefused(folder, 'invalid-argument', 'several machines: b.vmx, vm.vmx');
  });

  test('finds a disk of another datastore beside it, but never takes one file for two disks', () => {
    const far = '/vmfs/volumes/5f1e/vm';
    const moved = machineWith(['a'], vmxText({ 'scsi0:0': `${far}/a.vmdk` }));
    expect(noticesOf(moved.vmx).notices).toContain(`for its disk ${far}/a.vmdk`);
    const { vmx } = machineWith(
      ['a'],
      vmxText({ 'scsi0:0': 'a.vmdk', 'scsi0:1': `${far}/a.vmdk` }),
    );
    const error = thrownBy(() => openDisks(vmx, { severalDisks: 'of-machines' }, () => {}));
    expect(error.message).toMatch(/vm\/a.vmdk is missing.*one disk alone, use --disk/);
    expect(noticesOf(vmx, { disk: 'scsi0:0' }).writable).toBe(true);
  });

  test('reaches outside its directory only for an image, and only to read it', () => {
    const other = flatDisk(memoryFolder(), 'other', 64 * KiB);
    const { vmx, folder } = machineWith([], vmxText({ 'scsi0:0': other.path }));
    expectImage(vmx, other.model);
    expect(noticesOf(vmx)).toEqual({
      writable: false,
      notices: expect.stringContaining('outside the directory'),
    });
    expect(noticesOf(vmx, { allowPaths: [join(other.path, '..')] }).writable).toBe(true);
    expectRefused(vmx, 'reference-refused', '--confine', { confine: true });
    const secret = put(memoryFolder(), 'secret', 'password');
    expectRefused(
      put(folder, 'vm.vmx', vmxText({ 'scsi0:0': secret })),
      'reference-refused',
      'without an image header',
    );
  });

  test('says when it reads outside, and is no way to commit there', () => {
    const outside = memoryFolder();
    const other = flatDisk(outside, 'other', 64 * KiB);
    const { vmx, folder } = machineWith([], vmxText({ 'scsi0:0': other.path }));
    expect(noticesOf(vmx, { readOnly: true }).notices).toContain(
      `reading its disk ${other.path}, outside`,
    );
    const overlay = join(folder, 'fix.qcow2');
    const before = fingerprint(outside);
    scribble(vmx, other.model, [0], { overlay });
    expect(thrownBy(() => commitImage(overlay, { backing: [vmx] })).message).toContain(
      'outside the directory',
    );
    expect(fingerprint(outside)).toEqual(before);
    commitImage(overlay, { backing: [vmx], allowPaths: [outside] });
    expectQemuAgrees(other.path, other.model);
  });

  test('that names a disk with a redo log says where the newer data is', () => {
    const { folder, current } = branched();
    const vmx = put(folder, 'vm.vmx', vmxText({ 'scsi0:0': 'vm.vmdk' }));
    fs.renameSync(current.path, join(folder, 'vm.vmdk.REDO_a03292'));
    expect(noticesOf(vmx, { readOnly: true }).notices).toContain('vm.vmdk.REDO_a03292');
  });

  test('that a directory only links to is not followed', () => {
    const { vmx, folder: far, current } = branched();
    const folder = memoryFolder();
    fs.symlinkSync(vmx, join(folder, 'vm.vmx'));
    expectRefused(folder, 'reference-refused', vmx);
    expectImage(folder, current.model, { allowPaths: [far] });
  });

  test('is never taken for a raw disk, as a parent or through its directory', () => {
    const folder = memoryFolder();
    const content = Buffer.alloc(64 * KiB, 7);
    const vmx = put(folder, 'vm.vmx', vmxText({ 'scsi0:0': 'disk.img' }));
    const child = join(folder, 'child.qcow2');
    qemuImg('create', '-f', 'qcow2', '-F', 'raw', '-b', put(folder, 'disk.img', content), child);
    expectImage(child, Model.of(content), { backing: [vmx] });
    expectImage(folder, Model.of(content), { format: 'raw' });
  });

  test("does not take one disk's base for a disk of another datastore", () => {
    const far = '/vmfs/volumes/5f1e/vm/vm.vmdk';
    const { vmx } = branched({ 'scsi0:1.present': 'TRUE', 'scsi0:1.fileName': far });
    expectRefused(vmx, 'not-found', 'is the base of vm-000001.vmdk', { disk: 'scsi0:1' });
  });

  test('adds all its disks to another image, and is no parent while it has several', () => {
    const { vmx, disks } = machineWith(
      ['a', 'b', 'c', 'd'],
      vmxText({ 'scsi0:0': 'b.vmdk', 'scsi0:1': 'c.vmdk' }),
    );
    const all = openDisks(disks[0].path, { with: [vmx, disks[3].path] }, () => {});
    expect(all.images.map(({ base }) => base.path)).toEqual(disks.map(({ path }) => path));
    all.close();
    expectRefused(
      branched().current.path,
      'invalid-argument',
      "c.vmdk. Name the parent's own file.",
      { backing: [vmx] },
    );
  });

  test.each([
    [['a'], vmxText({ 'scsi0:0': 'renamed.vmdk' }), false],
    [['a'], 'scsi0:0.present "', false],
    [['a'], vmxText({ 'scsi0:0': 'a-000001.vmdk' }), true],
    [['a', 'b'], vmxText({ 'scsi0:0': 'renamed.vmdk' }), true],
    [['a', 'b'], 'scsi0:0.present "', true],
  ])(
    'in an archive that fails, only a lone disk opens without --disk (%#)',
    (stems, text, asks) => {
      const { folder, disks } = machineWith(stems, text);
      const path = join(memoryFolder(), 'backup.tar');
      run('tar', ['-cf', path, '-C', folder, '.']);
      if (asks)
        expect(thrownBy(() => describeImage(path)).message).toContain('name it with --disk');
      expectImage(path, disks[0].model, { disk: asks ? 'a.vmdk' : undefined });
    },
  );

  test('in an archive opens at its snapshot, and another can still be chosen', () => {
    const { folder, current, left } = branched();
    const path = join(memoryFolder(), 'backup.tar');
    run('tar', ['-cf', path, '-C', folder, '--transform=s,^.,web,', '.']);
    expectImage(path, current.model);
    expectImage(path, left.model, { disk: 'vm-000002.vmdk' });
  });

  test('is not needed in an archive that has one line of snapshots', () => {
    const { folder, current } = branched();
    const path = join(memoryFolder(), 'backup.tar');
    run('tar', ['-cf', path, '-C', folder, '--exclude=*.vmx', '.']);
    expectRefused(path, 'invalid-argument', 'it holds 3 disks', {
      severalDisks: 'of-archives-too',
    });
    run('tar', ['-cf', path, '-C', folder, '--exclude=*.vmx', '--exclude=*02*', '.']);
    expectImage(path, current.model);
  });
});

describe('a disk beside a .vmx', () => {
  test('names the snapshot that is in use, and not the newest file', () => {
    const { base, current, left, vmx } = branched();
    for (const options of [{}, { readOnly: true }]) {
      const { notices } = noticesOf(base.path, options);
      expect(notices).toContain(`snapshot ${current.path}`);
      expect(notices).not.toContain(left.path);
    }
    expect(noticesOf(left.path).notices).toContain(`The machine uses ${current.path}`);
    expect(noticesOf(current.path)).toEqual({ writable: true, notices: '' });
    fs.rmSync(vmx);
    expect(noticesOf(base.path).notices).toContain(`${left.path}, ${current.path}, one of which`);
  });

  test.each([
    ['vm-5f1e77aa.vmss', { 'checkpoint.vmState': 'vm-5f1e77aa.vmss' }, 'suspended'],
    ['vm-Snapshot1.vmsn', { 'checkpoint.vmState': 'vm-Snapshot1.vmsn' }, 'suspended'],
    ['vm.vmss', {}, 'suspended'],
    ['vm.vmx.lck', {}, 'running'],
    ['vm-000001.vmdk.lck', {}, 'running'],
    ['vm-5f1e77aa.vswp', {}, 'running'],
    ['.lck-0a00000000000000', {}, 'running'],
  ])('is read-only while %s exists', (name, more, state) => {
    const { folder, vmx, current, base } = branched(more);
    expect(noticesOf(current.path).writable).toBe(true);
    put(folder, name, '');
    for (const path of [vmx, current.path, current.extent, base.path]) {
      const { writable, notices } = noticesOf(path, { allowParentWrite: true });
      expect([writable, notices]).toEqual([
        false,
        expect.stringMatching(`${state}.*--ignore-machine-state`),
      ]);
      expect(noticesOf(path, { allowParentWrite: true, ignoreMachineState: true }).writable).toBe(
        true,
      );
    }
    expect(describeImage(vmx)['read-only-reason']).toContain(state);
  });

  test('of a suspended machine is changed by no tool, but takes an overlay', () => {
    const { folder, vmx, disks } = machineWith(['a', 'spare'], vmxText({ 'scsi0:0': 'a.vmdk' }));
    const [{ path, model }, spare] = disks;
    put(folder, 'vm.vmss', '');
    const overlay = join(memoryFolder(), 'fix.qcow2');
    const before = fingerprint(folder);
    scribble(vmx, model, [0], { overlay });
    for (const change of [
      () => resizeImage(path, { to: 2 * MiB }),
      () => checkImage(path, { repair: 'all' }),
      () => commitImage(overlay, { backing: [path] }),
    ])
      expect(thrownBy(change).message).toContain('suspended');
    expect(fingerprint(folder)).toEqual(before);
    expect(noticesOf(spare.path).writable).toBe(true);
    commitImage(overlay, { backing: [path], ignoreMachineState: true });
    expectQemuAgrees(path, model);
  });

  test('of a suspended machine stays read-only as a raw extent, and if the .vmx is damaged', () => {
    const { folder, vmx, disks } = machineWith(['a'], vmxText({ 'scsi0:0': 'a.vmdk' }));
    const refused = { writable: false, notices: expect.stringContaining('suspended') };
    put(folder, 'vm.vmss', '');
    expect(noticesOf(join(folder, 'a-flat.vmdk'), { format: 'raw' })).toEqual(refused);
    fs.appendFileSync(vmx, 'scsi0:1.present "');
    expect(noticesOf(disks[0].path)).toEqual(refused);
  });

  test('in a directory below a suspended machine is known through the .vmx', () => {
    const { folder, vmx } = machineWith([], vmxText({ 'scsi0:0': 'disks/a.vmdk' }));
    fs.mkdirSync(join(folder, 'disks'));
    const { model } = flatDisk(join(folder, 'disks'), 'a', 64 * KiB);
    put(folder, 'vm.vmss', '');
    expect(describeImage(vmx)['read-only-reason']).toContain('suspended');
    const overlay = join(folder, 'fix.qcow2');
    scribble(vmx, model, [0], { overlay });
    expect(thrownBy(() => commitImage(overlay, { backing: [vmx] })).message).toContain('suspended');
  });

  test('says when there are more settings than are read', () => {
    const { folder, disks } = machineWith(['a'], vmxText({}));
    for (let number = 0; number < 64; number++) put(folder, `${number}.vmx`, vmxText({}));
    expect(noticesOf(disks[0].path).notices).toContain('only 64 of 65 settings files');
    for (const number of [0, 1]) fs.truncateSync(join(folder, `${number}.vmx`), 8 * MiB);
    expect(noticesOf(disks[0].path).notices).toContain('only 2 of 65 settings files');
  });

  test('opens although the .vmx is damaged, and says so', () => {
    const { disks } = machineWith(['a'], Buffer.alloc(5 * MiB, 'x'));
    expect(noticesOf(disks[0].path)).toEqual({
      writable: true,
      notices: expect.stringMatching(/not consulted.*larger than 4 MiB/),
    });
  });
});
