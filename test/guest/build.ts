// Guests with real filesystems, made by the owners' tools and filled through the kernel.
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { MiB } from '../../src/units.js';
import { patchFile, readSparse, tempFolder } from '../support/files.js';
import { emptyFile } from '../support/guest-disk.js';
import { cleanUpUnder } from '../support/mounts.js';
import { qemuImg } from '../support/qemu.js';
import { run } from '../support/run.js';
import { luksFile } from '../volumes/luks/build.js';
import { buildGroup } from '../volumes/lvm/build.js';

const MAKERS = {
  ext4: [16, 'mkfs.ext4', '-qF', '-L'],
  xfs: [300, 'mkfs.xfs', '-qf', '-L'],
  btrfs: [32, 'mkfs.btrfs', '-qfM', '-L'],
  ntfs: [8, 'mkntfs', '-qFQ', '-L'],
  exfat: [8, 'mkfs.exfat', '-L'],
  vfat: [8, 'mkfs.fat', '-n'],
  f2fs: [64, 'mkfs.f2fs', '-ql'],
  swap: [1, 'mkswap', '-L'],
};

export const scratch = () => cleanUpUnder(tempFolder());
export const blank = (mebibytes) => emptyFile(join(scratch(), randomUUID()), mebibytes * MiB);
export const tagOf = (path, tag = 'UUID') =>
  run('blkid', ['-p', '-o', 'value', '-s', tag, path]).trim();

/** A name that ends in `/` is a directory, and with the content `subvolume` a subvolume. `-> x` is a link. */
export function plant(top, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(top, name);
    fs.mkdirSync(dirname(path), { recursive: true });
    if (content === 'subvolume') run('btrfs', ['subvolume', 'create', path]);
    else if (name.endsWith('/')) fs.mkdirSync(path, { recursive: true });
    else if (typeof content === 'function') content(path);
    else if (String(content).startsWith('-> ')) fs.symlinkSync(content.slice(3), path);
    else fs.writeFileSync(path, content);
  }
}

/** Mounts a filesystem without imgmount, for the length of `use`. */
export function mounted(path, use, options = 'loop') {
  const top = join(scratch(), 'top');
  fs.mkdirSync(top);
  const helper = tagOf(path, 'TYPE') === 'exfat' ? ['-t', 'exfat-fuse'] : [];
  run('mount', [...helper, '-o', options, path, top]);
  const result = use(top);
  run('umount', [top]);
  return result;
}

export function filesystem(type, label, files, ...flags) {
  const [size, maker, ...words] = MAKERS[type];
  const path = blank(size);
  run(maker, [...words, label, ...flags, path]);
  if (type === 'vfat' && files) {
    // Not every kernel can mount it.
    const top = scratch();
    plant(top, files);
    run('mcopy', ['-si', path, ...fs.readdirSync(top), '::'], { cwd: top });
  } else if (files) mounted(path, (top) => plant(top, files));
  return path;
}

/** The files that make a root, under `top`. */
export const linux = (fstab, top = '') => ({
  [`${top}etc/fstab`]: fstab,
  [`${top}etc/hostname`]: 'guest\n',
  ...Object.fromEntries(['usr', 'boot', 'home', 'srv'].map((name) => [`${top}${name}/`, ''])),
});

function copyInto(path, offset, source) {
  for (const piece of readSparse(source).pieces)
    patchFile(path, offset + piece.offset, piece.bytes);
}

const sizeOf = (path) => Math.ceil(fs.statSync(path).size / MiB) * MiB;

/** A physical volume of the group `my-vg`, whose logical volumes hold these files' bytes. */
export function group(contents) {
  const volumes = Object.fromEntries(
    Object.entries(contents).map(([name, path]) => [name, sizeOf(path)]),
  );
  const { path, pieces } = buildGroup(scratch(), { volumes });
  for (const [name, source] of Object.entries(contents))
    copyInto(path, pieces[name][0].offset, source);
  return path;
}

export const encrypted = (source) =>
  luksFile(join(scratch(), 'luks'), { content: fs.readFileSync(source) }).path;

export const partUuid = (number) => `abcdef00-0000-4000-8000-00000000000${number}`;

/** A GPT disk in the format that `name` says. Partition N is named `name N`. */
export function disk(folder, name, partitions) {
  const raw = blank(partitions.reduce((sum, path) => sum + sizeOf(path), 2 * MiB) / MiB);
  let [offset, input] = [MiB, 'label: gpt\n'];
  for (const [index, path] of partitions.entries()) {
    input += `start=${offset / 512},size=${sizeOf(path) / 512},uuid=${partUuid(index + 1)},name="name ${index + 1}"\n`;
    copyInto(raw, offset, path);
    offset += sizeOf(path);
  }
  run('sfdisk', ['-q', '--wipe=never', '--no-tell-kernel', raw], { input });
  return packed(folder, name, raw);
}

export function packed(folder, name, raw) {
  qemuImg('convert', '-f', 'raw', '-O', name.split('.').at(-1), raw, join(folder, name));
  return join(folder, name);
}

/** As a power cut leaves it: `late` was flushed, but only into the journal. */
export function crashed(path) {
  const copy = blank(1);
  mounted(path, (top) => {
    fs.writeFileSync(join(top, 'late'), 'flushed\n', { flush: true });
    run('cp', ['--sparse=always', path, copy]);
  });
  return copy;
}

/** The start of a swap area that holds a hibernated Linux. */
export function hibernatedSwap() {
  const path = filesystem('swap', 'swap');
  patchFile(path, 4096 - 10, Buffer.from('S1SUSPEND\0'));
  return path;
}

export const windows = (more = {}) =>
  filesystem('ntfs', 'Windows', { 'WINDOWS/system32/config/SAM': 'accounts\n', ...more });
export const HIBERFILE = { 'hiberfil.sys': Buffer.from('HIBR'.padEnd(8192, '\0')) };

/** A root that can run commands. */
export const withBusybox = (fstab = '') => ({
  ...linux(fstab),
  ...Object.fromEntries(['proc', 'sys', 'dev', 'run'].map((name) => [`${name}/`, ''])),
  'bin/busybox': (path) => fs.copyFileSync('/bin/busybox', path),
  'bin/sh': '-> busybox',
  'etc/passwd': 'root:x:0:0:root:/root:/bin/sh\n',
  'etc/resolv.conf': '-> ../run/systemd/resolve/stub-resolv.conf',
});
