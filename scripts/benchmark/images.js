import * as fs from 'node:fs';
import { MiB, run } from './shell.js';

export const DISK_BYTES = 1024 * MiB;
export const COMPRESSED_BYTES = 512 * MiB;

/** Real programs compress as a guest's disk does, which made-up data would not. */
function writeProgramBytes(path, size) {
  const sample = fs.readFileSync(process.execPath);
  const descriptor = fs.openSync(path, 'w');
  for (let done = 0; done < size;)
    done += fs.writeSync(descriptor, sample, 0, Math.min(sample.length, size - done));
  fs.closeSync(descriptor);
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

/** Two partitions of the same size. The second holds the logical volume `bench/volume`. */
function writeVolumes(path) {
  const raw = 'volumes.raw';
  fs.copyFileSync(image('source.raw'), raw);
  fs.writeFileSync('table', 'label: gpt\nstart=1MiB,size=508MiB\nstart=509MiB,size=510MiB\n');
  run('sh', '-c', `sfdisk --quiet ${raw} < table`);
  const loop = run(
    'losetup',
    '--find',
    '--show',
    '--offset=509MiB',
    '--sizelimit=510MiB',
    raw,
  ).trim();
  try {
    const flags = ['--driverloaded=n', `--devices=${loop}`, '--autobackup=n', '--yes'];
    run('vgcreate', ...flags, 'bench', loop);
    run('lvcreate', ...flags, '--activate=n', '--zero=n', '--size=508m', '--name=volume', 'bench');
  } finally {
    run('losetup', '--detach', loop);
  }
  run('qemu-img', 'convert', '-S', '0', '-O', 'qcow2', raw, path);
  fs.unlinkSync(raw);
}

const RECIPES = {
  key: (path) => fs.writeFileSync(path, 'benchmark'),
  'full.luks': encrypt('luks', 'key-secret=key,iter-time=10'),
  'luks.qcow2': encrypt('qcow2', 'encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10'),
  'volumes.qcow2': writeVolumes,
  'source.raw': (path) => writeProgramBytes(path, DISK_BYTES),
  'half.raw': (path) => writeProgramBytes(path, COMPRESSED_BYTES),
  'full.raw': convert('source.raw', '-O', 'raw'),
  'full.qcow2': convert('source.raw', '-O', 'qcow2'),
  'full.vmdk': convert('source.raw', '-O', 'vmdk'),
  'zlib.qcow2': compress('-O', 'qcow2'),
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
