import { expect, test } from 'vitest';
import { KiB } from '../../../src/units.js';
import { put } from '../../formats/vmdk/images.js';
import { expectRefused } from '../../support/archives.js';
import { expectImage, noticesOf } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { vmxText } from '../vmx/build.js';
import { ovfText, pack } from './build.js';

const [ONE, TWO] = [1, 2].map((byte) => Buffer.alloc(8 * KiB, byte));
const listing = (...names) => ovfText(names.map((href) => ({ href })));

test.each([
  ['db/vm.ovf', listing('disk.img')],
  ['db/vm.vmx', vmxText({ 'scsi0:0': 'disk.img' })],
])('an archive that also has the machine %s asks which disk is meant', (name, text) => {
  const members = {
    'web/vm.ovf': listing('disk.img'),
    'web/disk.img': ONE,
    [name]: text,
    'db/disk.img': TWO,
  };
  const path = pack(memoryFolder(), members);
  expectRefused(path, 'invalid-argument', '2 disks: web/disk.img, db/disk.img', {
    severalDisks: 'of-archives-too',
  });
  expectImage(path, Model.of(TWO), { disk: 'db/disk.img' });
});

test('further settings that add no disk change nothing', () => {
  const further = {
    'b.ovf': listing('disk.img'),
    'c.ovf': 'damaged',
    'vm.vmx': vmxText({ 'scsi0:0': 'gone.vmdk' }),
  };
  expectImage(
    pack(memoryFolder(), { 'a.ovf': listing('disk.img'), ...further, 'disk.img': ONE }),
    Model.of(ONE),
  );
});

test('numbered disks that an OVF lists one by one are not joined', () => {
  const path = pack(memoryFolder(), {
    'vm.ovf': listing('disk.001', 'disk.002'),
    'disk.001': ONE,
    'disk.002': TWO,
  });
  expectImage(path, Model.of(TWO), { disk: 'disk.002' });
});

test('an OVF that is cut off is refused, rather than a disk left out', () => {
  const folder = memoryFolder();
  put(folder, 'a.img', ONE);
  const text = listing('a.img', 'b.img');
  expectRefused(
    put(folder, 'vm.ovf', text.slice(0, text.lastIndexOf('<Disk '))),
    'corrupt',
    'cut off',
  );
  expect(noticesOf(put(folder, 'vm.ovf', `${listing('a.img')}<!-- </old> -->`)).writable).toBe(
    true,
  );
});
