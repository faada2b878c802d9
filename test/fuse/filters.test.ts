import * as fs from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/units.js';
import { tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import {
  cleanUpUnder,
  lacksRoot,
  onFile,
  ROOT,
  sha1,
  start,
  TRANSPORTS,
  until,
} from '../support/mounts.js';
import { qemuIo } from '../support/qemu.js';
import { run } from '../support/run.js';
import { XOR_MASK } from '../support/xor-filter.js';

test.skipIf(lacksRoot).each(TRANSPORTS)(
  'no read goes around a filter, and no hole shows over its data, on %s (needs root)',
  async (transport) => {
    const folder = cleanUpUnder(tempFolder());
    const [program, mountpoint, image] = [
      join(folder, 'daemon.mjs'),
      join(folder, 'mnt'),
      emptyImage(folder),
    ];
    qemuIo('qcow2', image, ['write -P 1 1M 1M']);
    fs.mkdirSync(mountpoint);
    fs.symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    const entryPoints = [join(import.meta.dirname, 'filtered-daemon.ts')];
    await build({
      entryPoints,
      outfile: program,
      bundle: true,
      format: 'esm',
      platform: 'node',
      packages: 'external',
    });
    const daemon = start(process.execPath, [program, image, mountpoint, transport]);
    await until(() => daemon.output.stdout !== '' || daemon.child.exitCode !== null);
    const direct = { kind: 'read', length: 4 * KiB, flags: ['O_RDONLY', 'O_DIRECT'] };
    const filled = (length, value) => sha1(Buffer.alloc(length, value ^ XOR_MASK));
    const steps = [
      { ...direct, offset: MiB },
      { ...direct, offset: 0 },
      { kind: 'read', offset: MiB, length: MiB },
      { kind: 'nextData', offset: 0 },
      { kind: 'nextHole', offset: 0 },
    ];
    expect(
      onFile(join(mountpoint, 'disk.raw'), steps, { flags: ['O_RDONLY'] }),
      daemon.output.stderr,
    ).toEqual([filled(4 * KiB, 1), filled(4 * KiB, 0), filled(MiB, 1), 0, 8 * MiB]);
    run('umount', [mountpoint]);
    expect(await daemon.exited).toBe(0);
  },
);
