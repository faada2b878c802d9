// Parallels files made byte by byte, with nothing from src/.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuCheck, qemuImg } from '../../support/qemu.js';
import { attempt } from '../../support/run.js';

export const IN_USE = 0x746f6e59;
export const CLOSED = 0x312e3276;
export const TOP = '{5fbaabe3-6958-40ff-92a7-860e329aab41}';
export const NO_GUID = '{00000000-0000-0000-0000-000000000000}';
export const BITMAP = 0x20385fae252cb34an;
export const guid = (digit) => `{${NO_GUID.slice(1, -1).replaceAll('0', digit)}}`;

const FIELDS = {
  version: 16,
  heads: 20,
  cylinders: 24,
  clusterSectors: 28,
  entries: 32,
  sectors: 36,
  sectorsHigh: 40,
  mark: 44,
  dataSector: 48,
  flags: 52,
  extensionSector: 56,
};

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const longs = (...values) => Buffer.from(BigUint64Array.from(values, BigInt).buffer);

export const fieldOf = (path, name) => peek(path, FIELDS[name], 4).readUInt32LE();
export const entryOf = (path, index) => peek(path, 64 + index * 4, 4).readUInt32LE();
export const setEntry = (path, index, entry) => patchFile(path, 64 + index * 4, words(entry));

export function setFields(path, fields) {
  for (const [name, value] of Object.entries(fields)) patchFile(path, FIELDS[name], words(value));
}

/**
 * `clusters` lists `[index, byte]` in their order in the file; the index -1 is one that nothing
 * points to. They are also put into `model`, from `guestStart` on.
 */
export function makeHds(path, options) {
  const { size, clusterBytes = 4096, extended = true, clusters = [], guestStart = 0 } = options;
  const { model = new Model(size) } = options;
  const bat = new Array(Math.ceil(size / clusterBytes)).fill(0);
  const unit = extended ? clusterBytes : 512;
  const { dataOffset = Math.ceil((64 + bat.length * 4) / unit) * unit } = options;
  const file = Buffer.alloc(dataOffset + clusters.length * clusterBytes);
  for (const [slot, [index, byte]] of clusters.entries()) {
    const hostOffset = dataOffset + slot * clusterBytes;
    file.fill(byte, hostOffset, hostOffset + clusterBytes);
    if (index < 0) continue;
    bat[index] = hostOffset / unit;
    const offset = index * clusterBytes;
    model.fill(guestStart + offset, Math.min(clusterBytes, size - offset), byte);
  }
  file.write(extended ? 'WithouFreSpacExt' : 'WithoutFreeSpace');
  words(...bat).copy(file, 64);
  fs.writeFileSync(path, file);
  setFields(path, {
    version: 2,
    clusterSectors: clusterBytes / 512,
    entries: bat.length,
    sectors: size / 512,
    dataSector: dataOffset / 512,
    ...options.fields,
  });
  return { path, model };
}

/** Appends a format extension. A feature is `{ magic, flags, data }`, or `'bitmap'`: a clean one. */
export function addExtension(path, features) {
  const clusterBytes = fieldOf(path, 'clusterSectors') * 512;
  const start = fs.statSync(path).size;
  const bits = [];
  const sections = features.map((feature) => {
    const { magic = BITMAP, flags = 0 } = feature;
    let { data } = feature;
    if (feature === 'bitmap') {
      const sector =
        (start + bits.push(Buffer.alloc(clusterBytes, 0).fill(1, 0, 1)) * clusterBytes) / 512;
      const sectors = longs(fieldOf(path, 'sectors'));
      data = Buffer.concat([sectors, Buffer.alloc(16, bits.length), words(8, 1), longs(sector)]);
    }
    const padded = Buffer.concat([data], Math.ceil(data.length / 8) * 8);
    return Buffer.concat([longs(magic, flags), words(data.length, 0), padded]);
  });
  const body = Buffer.concat([...sections, Buffer.alloc(24)], clusterBytes - 24);
  const md5 = createHash('md5').update(body).digest();
  fs.appendFileSync(path, Buffer.concat([longs(0xab234cef23dcea87n), md5, body, ...bits]));
  setFields(path, { extensionSector: start / 512, mark: CLOSED });
}

