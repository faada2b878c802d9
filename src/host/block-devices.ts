import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { nameFromBytes } from '../file-names.js';
import { hostPath, ifPresent, namesIn, realPathOf } from './paths.js';

/** What /sys says of block devices. Each is known by its folder there. */

function folderOf(deviceNumber: bigint): string | undefined {
  const major = (deviceNumber >> 8n) & 0xfffn;
  const minor = (deviceNumber & 0xffn) | ((deviceNumber >> 12n) & 0xffffff00n);
  return ifPresent(() => realPathOf(`/sys/dev/block/${major}:${minor}`));
}

function attributeOf(folder: string | undefined, name: string): string | undefined {
  return (
    folder &&
    ifPresent(() => nameFromBytes(fs.readFileSync(`${folder}/${name}`)).replace(/\n$/, ''))
  );
}

function wholeDiskOf(folder: string | undefined): string | undefined {
  return folder && attributeOf(folder, 'partition') ? dirname(folder) : folder;
}

export function isReadOnlyDevice({ rdev }: fs.BigIntStats): boolean {
  return attributeOf(folderOf(rdev), 'ro') === '1';
}

export function sectorBytesOfDevice({ rdev }: fs.BigIntStats): number | undefined {
  return Number(attributeOf(wholeDiskOf(folderOf(rdev)), 'queue/logical_block_size')) || undefined;
}

/** A file or device, and all that it lies on: a partition's disk, a loop's file, a mapping's members. */
function storageUnder(stats: fs.BigIntStats): { own: string; all: Set<string> } {
  const keyOf = (found: fs.BigIntStats): string =>
    found.isBlockDevice()
      ? (folderOf(found.rdev) ?? `device ${found.rdev}`)
      : `${found.dev}:${found.ino}`;
  const own = keyOf(stats);
  const all = new Set([own]);
  for (const folder of all) {
    if (!folder.startsWith('/')) continue;
    all.add(wholeDiskOf(folder) ?? folder);
    for (const name of namesIn(`${folder}/slaves`)) all.add(realPathOf(`${folder}/slaves/${name}`));
    const file = attributeOf(folder, 'loop/backing_file');
    const behind = file && ifPresent(() => fs.statSync(hostPath(file), { bigint: true }));
    if (behind) all.add(keyOf(behind));
  }
  return { own, all };
}

/** Whether one of the two lies on the other, so that writing either may change both. */
export function shareStorage(a: fs.BigIntStats, b: fs.BigIntStats): boolean {
  const [first, second] = [storageUnder(a), storageUnder(b)];
  return first.all.has(second.own) || second.all.has(first.own);
}
