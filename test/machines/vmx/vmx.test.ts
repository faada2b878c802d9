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
import { run } from '../../support/run.js';
import { branched, vmxText } from './build.js';

function machineWith(stems, text) {
  const folder = memoryFolder();
  const disks = stems.map((stem) => flatDisk(folder, stem, 64 * KiB));
  return { folder, disks, vmx: put(folder, 'vm.vmx', text) };
}

describe('a .vmx', () => {
  test('opens at the snapshot that it names, as its folder does, and writes go there', () => {
    const { folder, vmx, current, base } = branched();
    expectImage(folder, current.model);
    expect(noticesOf(vmx)).toEqual({ writable: true, notices: '' });
    scribble(vmx, current.model, [100 * KiB]);
    expectQemuAgrees(current.path, current.model);
    expectQemuAgrees(base.path, base.model);
  });

  test('leaves out CD drives and removed disks, and orders the rest by address', () => {
    const drives = { 'nvme0:0': 'd.vmdk', 'scsi0:10': 'c.vmdk', 'SCSI0:2': 'b.vmdk', 'ide0:0': 'a.vmdk' };
    const { vmx, disks } = machineWith(
      ['a', 'b', 'c', 'd'],
      vmxText(
        { ...drives, 'scsi0:3': 'gone.vmdk', 'scsi1:0': 'gone.vmdk', 'sata0:1': 'auto detect', 'sata0:2': 'x.ISO' },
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
    const again = { severalDisks: 'of-machines', readOnly: true, with: [disks[1].path] };
    expect(thrownBy(() => openDisks(vmx, again, () => {})).message).toContain('given twice');
  });

  test('puts the disk that it boots from first', () => {
    const text = vmxText({ 'ide0:0': 'a.vmdk', 'scsi0:0': 'b.vmdk' }, { 'bios.hddOrder': 'scsi0:0' });
    expect(describeImage(machineWith(['a', 'b'], text).vmx).disks).toEqual(['b.vmdk', 'a.vmdk']);
  });

  const encoded = (name, encoding, declared) =>
    run('iconv', ['-t', encoding], {
      input: Buffer.from(vmxText({ 'scsi0:0': `${name}.vmdk` }, { '.encoding': declared }).replaceAll('\n', '\r\n')),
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

  test('that is encrypted, has no disk, or shares its folder says so', () => {
    const { vmx, folder } = machineWith([], vmxText({}, { 'encryption.keySafe': 'vmware:key/list' }));
    expectRefused(vmx, 'unsupported', 'the machine is encrypted');
    expectRefused(put(folder, 'b.vmx', vmxText({})), 'unknown-format', 'has no disk');
    expectRefused(folder, 'invalid-argument', 'several machines: b.vmx, vm.vmx');
  });

  test('finds a disk of another datastore beside it, but never takes one file for two disks', () => {
    const far = '/vmfs/volumes/5f1e/vm';
    const moved = machineWith(['a'], vmxText({ 'scsi0:0': `${far}/a.vmdk` }));
    expect(noticesOf(moved.vmx).notices).toContain(`for its disk ${far}/a.vmdk`);
    const { vmx } = machineWith(['a'], vmxText({ 'scsi0:0': 'a.vmdk', 'scsi0:1': `${far}/a.vmdk` }));
    const error = thrownBy(() => openDisks(vmx, { severalDisks: 'of-machines' }, () => {}));
    expect(error.message).toMatch(/vm\/a.vmdk is missing.*one disk alone, use --disk/);
    expect(noticesOf(vmx, { disk: 'scsi0:0' }).writable).toBe(true);
  });

  test('reaches outside its folder only for an image, and only to read it', () => {
    const other = flatDisk(memoryFolder(), 'other', 64 * KiB);
    const { vmx, folder } = machineWith([], vmxText({ 'scsi0:0': other.path }));
    expectImage(vmx, other.model);
    expect(noticesOf(vmx)).toEqual({ writable: false, notices: expect.stringContaining('outside the directory') });
    expect(noticesOf(vmx, { allowPaths: [join(other.path, '..')] }).writable).toBe(true);
    expectRefused(vmx, 'reference-refused', '--confine', { confine: true });
    const secret = put(memoryFolder(), 'secret', 'password');
    expectRefused(put(folder, 'vm.vmx', vmxText({ 'scsi0:0': secret })), 'reference-refused', 'without an image header');
  });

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
    expectRefused(path, 'invalid-argument', 'it holds 3 disks', { severalDisks: 'of-archives-too' });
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
      expect([writable, notices]).toEqual([false, expect.stringMatching(`${state}.*--ignore-machine-state`)]);
      expect(noticesOf(path, { allowParentWrite: true, ignoreMachineState: true }).writable).toBe(true);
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

  test('opens although the .vmx is damaged, and says so', () => {
    const { disks } = machineWith(['a'], Buffer.alloc(5 * MiB, 'x'));
    expect(noticesOf(disks[0].path)).toEqual({
      writable: true,
      notices: expect.stringMatching(/not consulted.*larger than 4 MiB/),
    });
  });
});