/** The features of a file's extension, whose checksum must be right. */
export function featuresOf(path) {
  const start = fieldOf(path, 'extensionSector') * 512;
  if (start === 0) return [];
  const cluster = peek(path, start, fieldOf(path, 'clusterSectors') * 512);
  expect(createHash('md5').update(cluster.subarray(24)).digest()).toEqual(cluster.subarray(8, 24));
  const features = [];
  for (let at = 24; cluster.readBigUInt64LE(at) !== 0n;) {
    const length = cluster.readUInt32LE(at + 16);
    const data = cluster.subarray(at + 24, at + 24 + length);
    features.push({ magic: cluster.readBigUInt64LE(at), flags: cluster[at + 8], data });
    at += 24 + Math.ceil(length / 8) * 8;
  }
  return features;
}

export const isAllDirty = ({ magic, data }) => magic === BITMAP && data.readBigUInt64LE(32) === 1n;

/** QEMU rejects a file in use, so it judges a copy without the mark. */
export function qemuCheckCrashed(path) {
  const copy = join(memoryFolder(), 'copy.hds');
  fs.copyFileSync(path, copy);
  setFields(copy, { mark: CLOSED });
  qemuCheck('parallels', copy, { leaks: true });
}

const tag = (name, ...content) => `<${name}>${content.join('\n')}</${name}>`;

/**
 * A bundle. `sizes` are those of its storages, and `layers` lists `{ guid, plain, clusters }`,
 * the root first, with a list of clusters for each storage.
 */
export function makeBundle(folder, { sizes, layers, topGuid = undefined }) {
  const path = join(folder, 'disk.hdd');
  fs.mkdirSync(path);
  const starts = sizes.map((_, index) => sizes.slice(0, index).reduce((a, b) => a + b, 0));
  const model = new Model(starts.at(-1) + sizes.at(-1));
  const nameOf = (layer, index) => `disk.hdd.${index}.${layer.guid}.hds`;
  const files = layers.map((layer) =>
    sizes.map((size, index) => {
      const file = join(path, nameOf(layer, index));
      const guestStart = starts[index];
      const clusters = layer.clusters?.[index];
      const own = makeHds(file, { size, clusters, model, guestStart, extended: index % 2 === 1 });
      if (layer.plain) fs.writeFileSync(file, own.model.read(guestStart, size));
      return file;
    }),
  );
  const imageOf = (layer, index) =>
    tag(
      'Image',
      tag('GUID', layer.guid),
      tag('Type', layer.plain ? 'Plain' : 'Compressed'),
      tag('File', nameOf(layer, index)),
    );
  const storages = sizes.map((size, index) =>
    tag(
      'Storage',
      tag('Start', starts[index] / 512),
      tag('End', (starts[index] + size) / 512),
      tag('Blocksize', 8),
      ...layers.map((layer) => imageOf(layer, index)).reverse(),
    ),
  );
  const shots = layers.map((layer, depth) =>
    tag('Shot', tag('GUID', layer.guid), tag('ParentGUID', layers[depth - 1]?.guid ?? NO_GUID)),
  );
  const descriptor = join(path, 'DiskDescriptor.xml');
  const lines = [
    "<?xml version='1.0' encoding='UTF-8'?>",
    '<Parallels_disk_image Version="1.0">',
    tag(
      'Disk_Parameters',
      tag('Disk_size', model.size / 512),
      tag('Cylinders', Math.floor(model.size / 512 / 16)),
      tag('LogicSectorSize', 512),
      tag('Heads', 2),
      tag('Sectors', 8),
      tag('Padding', 0),
      tag('Encryption', tag('Engine', NO_GUID), tag('Data')),
    ),
    tag('StorageData', ...storages),
    tag('Snapshots', topGuid ? tag('TopGUID', topGuid) : '', ...shots),
    '</Parallels_disk_image>',
  ];
  fs.writeFileSync(descriptor, lines.join('\n'));
  return { path, model, descriptor, files };
}

/** QEMU knows no bundle, but it stacks files. Each list of `files` is a layer, the root first. */
export function qemuReadBundle(files) {
  const raw = join(memoryFolder(), 'storage.raw');
  const isPlain = (file) => !peek(file, 0, 6).equals(Buffer.from('Withou'));
  const storages = files[0].map((_, index) => {
    let disk;
    for (const file of files.map((layer) => layer[index])) {
      if (isPlain(file)) {
        disk = fs.readFileSync(file);
        continue;
      }
      qemuImg('convert', '-f', 'parallels', '-O', 'raw', file, raw);
      const own = fs.readFileSync(raw);
      disk ??= own;
      const map = JSON.parse(attempt('qemu-img', ['map', '--output=json', file]).stdout);
      for (const { start, length, offset } of map) {
        if (offset !== undefined) own.copy(disk, start, start, start + length);
      }
    }
    return disk;
  });
  return Buffer.concat(storages);
}
