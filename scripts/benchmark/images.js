import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { MiB, run } from './shell.js';

export const DISK_BYTES = 1024 * MiB;
export const COMPRESSED_BYTES = 512 * MiB;
const HEX_BYTES = 256 * MiB;

/** Real programs compress as a guest's disk does, which made-up data would not. */
function writeProgramBytes(path, size) {
  const sample = fs.readFileSync(process.execPath);
  const descriptor = fs.openSync(path, 'w');
  for (let done = 0; done < size;)
    done += fs.writeSync(descriptor, sample, 0, Math.min(sample.length, size - done));
  fs.closeSync(descriptor);
}

/** It compresses to about half, and is slow to expand. */
function writeHexText(path) {
  fs.writeFileSync(path, randomBytes(HEX_BYTES / 2).toString('hex'));
}

const convert =
  (source, ...flags) =>
  (path) =>
    run('qemu-img', 'convert', '-S', '0', ...flags, image(source), path);
const compress =
  (...flags) =>
  (path) =>
    run('qemu-img', 'convert', '-c', ...flags, image('half.raw'), path);
const create =
  (format, ...flags) =>
  (path) =>
    run('qemu-img', 'create', '-f', format, ...flags, path, DISK_BYTES);

/** QEMU times its key derivation, and fails when that ends within one tick of the CPU clock. */
const retried = (make) => (path) => {
  for (let tries = 1; ; tries++) {
    try {
      return make(path);
    } catch (error) {
      if (tries === 20 || !error.message.includes('accurate CPU usage')) throw error;
    }
  }
};

const encrypt = (format, options) => (path) =>
  convert(
    'source.raw',
    '--object',
    `secret,id=key,file=${image('key')}`,
    '-O',
    format,
    '-o',
    options,
  )(path);

/** Makes the group `bench` in a range of a file, with one volume that starts 1 MiB into it. */
function makeGroup(raw, startMiB, volumeMiB) {
  const range = [`--offset=${startMiB}MiB`, `--sizelimit=${volumeMiB + 2}MiB`];
  const loop = run('losetup', '--find', '--show', ...range, raw).trim();
  try {
    const flags = ['--driverloaded=n', `--devices=${loop}`, '--autobackup=n', '--yes'];
    run('vgcreate', ...flags, 'bench', loop);
    run(
      'lvcreate',
      ...flags,
      '--activate=n',
      '--zero=n',
      `--size=${volumeMiB}m`,
      '--name=volume',
      'bench',
    );
  } finally {
    run('losetup', '--detach', loop);
  }
}

function partition(raw) {
  fs.writeFileSync('table', 'label: gpt\nstart=1MiB,size=508MiB\nstart=509MiB,size=510MiB\n');
  run('sh', '-c', `sfdisk --quiet ${raw} < table`);
  makeGroup(raw, 509, 508);
}

/** Two partitions of the same size. The second holds the logical volume `bench/volume`. */
function writeVolumes(path) {
  const raw = 'volumes.raw';
  fs.copyFileSync(image('source.raw'), raw);
  partition(raw);
  run('qemu-img', 'convert', '-S', '0', '-O', 'qcow2', raw, path);
  fs.unlinkSync(raw);
}

/** The same layout, with /boot on the partition and an XFS root on the logical volume. */
function writeServer(path) {
  const raw = 'server.raw';
  create('raw')(raw);
  partition(raw);
  run('mkfs.ext4', '-qF', '-L', 'boot', '-E', `offset=${MiB},nodiscard`, raw, '508M');
  fs.writeFileSync('fstab', '/dev/bench/volume / xfs defaults\nLABEL=boot /boot ext4 defaults\n');
  const folders = ['boot', 'usr', 'etc'].map((name) => `${name} d--755 0 0`).join('\n$\n');
  fs.writeFileSync(
    'prototype',
    `none\n0 0\nd--755 0 0\n${folders}\nfstab ---644 0 0 fstab\n$\n$\n`,
  );
  run('mkfs.xfs', '-qf', '-p', 'prototype', '-d', 'file,name=root.xfs,size=508m');
  run('dd', 'if=root.xfs', `of=${raw}`, 'bs=1M', 'seek=510', 'conv=notrunc,sparse');
  run('qemu-img', 'convert', '-O', 'vmdk', raw, path);
  for (const name of [raw, 'root.xfs']) fs.unlinkSync(name);
}

const RECIPES = {
  key: (path) => fs.writeFileSync(path, 'benchmark'),
  'full.luks': retried(encrypt('luks', 'key-secret=key,iter-time=10')),
  'luks.qcow2': retried(
    encrypt('qcow2', 'encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10'),
  ),
  'volumes.qcow2': writeVolumes,
  'server.vmdk': writeServer,
  'source.raw': (path) => writeProgramBytes(path, DISK_BYTES),
  'half.raw': (path) => writeProgramBytes(path, COMPRESSED_BYTES),
  'full.raw': convert('source.raw', '-O', 'raw'),
  'full.qcow2': convert('source.raw', '-O', 'qcow2'),
  'full.vmdk': convert('source.raw', '-O', 'vmdk'),
  'hex.raw': writeHexText,
  'zlib.qcow2': (path) => run('qemu-img', 'convert', '-c', '-O', 'qcow2', image('hex.raw'), path),
  'zstd.qcow2': compress('-O', 'qcow2', '-o', 'compression_type=zstd'),
  'stream.vmdk': (path) =>
    run(
      'qemu-img',
      'convert',
      '-O',
      'vmdk',
      '-o',
      'subformat=streamOptimized',
      image('half.raw'),
      path,
    ),
  'empty.raw': create('raw'),
  'empty.qcow2': create('qcow2'),
  'empty.vmdk': create('vmdk'),
  'child.vmdk': (path) => create('vmdk', '-b', image('full.vmdk'), '-F', 'vmdk')(path),
  'child.qcow2': (path) => create('qcow2', '-b', image('full.qcow2'), '-F', 'qcow2')(path),
};

/** Makes an image in the working folder unless it is there. Empty ones are always made anew. */
export function image(name) {
  if (/^(empty|child)/.test(name)) fs.rmSync(name, { force: true });
  if (!fs.existsSync(name)) RECIPES[name](name);
  return name;
}

const warmed = new Map();

/** Puts an image's file out of the page cache, and with `warm` back in, the same way for everyone. */
export function prepareCache(name, warm) {
  run('sync');
  const { mtimeMs } = fs.statSync(name);
  if (warm && warmed.get(name) === mtimeMs) return;
  run('dd', `if=${name}`, 'iflag=nocache', 'count=0');
  if (warm) run('dd', `if=${name}`, 'of=/dev/null', 'bs=1M');
  warmed.set(name, warm ? mtimeMs : undefined);
}

/** A virtual machine may give its free memory back, and whoever then touches it first runs at half speed. */
export function touchFreeMemory() {
  run('dd', 'if=/dev/zero', 'of=/dev/null', 'bs=1G', 'count=1');
}
