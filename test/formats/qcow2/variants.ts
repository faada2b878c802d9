import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB, MiB } from '../../../src/units.js';
import { qemuCompare, qemuImg, qemuIo } from '../../support/qemu.js';
import { EFFORT } from '../../support/random.js';
import { run } from '../../support/run.js';
import { buildWithQemu, qemuVariant } from '../../support/variant.js';
import { encryptedVariant } from './encrypted-images.js';
import { compressedImage, expectSnapshot, fieldsOf, poke64 } from './images.js';

const qcow2 = (create, size = 96 * KiB + 512) => ({ format: 'qcow2', size, create });
// A table of 512-byte clusters maps 32 KiB.
const tiny = { unitBytes: 512, spanBytes: 6 * KiB, hotspots: [0, 32 * KiB, 64 * KiB] };
const small = { unitBytes: 4 * KiB, spanBytes: 16 * KiB };
const subclusters = { unitBytes: 512, spanBytes: 36 * KiB };
const extended = 'cluster_size=16k,extended_l2=on';

/** A variant whose image `finish` changes once QEMU has filled it. */
function derived(name, layers, shape, finish) {
  const variant = qemuVariant(name, layers, shape);
  return {
    ...variant,
    build(folder) {
      const built = variant.build(folder);
      finish(built.path, built.model);
      return built;
    },
  };
}

function compressed(name, create, shape) {
  return {
    ...qemuVariant(name, [qcow2()], shape),
    build: (folder) => compressedImage(folder, create, 96 * KiB + 512),
  };
}

function withSnapshots(name, layers, shape) {
  const taken = {};
  const variant = derived(name, layers, shape, (path, model) => {
    qemuImg('snapshot', '-c', 'first', path);
    taken.first = model.clone();
    qemuIo('qcow2', path, ['write -P 7 30k 3k']);
    model.fill(30 * KiB, 3 * KiB, 7);
    qemuImg('snapshot', '-c', 'second', path);
    taken.second = model.clone();
  });
  return {
    ...variant,
    judge(path, rawPath) {
      variant.judge(path, rawPath);
      for (const [snapshot, model] of Object.entries(taken)) expectSnapshot(path, snapshot, model);
    },
  };
}

/** QEMU looks for a data file from the working folder, so it is given the whole path. */
function withDataFile(name, create, parents, shape) {
  const variant = qemuVariant(name, [qcow2()], shape);
  const dataFileOf = (path) => join(path, '..', 'data.img');
  return {
    ...variant,
    build: (folder) =>
      buildWithQemu(
        folder,
        [...parents, qcow2(`${create},data_file=${folder}/data.img`, 96 * KiB)],
        shape,
      ),
    judge(path, rawPath) {
      variant.judge(path, rawPath);
      if (create.includes('data_file_raw')) qemuCompare('raw', dataFileOf(path), rawPath);
    },
  };
}

/**
 * 7-Zip reads an image that has no parent, data file, subclusters or zstd. Only its bytes count:
 * it warns of any file, QEMU's too, that ends with something other than the active disk.
 */
function alsoSevenZip(variant) {
  return {
    ...variant,
    judge(path, rawPath) {
      variant.judge(path, rawPath);
      run('bash', ['-o', 'pipefail', '-c', '7zz x -so -tqcow "$0" | cmp - "$1"', path, rawPath]);
    },
  };
}

export const variants = [
  alsoSevenZip(qemuVariant('qcow2, version 2', [qcow2('compat=0.10,cluster_size=512')], tiny)),
  qemuVariant(
    'qcow2, version 2 on a parent',
    [qcow2('cluster_size=1k'), qcow2('compat=0.10,cluster_size=4k')],
    small,
  ),
  qemuVariant(
    'qcow2, 1-bit refcounts, three deep on a shorter raw base',
    [{ format: 'raw', size: 40 * KiB }, qcow2(extended), qcow2('cluster_size=512,refcount_bits=1')],
    tiny,
  ),
  derived(
    'qcow2, 64-bit refcounts whose table must grow',
    [qcow2('cluster_size=512,refcount_bits=64', 160 * KiB)],
    tiny,
    (path, model) => {
      // A block counts 32 KiB. Few free clusters are left in the last one that QEMU made.
      const filler = Math.max(29 * KiB - (fs.statSync(path).size % (32 * KiB)), 512);
      qemuIo('qcow2', path, [`write -P 9 128k ${filler}`]);
      model.fill(128 * KiB, filler, 9);
      // The table's last entry gets a block that counts itself, so that the next batch outgrows the table.
      const [block, hostOffset] = [63, 2 * MiB - 32 * KiB];
      fs.truncateSync(path, hostOffset + 512);
      poke64(path, hostOffset, 1);
      poke64(path, fieldsOf(path).refcountTableOffset + block * 8, hostOffset);
    },
  ),
  alsoSevenZip(
    qemuVariant(
      'qcow2, preallocated',
      [qcow2('cluster_size=4k,preallocation=metadata,refcount_bits=4')],
      small,
    ),
  ),
  qemuVariant('qcow2, subclusters', [qcow2(`${extended},refcount_bits=32`)], subclusters),
  alsoSevenZip(
    withSnapshots('qcow2, snapshots', [qcow2('cluster_size=512,refcount_bits=2')], tiny),
  ),
  withSnapshots(
    'qcow2, subclusters with snapshots, on a parent',
    [qcow2('cluster_size=4k'), qcow2(extended)],
    subclusters,
  ),
  alsoSevenZip(compressed('qcow2, zlib', 'cluster_size=4k,refcount_bits=8', small)),
  compressed('qcow2, zstd with subclusters', `${extended},compression_type=zstd`, subclusters),
  withDataFile(
    'qcow2, data file with subclusters, on a parent',
    extended,
    [qcow2('cluster_size=4k')],
    subclusters,
  ),
  withDataFile('qcow2, raw data file', 'cluster_size=4k,data_file_raw=on', [], small),
  encryptedVariant('qcow2, LUKS', { create: 'cluster_size=4k' }, small),
  encryptedVariant(
    'qcow2, LUKS with subclusters and a snapshot, on a parent',
    { create: extended, hasParent: true, hasSnapshot: true },
    subclusters,
  ),
  // Each takes seconds, so these are left to a soak.
  ...(EFFORT > 1
    ? [
        encryptedVariant(
          'qcow2, LUKS in CBC with a data file',
          { create: 'cluster_size=4k', hasDataFile: true, cipher: 'aes-cbc-essiv:sha256' },
          small,
        ),
        encryptedVariant(
          'qcow2, LUKS in version 2 on a parent',
          { create: 'compat=0.10,cluster_size=1k', hasParent: true },
          small,
        ),
      ]
    : []),
];
