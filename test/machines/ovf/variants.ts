import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB, MiB } from '../../../src/units.js';
import { qemuImg } from '../../support/qemu.js';
import { buildWithQemu } from '../../support/variant.js';
import { chunked, ovfText, pack } from './build.js';

const shape = { unitBytes: 64 * KiB, spanBytes: 128 * KiB };

export const variants = [
  {
    name: 'ova, a stream-optimized disk in chunks',
    ...shape,
    readOnly: true,
    build(folder) {
      const { path: raw, model } = buildWithQemu(folder, [{ format: 'raw', size: MiB }], shape);
      const vmdk = join(folder, 'disk.vmdk');
      qemuImg('convert', '-f', 'raw', '-O', 'vmdk', '-o', 'subformat=streamOptimized', raw, vmdk);
      const content = fs.readFileSync(vmdk);
      for (const path of [raw, vmdk]) fs.rmSync(path);
      // No multiple of a sector, so that headers and grains straddle chunks.
      const chunkSize = 22_000;
      const path = pack(folder, {
        'vm.ovf': ovfText([{ href: 'disk.vmdk', size: content.length, chunkSize }]),
        ...chunked('disk.vmdk', content, chunkSize),
      });
      return { path, model };
    },
  },
];
