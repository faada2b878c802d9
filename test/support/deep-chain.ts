import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB, MiB } from '../../src/units.js';
import { qemuImg, qemuIo } from './qemu.js';
import { Random } from './random.js';

/** Six layers of several formats, sizes and cluster sizes, and what QEMU reads from them. */
export function deepChain(folder) {
  const layers = [
    ['qcow2', 4 * MiB, ['-o', 'cluster_size=4k'], ['write -P 6 130k 3k', 'write -z 1M 8k']],
    ['qcow2', 3 * MiB + 4 * KiB, [], []],
    ['qed', 4 * MiB, [], ['write -P 7 2M 200k']],
    ['qcow2', 4 * MiB, ['-o', 'extended_l2=on'], ['write -P 8 319k 2k', 'write -P 8 3500k 1k']],
    ['qcow2', 4 * MiB, [], ['write -P 9 640k 64k']],
  ];
  let below = { path: join(folder, 'base.img'), format: 'raw' };
  fs.writeFileSync(below.path, new Random('deep chain').bytes(4 * MiB));
  for (const [depth, [format, size, flags, writes]] of layers.entries()) {
    const path = join(folder, `layer${depth}.${format}`);
    qemuImg('create', '-f', format, ...flags, '-b', below.path, '-F', below.format, path, size);
    if (writes.length > 0) qemuIo(format, path, writes);
    below = { path, format };
  }
  qemuImg('convert', '-O', 'raw', below.path, join(folder, 'expected'));
  return { path: below.path, expected: fs.readFileSync(join(folder, 'expected')) };
}
