import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { describeImage } from '../../../src/tools/info.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import {
  cowdDisk,
  descriptorText,
  flatDisk,
  hostedExtent,
  put,
  seSparseDisk,
  singleFile,
} from './images.js';

function snapshotted() {
  const folder = memoryFolder();
  const base = flatDisk(folder, 'vm', MiB);
  return { folder, base, child: cowdDisk(folder, 'vm-000001', base, [[512, 1]], { cid: 'c1' }) };
}

const edit = (path, from, to) =>
  fs.writeFileSync(path, fs.readFileSync(path, 'utf8').replace(from, to));
const errorOf = (path, options = {}) => thrownBy(() => withImage(path, options, () => {}));

function opened(path, options = {}) {
  const notices = [];
  return withImage(path, { ...options, onNotice: (message) => notices.push(message) }, (image) => ({
    top: image.layers[0].path,
    writable: image.writable,
    notices: notices.join('\n'),
  }));
}

describe('a parent', () => {
  test.each([
    'C:\\Users\\me\\Virtual Machines\\vm.vmdk',
    '..\\base\\vm.vmdk',
    '[datastore 1] web/vm.vmdk',
    '[datastore1] vm.vmdk',
    '/vmfs/volumes/5f1e-22/web/vm.vmdk',
    'VM.VMDK',
  ])('named %s is found beside its child, as are its extents', (name) => {
    const { base, child } = snapshotted();
    edit(child.path, '"vm.vmdk"', `"${name}"`);
    edit(base.path, 'vm-flat.vmdk', name.replace(/vm\.vmdk/i, 'VM-flat.vmdk'));
    expectImage(child.path, child.model);
  });

  test('is matched by the value of its CID, however that is spelled', () => {
    const { base, child } = snapshotted();
    edit(base.path, '1234abcd', '00000ABC');
    edit(child.path, '1234abcd', 'abc');
    expectImage(child.path, child.model);
  });

  test('with another CID is refused with both values, and can be read all the same', () => {
    const { base, child } = snapshotted();
    edit(base.path, '1234abcd', '99999999');
    expect(errorOf(child.path).message).toMatch(/1234abcd.*99999999.*--ignore-parent-id/);
    expectImage(child.path, child.model, { ignoreParentId: true });
    expect(describeImage(child.path)).toMatchObject({
      variant: 'vmfsSparse',
      problem: expect.stringContaining('99999999'),
    });
  });

  test('that is missing is named, and can be given', () => {
    const { folder, base, child } = snapshotted();
    const moved = join(folder, 'moved.vmdk');
    fs.renameSync(base.path, moved);
    expect(errorOf(child.path).message).toContain(`vm.vmdk is missing (looked in ${folder})`);
    expectImage(child.path, child.model, { backing: [moved] });
  });

  test('is not forgotten when the line that names it is', () => {
    const { base, child } = snapshotted();
    edit(child.path, /parentFileNameHint.*/, '');
    expect(errorOf(child.path).code).toBe('parent-missing');
    expectImage(child.path, child.model, { backing: [base.path] });
  });

  test("of VirtualBox's snapshot is found by its UUID, one directory up", () => {
    const folder = memoryFolder();
    const uuid = '428fbafb-8694-4ee2-9ce8-333d77f90140';
    const base = flatDisk(folder, 'vm', MiB, { more: [`ddb.uuid.image="${uuid}"`] });
    fs.mkdirSync(join(folder, 'Snapshots'));
    const more = [`ddb.uuid.parent="${uuid}"`];
    expectImage(singleFile(join(folder, 'Snapshots'), '{1}.vmdk', MiB, { more }), base.model);
    expect(opened(base.path).writable).toBe(false);
  });
});

describe('naming an extent', () => {
  test('opens the descriptor that lists it', () => {
    const { folder, base, child } = snapshotted();
    const top = seSparseDisk(folder, 'vm-000002', child, []);
    hostedExtent(folder, 'split-s001.vmdk', MiB);
    put(folder, 'split-f002.vmdk', Buffer.alloc(KiB));
    const lines = ['RW 2048 SPARSE "split-s001.vmdk"', 'RW 2 FLAT "split-f002.vmdk" 0'];
    const split = put(folder, 'split.vmdk', descriptorText('custom', lines));
    for (const [part, owner] of [
      ['vm-flat', base.path],
      ['vm-000001-delta', child.path],
      ['vm-000002-sesparse', top.path],
      ['split-s001', split],
      ['split-f002', split],
    ]) {
      expect(opened(join(folder, `${part}.vmdk`))).toMatchObject({
        top: owner,
        notices: expect.stringContaining('one part of'),
      });
    }
  });
});

test('a single-file disk uses its own data, whatever it is called', () => {
  const folder = memoryFolder();
  const [old, renamed] = [singleFile(folder, 'a.vmdk', MiB), join(folder, 'b-flat.vmdk')];
  withImage(old, {}, (disk) => writeBytes(disk, 0, Buffer.from('mine')));
  fs.renameSync(old, renamed);
  singleFile(folder, 'a.vmdk', MiB);
  expectImage(renamed, new Model(MiB).write(0, Buffer.from('mine')));
});

test('a base with snapshots is read-only and names the newest, also through its extent', () => {
  const { folder, base, child } = snapshotted();
  const newest = cowdDisk(folder, 'vm-000002', child, []);
  for (const path of [base.path, join(folder, 'vm-flat.vmdk'), child.path]) {
    expect(opened(path)).toMatchObject({
      writable: false,
      notices: expect.stringContaining(`base of the snapshot ${newest.path}`),
    });
  }
  expect(opened(base.path, { allowParentWrite: true }).writable).toBe(true);
  expect(opened(newest.path).writable).toBe(true);
});

test.each(['vm-000001.vmdk.lck', 'vm-000001-delta.vmdk.lck'])('%s forbids writing', (lock) => {
  const { folder, child } = snapshotted();
  fs.mkdirSync(join(folder, lock));
  expect(errorOf(child.path).message).toContain('may be running');
  expectImage(child.path, child.model);
});
