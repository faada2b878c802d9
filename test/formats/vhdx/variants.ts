import { dirname, join } from 'node:path';
import { GiB, KiB, MiB } from '../../../src/units.js';
import { run } from '../../support/run.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { qemuVariant } from '../../support/variant.js';
import { BAT, moveIntoLog, STATE, writeVhdx } from './images.js';
import { expectLibvhdiReads, expectQemuReplaysAlike } from './judges.js';

const { present, partial } = STATE;
const small = { unitBytes: 4 * KiB, spanBytes: 32 * KiB };
const edges = (length = 24 * KiB) => [
  [0, length],
  [MiB - length, length],
];

/** `layers` are options for `writeVhdx`, the base first. libvhdi judges the blocks in `judged`. */
function chainVariant(name, layers, judged, shape) {
  const pathOf = (folder, depth) => join(folder, `layer${depth}.${depth ? 'avhdx' : 'vhdx'}`);
  return {
    name,
    build: (folder) =>
      layers.reduce(
        (parent, layer, depth) => writeVhdx(pathOf(folder, depth), { ...layer, parent }),
        undefined,
      ),
    judge(path, rawPath) {
      const chain = layers.map((_, depth) => pathOf(dirname(path), depth)).reverse();
      expectLibvhdiReads(chain, rawPath, judged, layers[0]);
      // 7-Zip also knows a child's zeroed blocks, but can only read a disk whole.
      if (layers[0].size < GiB) sevenZipCompare('vhdx', path, rawPath);
    },
    ...shape,
  };
}

const fixed = qemuVariant(
  'vhdx, fixed',
  [
    {
      format: 'vhdx',
      size: 5 * MiB + 512,
      create: 'subformat=fixed,block_size=1M,block_state_zero=off',
    },
  ],
  { ...small, hotspots: [MiB, 5 * MiB] },
);
const large4k = { size: 32 * GiB + 2 * MiB, sectorBytes: 4096 };

export const variants = [
  {
    ...fixed,
    build(folder) {
      const image = fixed.build(folder);
      // QEMU writes a megabyte of zeros, which each of many rebuilt states would copy.
      run('fallocate', ['--dig-holes', image.path]);
      return image;
    },
    judgeCrashed: expectQemuReplaysAlike,
  },
  {
    name: 'vhdx, dynamic, every state, with a pending log',
    build(folder) {
      const image = writeVhdx(join(folder, 'disk.vhdx'), {
        size: 4 * MiB + 8 * KiB,
        blocks: {
          0: [present, ...edges()],
          1: [STATE.unmapped, ...edges()],
          2: [STATE.zero],
          3: [STATE.undefined],
        },
      });
      moveIntoLog(image.path, [BAT]);
      return image;
    },
    // The image may still have its log, if no request changed anything.
    judge: expectQemuReplaysAlike,
    judgeCrashed: expectQemuReplaysAlike,
    unitBytes: MiB,
    spanBytes: 64 * KiB,
  },
  chainVariant(
    'vhdx, three deep',
    [
      {
        size: 5 * MiB,
        blocks: { 0: [present, ...edges()], 1: [present, ...edges()], 3: [present, ...edges()] },
      },
      {
        size: 5 * MiB,
        blocks: { 0: [partial, [MiB - 9216, 1536]], 2: [present, ...edges()], 3: [STATE.zero] },
      },
      { size: 5 * MiB, blocks: { 1: [partial, [512, 2560], [8192, 8192]], 2: [STATE.zero] } },
    ],
    [0, 1, 2, 3, 4],
    { ...small, unitBytes: MiB, hotspots: [MiB, 2 * MiB, 3 * MiB] },
  ),
  chainVariant(
    'vhdx, 4096-byte sectors, two chunks, on a parent',
    [
      { ...large4k, blocks: { 32767: [present, ...edges()], 32768: [present, ...edges()] } },
      {
        ...large4k,
        blocks: { 32767: [partial, [MiB - 12 * KiB, 8 * KiB]], 32769: [partial, [0, 4 * KiB]] },
      },
    ],
    [0, 32767, 32768, 32769],
    { ...small, hotspots: [32 * GiB] },
  ),
];
