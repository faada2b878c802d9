import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { KiB, MiB } from '../../../src/units.js';
import { qemuCompare } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { buildWithQemu, qemuVariant } from '../../support/variant.js';
import { BLOCK, buildSparse } from './build.js';
import { expectQemuAgrees, libvhdiCompareChain } from './judges.js';
import { buildRawParent, buildXen, expectXenAccepts, expectXenOpens, xenView } from './xen.js';

const fixed = { format: 'vpc', size: MiB + 1536, create: 'subformat=fixed,force_size=on' };
const dynamic = { format: 'vpc', size: 7 * MiB, create: 'force_size=on' };
const small = { unitBytes: 4 * KiB, spanBytes: 32 * KiB };
const nearBlocks = { ...small, hotspots: [BLOCK, 3 * BLOCK, 6 * BLOCK, 8 * BLOCK] };

function qemuAndSevenZip(path, rawPath) {
  qemuCompare('vpc', path, rawPath);
  sevenZipCompare('vhd', path, rawPath);
}

export const variants = [
  { ...qemuVariant('vhd, fixed', [fixed], small), judge: qemuAndSevenZip },
  {
    // QEMU writes around fewer places than the tests do, which leaves them a block to allocate.
    ...qemuVariant('vhd, dynamic, from QEMU', [dynamic], { ...small, hotspots: [2 * MiB] }),
    hotspots: [2 * MiB, 4 * MiB],
    judge: qemuAndSevenZip,
    judgeCrashed: expectQemuAgrees,
  },
  {
    name: 'vhd, dynamic, with partly set bitmaps and a 511-byte footer',
    ...nearBlocks,
    build: (folder) =>
      buildSparse(join(folder, 'disk.vhd'), {
        size: MiB + 1536,
        footerBytes: 511,
        writes: [
          [BLOCK - 1536, 5 * KiB],
          [BLOCK + 20 * KiB, 512],
        ],
      }),
    judge: (path, rawPath) => qemuCompare('vpc', path, rawPath),
    judgeCrashed: expectQemuAgrees,
  },
  {
    name: 'vhd, differencing, three deep on a fixed base',
    ...nearBlocks,
    build(folder) {
      const base = buildWithQemu(folder, [fixed], nearBlocks);
      const middle = buildSparse(join(folder, 'middle.avhd'), {
        parent: base,
        blockBytes: 2 * BLOCK,
        writes: [
          [BLOCK - 8 * KiB, 24 * KiB],
          [6 * BLOCK - 16 * KiB, 32 * KiB],
        ],
      });
      return buildSparse(join(folder, 'top.avhd'), { parent: middle, writes: [[BLOCK, 4 * KiB]] });
    },
    judge(path, rawPath) {
      const parents = ['middle.avhd', 'layer0.vhd'].map((name) => join(dirname(path), name));
      libvhdiCompareChain([path, ...parents], rawPath);
      sevenZipCompare('vhd', path, rawPath);
    },
  },
  {
    name: "vhd, Xen's child of a raw parent, with a block map",
    ...nearBlocks,
    build(folder) {
      const content = new Random('raw parent').bytes(4 * BLOCK);
      const parent = buildRawParent(join(folder, 'base.raw'), content);
      const writes = [
        [BLOCK, BLOCK],
        [3 * BLOCK - 4 * KiB, 1536],
      ];
      return buildXen(join(folder, 'child.vhd'), { parent, size: MiB, writes });
    },
    judge(path, rawPath) {
      expectXenAccepts(path);
      const base = readFileSync(join(dirname(path), 'base.raw'));
      expect(xenView(path, base).equals(readFileSync(rawPath))).toBe(true);
    },
    judgeCrashed: expectXenOpens,
  },
];
