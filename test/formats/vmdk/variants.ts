import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { KiB, MiB } from '../../../src/units.js';
import { filesUnder, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { scribbleWithQemu } from '../../support/variant.js';
import {
  AT,
  copiesAgree,
  cowdDisk,
  descriptorText,
  flatDisk,
  hostedExtent,
  put,
  seSparseDisk,
  singleFile,
  u32At,
} from './images.js';
import { descriptorOf, expectLibvmdkOpens } from './judges.js';

const SIZE = 576 * KiB + 1536;
const small = { unitBytes: 4 * KiB, spanBytes: 12 * KiB, hotspots: [0, 512 * KiB] };
const usual = { unitBytes: 64 * KiB, spanBytes: 80 * KiB, hotspots: [0, 32 * MiB] };
const sectors = { unitBytes: 512, spanBytes: 6 * KiB, hotspots: [0, 2 * MiB] };

function variant(name, shape, build) {
  return {
    name: `vmdk, ${name}`,
    build,
    judge(path, rawPath) {
      qemuCompare('vmdk', path, rawPath);
      qemuCheck('vmdk', path);
      const files = filesUnder(join(path, '..'));
      const hosted = files.filter((file) => peek(file, 0, 4).toString() === 'KDMV');
      // Neither takes the small grains and tables that make the other images quick to test.
      if (hosted.every((file) => u32At(file, AT.tableEntries) === 512)) {
        expectLibvmdkOpens(path, fs.statSync(rawPath).size);
        // 7-Zip is not asked for a parent, and has no vmfsSparse.
        if (!/parentFileNameHint|VMFSSPARSE/.test(descriptorOf(path)))
          sevenZipCompare('vmdk', path, rawPath);
      }
      for (const file of hosted) {
        if (!u32At(file, AT.rgd)) continue;
        expect([copiesAgree(file), peek(file, AT.unclean, 1)[0]]).toEqual([true, 0]);
      }
    },
    judgeCrashed: (path) => qemuCheck('vmdk', path),
    ...shape,
  };
}

function split(folder, below) {
  const lines = [512 * KiB, SIZE - 512 * KiB].map((size, index) => {
    hostedExtent(folder, `split-s00${index + 1}.vmdk`, size);
    return `RW ${size / 512} SPARSE "split-s00${index + 1}.vmdk"`;
  });
  const text = descriptorText('twoGbMaxExtentSparse', lines, { parent: below.path, cid: '5' });
  // Whole grains only: past the first extent, QEMU 7.2 fills a grain from the wrong parent offset.
  const commands = ['write -P 1 5k 9k', 'write -P 2 508k 12k'];
  const model = below.model.resized(SIZE).fill(5 * KiB, 9 * KiB, 1);
  model.fill(508 * KiB, 12 * KiB, 2);
  qemuIo('vmdk', put(folder, 'split.vmdk', text), commands);
  // It may also garble the descriptor.
  return { path: put(folder, 'split.vmdk', text), model };
}

function streamOptimized(folder, size) {
  const path = join(folder, 'stream.vmdk');
  const { model } = flatDisk(folder, 'source', size);
  const options = ['-O', 'vmdk', '-o', 'subformat=streamOptimized'];
  qemuImg('convert', ...options, join(folder, 'source.vmdk'), path);
  return { path, model };
}

const SOME_SECTORS = [512, 1024, 7 * KiB].map((offset, index) => [offset, index + 1]);

export const variants = [
  variant('monolithicSparse', usual, (folder) => {
    const [path, size] = [join(folder, 'disk.vmdk'), 33 * MiB + 1536];
    qemuImg('create', '-q', '-f', 'vmdk', path, size);
    const model = new Model(size);
    scribbleWithQemu('vmdk', path, model, usual, 4);
    return { path, model };
  }),

  variant(
    'flat extents of odd lengths, two in one file',
    { ...small, hotspots: undefined },
    (folder) => {
      const [one, two] = [101, 27].map((count) => new Random(`flat ${count}`).bytes(count * 512));
      put(folder, 'disk-f001.vmdk', one);
      put(folder, 'disk-f002.vmdk', two);
      const text = descriptorText('twoGbMaxExtentFlat', [
        'RW 31 FLAT "disk-f001.vmdk" 70',
        'RW 27 FLAT "disk-f002.vmdk" 0',
        'RW 49 FLAT "disk-f001.vmdk" 3',
      ]);
      const bytes = Buffer.concat([one.subarray(70 * 512), two, one.subarray(3 * 512, 52 * 512)]);
      return { path: put(folder, 'disk.vmdk', text), model: Model.of(bytes) };
    },
  ),

  variant('twoGbMaxExtentSparse on a parent', small, (folder) =>
    split(folder, flatDisk(folder, 'base', SIZE)),
  ),

  variant('zeroed grains, three deep on a shorter flat base', small, (folder) => {
    const { path: parent, model } = split(folder, flatDisk(folder, 'base', 524 * KiB + 512));
    const path = singleFile(folder, 'top.vmdk', SIZE, { parent, zeroed: true });
    // Apart, since QEMU leaks a grain that it zeroes.
    qemuIo('vmdk', path, ['write -z 8k 4k', 'write -P 3 513k 1k']);
    return { path, model: model.zero(8 * KiB, 4 * KiB).fill(513 * KiB, KiB, 3) };
  }),

  variant('tables made on demand', small, (folder) => ({
    path: singleFile(folder, 'disk.vmdk', SIZE, { withoutTables: true }),
    model: new Model(SIZE),
  })),

  variant('vmfsSparse alone', sectors, (folder) =>
    cowdDisk(folder, 'vm', { model: new Model(2 * MiB + 8 * KiB) }, SOME_SECTORS),
  ),

  variant('vmfsSparse on vmfs', { ...sectors, hotspots: undefined }, (folder) =>
    cowdDisk(folder, 'vm-000001', flatDisk(folder, 'vm', 32 * KiB), SOME_SECTORS),
  ),

  variant('streamOptimized', { ...usual, hotspots: [0, 512 * KiB], readOnly: true }, (folder) =>
    streamOptimized(folder, SIZE),
  ),

  variant(
    'seSparse on vmfsSparse on a stream',
    { ...small, hotspots: [0], readOnly: true },
    (folder) =>
      seSparseDisk(folder, 'c', cowdDisk(folder, 'b', streamOptimized(folder, MiB), SOME_SECTORS), [
        [8 * KiB, 'unmapped'],
        [12 * KiB, 'zeros'],
        [16 * KiB, 7, 1],
        [20 * KiB, 8, 2],
        [24 * KiB, 9, 0],
      ]),
  ),
];
