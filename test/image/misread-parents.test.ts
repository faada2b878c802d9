import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { amendImage } from '../../src/tools/amend.js';
import { createImage } from '../../src/tools/create.js';
import { MiB } from '../../src/units.js';
import { pack } from '../machines/ovf/build.js';
import { thrownBy, withImage, writeBytes } from '../support/disks.js';
import { tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { qemuImg, qemuIo } from '../support/qemu.js';
import { attempt } from '../support/run.js';

function marked(folder, format, name) {
  const path = emptyImage(folder, format, MiB, name);
  qemuIo(format, path, ['write -P 1 0 4k']);
  return path;
}

/** Disks that start with ones, where QEMU would show something else. */
const BASES = {
  'an internal snapshot'(folder) {
    const path = marked(folder, 'qcow2');
    qemuImg('snapshot', '-c', 'old', path);
    qemuIo('qcow2', path, ['write -P 2 0 4k']);
    return [path, { snapshot: 'old' }];
  },
  'an OVA'(folder) {
    marked(folder, 'vmdk');
    return [pack(folder, { 'disk.vmdk': undefined })];
  },
  'a differencing VHD'(folder) {
    createImage(join(folder, 'child.vhd'), { parent: marked(folder, 'vpc', 'base.vhd') });
    return [join(folder, 'child.vhd')];
  },
};

test.each(Object.keys(BASES))('QEMU refuses an overlay on %s, also after a relink', (kind) => {
  const folder = tempFolder();
  const [[path, options], overlay] = [BASES[kind](folder), join(folder, 'overlay.qcow2')];
  withImage(path, { ...options, overlay }, (disk) => writeBytes(disk, 1, Buffer.of(3)));
  for (const relink of [false, true]) {
    if (relink) amendImage(overlay, { backing_file: path });
    expect(attempt('qemu-io', ['-r', '-c', 'read 0 512', overlay]).stderr).toContain(
      "Unknown driver 'imgmount",
    );
    expect([...withImage(overlay, {}, (disk) => readBytes(disk, 0, 3))]).toEqual([1, 3, 1]);
  }
});

test.each(['an OVA', 'a differencing VHD'])(
  'a QED, which cannot warn QEMU, is not made on %s',
  (kind) => {
    const folder = tempFolder();
    const [[parent], child] = [BASES[kind](folder), join(folder, 'child.qed')];
    expect(thrownBy(() => createImage(child, { parent })).message).toContain('Use qcow2');
    expect(fs.existsSync(child)).toBe(false);
  },
);
