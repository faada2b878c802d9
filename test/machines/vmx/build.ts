import * as fs from 'node:fs';
import { KiB, MiB } from '../../../src/units.js';
import { cowdDisk, flatDisk, put } from '../../formats/vmdk/images.js';
import { memoryFolder } from '../../support/files.js';

/** `drives` has a file name for each address. */
export function vmxText(drives, more = {}) {
  const settings = {
    '.encoding': 'UTF-8',
    'config.version': '8',
    'ide1:0.present': 'TRUE',
    'ide1:0.deviceType': 'cdrom-image',
    'ide1:0.fileName': 'install.img',
    ...Object.fromEntries(
      Object.entries(drives).flatMap(([drive, name]) => [
        [`${drive}.present`, 'TRUE'],
        [`${drive}.fileName`, name],
      ]),
    ),
    ...more,
  };
  return Object.entries(settings)
    .map(([key, value]) => `${key} = "${value}"\n`)
    .join('');
}

/** A machine that runs on the older of two snapshots of one base. */
export function branched(more = {}, folder = memoryFolder()) {
  const base = flatDisk(folder, 'vm', MiB);
  const current = cowdDisk(folder, 'vm-000001', base, [[4 * KiB, 1]], { cid: '11111111' });
  const left = cowdDisk(folder, 'vm-000002', base, [[8 * KiB, 2]], { cid: '22222222' });
  fs.utimesSync(current.path, 1000, 1000);
  const vmx = put(folder, 'vm.vmx', vmxText({ 'scsi0:0': 'vm-000001.vmdk' }, more));
  return { folder, base, current, left, vmx };
}
