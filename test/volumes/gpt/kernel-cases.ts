import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { MiB } from '../../../src/units.js';
import { writeBytes } from '../../support/disks.js';
import { emptyFile } from '../../support/guest-disk.js';
import { run } from '../../support/run.js';
import { openVolumes } from '../../support/volumes.js';

export const cases = [
  {
    name: 'a GPT',
    prepare(folder) {
      const input = 'label: gpt\n3: start=1MiB,size=1MiB\n';
      run('sfdisk', ['-q', emptyFile(join(folder, 'disk.img'), 3 * MiB)], { input });
    },
    make: `loop=$(losetup -fP --show disk.img)
      head -c 1M /dev/urandom | tee part3 > \${loop}p3; losetup -d $loop`,
    examine(folder) {
      const { disk } = openVolumes(join(folder, 'disk.img')).named('part3');
      expect(readBytes(disk, 0, disk.size).equals(fs.readFileSync(join(folder, 'part3')))).toBe(
        true,
      );
      writeBytes(disk, 0, Buffer.from('ours'));
    },
    verify: `loop=$(losetup -fP --show disk.img)
      [ "$(head -c 4 \${loop}p3)" = ours ]; losetup -d $loop`,
  },
];
