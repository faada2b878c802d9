import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { KiB } from '../../src/units.js';
import { withImage, writeBytes } from '../support/disks.js';
import { tempFolder } from '../support/files.js';
import { run } from '../support/run.js';

// Release a3fab89 wrote these overlays. Each base shows 128 KiB of ones, and each overlay has the
// word "released" at offset 1000. The archive keeps the times to the nanosecond.
const FIXTURES = join(import.meta.dirname, 'released-overlays.tar.gz');

test.each([
  ['plain.vmdk', 'on-plain.qcow2', {}],
  ['snapshots.qcow2', 'on-snapshot.qcow2', { snapshot: 'old' }],
  ['two-disks.ova', 'on-ova.qcow2', { disk: 'b.vmdk' }],
])(
  'a released overlay on %s opens whole, and takes more writes',
  (baseName, overlayName, selection) => {
    const folder = tempFolder();
    run('tar', ['--no-same-owner', '-xf', FIXTURES, '-C', folder]);
    const [base, overlay] = [join(folder, baseName), join(folder, overlayName)];
    const expected = Buffer.alloc(128 * KiB, 1);
    expected.write('released', 1000);
    for (const [index, [path, options]] of [
      [base, { ...selection, overlay }],
      [overlay, {}],
      [base, { ...selection, overlay }],
    ].entries()) {
      withImage(path, options, (disk) => {
        expect(readBytes(disk, 0, disk.size).equals(expected)).toBe(true);
        writeBytes(disk, 100 * KiB + index, Buffer.of(9));
        expected[100 * KiB + index] = 9;
      });
    }
  },
);
