// LVM's own tools on plain files. They need root for the loop devices, but no device mapper.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB, MiB } from '../../../src/units.js';
import { emptyFile } from '../../support/guest-disk.js';
import { run } from '../../support/run.js';

const CONFIG = `
  global { activation = 0 use_lvmpolld = 0 notify_dbus = 0 locking_dir = "FOLDER" }
  devices { obtain_device_list_from_udev = 0 hints = "none" }
  activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
  backup { backup = 0 archive = 0 }`;

/**
 * Calls `use(lvm, devices)`, where `lvm('lvcreate', ...)` runs a command that sees only these
 * places. A place is a file's path, or `{ path, offset, size }` for a partition in one.
 */
export function withLvm(folder, places, use) {
  const own = fs.mkdtempSync(join(folder, 'lvm-'));
  fs.writeFileSync(join(own, 'lvm.conf'), CONFIG.replace('FOLDER', own));
  const env = { ...process.env, LVM_SYSTEM_DIR: own, LVM_SUPPRESS_FD_WARNINGS: '1' };
  const devices = [];
  try {
    for (const place of places) {
      const { path = place, offset = 0, size = 0 } = place;
      const range = ['--offset', offset, '--sizelimit', size];
      devices.push(run('losetup', ['--find', '--show', ...range, path]).trim());
    }
    const lvm = (command, ...args) =>
      run('lvm', [command, '--driverloaded=n', `--devices=${devices}`, ...args], { env });
    return use(lvm, devices);
  } finally {
    for (const device of devices) run('losetup', ['--detach', device]);
    fs.rmSync(own, { recursive: true });
  }
}

/**
 * Makes a group of linear volumes. `volumes` has the size of each by name, in whole MiB. Without
 * `places`, the group gets a new file `NAME.img` in `folder`.
 *
 * Returns the first file's `path`, and for each volume its `pieces` as LVM reports them: a list of
 * `{ path, offset, size }`, where a test can put a filesystem or look for what it wrote.
 */
export function buildGroup(folder, { name = 'my-vg', volumes = { root: 8 * MiB }, places } = {}) {
  const needed = Object.values(volumes).reduce((sum, size) => sum + size, 2 * MiB);
  places ??= [emptyFile(join(folder, `${name}.img`), needed)];
  return withLvm(folder, places, (lvm, devices) => {
    lvm('vgcreate', '--yes', '--physicalextentsize=1m', name, ...devices);
    for (const [volume, size] of Object.entries(volumes))
      lvm('lvcreate', '--activate=n', '--zero=n', `--size=${size / KiB}k`, '-n', volume, name);
    return { path: places[0].path ?? places[0], pieces: piecesOf(lvm, devices, places) };
  });
}

/** Where each linear volume lies, in LVM's own words. */
export function piecesOf(lvm, devices, places) {
  const columns = 'lv_name,seg_start,pv_name,pe_start,pvseg_start,pvseg_size,vg_extent_size';
  const options = ['--segments', '--reportformat=json', '--units=b', '--nosuffix'];
  const [report] = JSON.parse(lvm('pvs', ...options, '-o', columns, '-O', 'seg_start')).report;
  const pieces = {};
  for (const row of Object.values(report)[0].filter((row) => row.lv_name)) {
    const place = places[devices.indexOf(row.pv_name)];
    (pieces[row.lv_name] ??= []).push({
      path: place.path ?? place,
      offset: (place.offset ?? 0) + Number(row.pe_start) + row.pvseg_start * row.vg_extent_size,
      size: row.pvseg_size * row.vg_extent_size,
    });
  }
  return pieces;
}
