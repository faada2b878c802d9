// Guests as installers lay them out, made with the owners' tools. Loop devices need root.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { MiB } from '../../src/units.js';
import { patchFile } from '../support/files.js';
import { emptyFile } from '../support/guest-disk.js';
import { qemuImg } from '../support/qemu.js';
import { run } from '../support/run.js';
import { luksFile } from './luks/build.js';
import { buildGroup } from './lvm/build.js';

/** The group `my-vg`, with ext4 on `root` and nothing on `spare`. */
function physicalVolume(folder) {
  const { path, pieces } = buildGroup(folder, { volumes: { root: 8 * MiB, spare: MiB } });
  const offset = `offset=${pieces.root[0].offset},nodiscard`;
  run('mkfs.ext4', ['-qF', '-L', 'system', '-E', offset, path, '8M']);
  return taken(path);
}

function taken(path) {
  const bytes = fs.readFileSync(path);
  fs.unlinkSync(path);
  return bytes;
}

/** The format comes from the name. Partition 1 is ext4, and partition 2 holds `content`. */
export function diskWith(folder, name, content) {
  const raw = emptyFile(join(folder, 'source.img'), content.length + 6 * MiB);
  const input = `label: gpt\nstart=1MiB,size=4MiB\nstart=5MiB,size=${content.length / 512}\n`;
  run('sfdisk', ['-q', raw], { input });
  run('mkfs.ext4', ['-qF', '-L', 'boot', '-E', `offset=${MiB}`, raw, '4M']);
  patchFile(raw, 5 * MiB, content);
  qemuImg('convert', '-f', 'raw', '-O', name.split('.').at(-1), raw, join(folder, name));
  fs.unlinkSync(raw);
  return join(folder, name);
}

export const serverDisk = (folder, name = 'server.vmdk') =>
  diskWith(folder, name, physicalVolume(folder));

/** The same on LUKS. */
export function laptopDisk(folder, options = {}) {
  const { path } = luksFile(join(folder, 'luks.img'), {
    content: physicalVolume(folder),
    ...options,
  });
  return diskWith(folder, 'laptop.qcow2', taken(path));
}

/** Two disks. `my-vg/wide` spans both, and `my-vg/near` lies on the first. */
export function twoDisks(folder) {
  const places = ['a.img', 'b.img'].map((name) => emptyFile(join(folder, name), 5 * MiB));
  const { pieces } = buildGroup(folder, { volumes: { near: MiB, wide: 6 * MiB }, places });
  return { places, pieces };
}
