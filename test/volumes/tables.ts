// Disks with partition tables, and what util-linux says of them.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { MiB } from '../../src/units.js';
import { contentsOf } from '../../src/volumes/contents.js';
import { patchFile, peek, tempFolder } from '../support/files.js';
import { emptyFile } from '../support/guest-disk.js';
import { attempt, run } from '../support/run.js';
import { openVolumes } from '../support/volumes.js';

export const blankDisk = (size = 64 * MiB) => emptyFile(join(tempFolder(), 'disk.img'), size);

export function contentsAt(path) {
  const tree = openVolumes(path, { format: 'raw', readOnly: true });
  tree.close();
  return contentsOf(tree);
}

/** Number, first sector and length, in sectors of 512 bytes, as Linux gives them. */
export const sectorsOf = ({ partitions }) =>
  partitions.map(({ number, offset, size }) => [number, offset / 512, size / 512]);

/** The same from `partx`, without the container of the logical partitions. */
export const partxSectors = (path) =>
  run('partx', ['-rgo', 'NR,START,SECTORS,TYPE', path])
    .trim()
    .split('\n')
    .map((line) => line.split(' '))
    .filter(([, , , type]) => type !== '0x5')
    .map((columns) => columns.slice(0, 3).map(Number));

export function blkid(path) {
  const tag = (name) =>
    attempt('blkid', ['-p', '-o', 'value', '-s', name, path]).stdout.replace(/\n$/, '') ||
    undefined;
  return { type: tag('TYPE'), label: tag('LABEL'), uuid: tag('UUID') };
}

export function sfdisk(path, script) {
  run('sfdisk', ['-q', '--no-tell-kernel', '--wipe', 'never', path], { input: script });
  return path;
}

export function ext4At(path, offset, size, ...flags) {
  run('mkfs.ext4', ['-qF', '-E', `offset=${offset},nodiscard`, ...flags, path, `${size / 1024}k`]);
}

/** A boot record with entries of type, first sector and length. */
export function writeRecord(path, offset, entries) {
  const table = Buffer.alloc(66);
  for (const [slot, [type, first, sectors]] of entries.entries()) {
    table[slot * 16 + 4] = type;
    table.writeUInt32LE(first, slot * 16 + 8);
    table.writeUInt32LE(sectors, slot * 16 + 12);
  }
  table.writeUInt16LE(0xaa55, 64);
  patchFile(path, offset + 446, table);
  return path;
}

export function sealDisklabel(path, offset) {
  const count = Math.min(peek(path, offset + 138, 2).readUInt16LE(), 64);
  const label = peek(path, offset, 148 + 16 * count).fill(0, 136, 138);
  let sum = 0;
  for (let at = 0; at < label.length; at += 2) sum ^= label.readUInt16LE(at);
  label.writeUInt16LE(sum, 136);
  patchFile(path, offset, label);
}

/** A BSD disklabel with entries of type, first sector and length, from `a` on. */
export function writeDisklabel(path, offset, entries, { sectorBytes = 512, version = 0 } = {}) {
  const label = Buffer.alloc(148 + 16 * entries.length);
  for (const at of [0, 132]) label.writeUInt32LE(0x82564557, at);
  label.writeUInt32LE(sectorBytes, 40);
  label.writeUInt16LE(version, 114);
  label.writeUInt16LE(entries.length, 138);
  for (const [index, [type, first, sectors]] of entries.entries()) {
    label.writeUInt32LE(sectors, 148 + 16 * index);
    label.writeUIntLE(first, 152 + 16 * index, 6);
    label[160 + 16 * index] = type;
  }
  patchFile(path, offset, label);
  sealDisklabel(path, offset);
  return path;
}

/** FreeBSD with relative offsets, a logical partition, then OpenBSD, which also lists the others. */
export function twoBsds(path) {
  writeRecord(path, 0, [
    [0xa5, 2048, 4096],
    [0x05, 6144, 2048],
    [0xa6, 8192, 4096],
  ]);
  writeRecord(path, 6144 * 512, [[0x83, 64, 1024]]);
  writeDisklabel(path, 2049 * 512, [
    [7, 16, 2032],
    [1, 2048, 1024],
    [0, 0, 4096],
    [0, 0, 0],
    [7, 3072, 1024],
  ]);
  return writeDisklabel(path, 8193 * 512, [
    [7, 8256, 1984],
    [1, 10240, 2048],
    [0, 0, 16384],
    [17, 6208, 1024],
    [7, 8192, 4096],
  ]);
}

/** An Apple partition map with entries of type, first block and length. */
export function writeAppleMap(path, blockBytes, entries, step = blockBytes) {
  const descriptor = Buffer.from('ER\0\0');
  descriptor.writeUInt16BE(blockBytes, 2);
  patchFile(path, 0, descriptor);
  for (const [index, [type, first, blocks]] of entries.entries()) {
    const entry = Buffer.alloc(80);
    entry.write('PM');
    [entries.length, first, blocks].forEach((value, field) =>
      entry.writeUInt32BE(value, 4 + 4 * field),
    );
    entry.write(type, 48);
    patchFile(path, (index + 1) * step, entry);
  }
  return path;
}

export function parted(path, commands) {
  run('parted', ['-s', path, ...commands.split(' ')]);
  return path;
}

/** Marks the `size` bytes from `start` as one half of an md mirror. */
export function writeMdSuperblock(path, version, start = 0, size = fs.statSync(path).size) {
  const block = Buffer.alloc(256);
  const offset = {
    '0.90': size - (size % 65536) - 65536,
    '1.0': size - (size % 4096) - 8192,
    '1.1': 0,
    '1.2': 4096,
  }[version];
  block.writeUInt32LE(0xa92b4efc);
  if (version === '0.90') {
    block.writeUInt32LE(90, 8);
    block.writeUInt32LE(offset / 1024, 32);
    for (const at of [20, 52, 56, 60]) block.writeUInt32LE(0x01020300 + at, at);
  } else {
    block.writeUInt32LE(1, 4);
    block.write('0123456789abcdefhost:boot', 16);
    block.writeUInt32LE(offset / 512, 144);
    let sum = 0;
    for (let at = 0; at < block.length; at += 4) sum += block.readUInt32LE(at);
    block.writeUInt32LE((sum % 2 ** 32) + Math.floor(sum / 2 ** 32), 216);
  }
  patchFile(path, start + offset, block);
  return path;
}
