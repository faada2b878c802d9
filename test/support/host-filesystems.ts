import * as fs from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { MiB } from '../../src/units.js';
import { tempFolder } from './files.js';
import { emptyFile } from './guest-disk.js';
import { cleanUpUnder } from './mounts.js';
import { attempt, run } from './run.js';

/** Each mounts itself on `$0/host`, with `$0/device` or `$0/lower` beneath. */
const MOUNTS = {
  tmpfs: 'mount -t tmpfs tmpfs host',
  overlayfs:
    'mkdir upper work; mount -t overlay -o "lowerdir=$0/lower,upperdir=$0/upper,workdir=$0/work" none host',
  xfs: 'mkfs.xfs -q device; mount -o loop device host',
  btrfs: 'mkfs.btrfs -q device; mount -o loop device host',
  ntfs: 'mkntfs -qFf device; ntfs-3g -o big_writes device host',
  exfat:
    'mkfs.exfat device; loop=$(losetup -f --show device); mount.exfat-fuse $loop host; losetup -d $loop',
  bindfs: 'bindfs --multithreaded --enable-lock-forwarding lower host',
};

export const HOST_FILESYSTEMS = Object.keys(MOUNTS);

/** A new filesystem of 400 MiB for images to lie on, and a folder outside it. */
export function hostFilesystem(kind, prepareLower = () => {}) {
  const folder = cleanUpUnder(tempFolder());
  const [host, lower] = ['host', 'lower'].map((name) => join(folder, name));
  for (const path of [host, lower]) fs.mkdirSync(path);
  prepareLower(lower);
  emptyFile(join(folder, 'device'), 400 * MiB);
  run('sh', ['-ec', MOUNTS[kind], folder], { cwd: folder });
  onTestFinished(() => void attempt('umount', [host], { timeout: 20_000 }));
  return { folder, host };
}
