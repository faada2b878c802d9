// Builds VMDK files from the spec. Only `scribble` uses the product's code.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { alignUp, KiB } from '../../../src/units.js';
import { withImage, writeBytes } from '../../support/disks.js';
import { patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuCheck, qemuCompare } from '../../support/qemu.js';

export const u32 = (...values) => Buffer.from(Uint32Array.from(values).buffer);
export const u64 = (...values) => Buffer.from(BigUint64Array.from(values, BigInt).buffer);
export const u32At = (path, offset) => peek(path, offset, 4).readUInt32LE();

/** Byte offsets in a hosted sparse header, and in a vmfsSparse one. */
export const AT = {
  version: 4,
  flags: 8,
  capacity: 12,
  grain: 20,
  descriptor: 28,
  descriptorSize: 36,
  tableEntries: 44,
  rgd: 48,
  gd: 56,
  overhead: 64,
  unclean: 72,
};
export const COWD_AT = { sectors: 12, tables: 24, freeSector: 28, unclean: 1648 };

export const cidOf = (path) => /^CID=(\w+)/m.exec(peek(path, 0, 4096).toString('latin1'))[1];

export function descriptorText(createType, extents, { cid = '1234abcd', parent, more = [] } = {}) {
  return [
    '# Disk DescriptorFile',
    'version=1',
    `CID=${cid}`,
    `parentCID=${parent ? cidOf(parent) : 'ffffffff'}`,
    `createType="${createType}"`,
    ...(parent ? [`parentFileNameHint="${parent.split('/').at(-1)}"`] : []),
    '',
    '# Extent description',
    ...extents,
    '',
    '# The Disk Data Base',
    '#DDB',
    '',
    'ddb.adapterType = "ide"',
    ...more,
    '',
  ].join('\n');
}

export function put(folder, name, content) {
  fs.writeFileSync(join(folder, name), content);
  return join(folder, name);
}

/** An empty hosted sparse extent. By default a table maps 128 grains of 4 KiB, or 512 KiB. */
export function hostedExtent(folder, name, size, options = {}) {
  const { grainSectors = 8, zeroed, withoutTables, redundant = true, descriptor } = options;
  const tables = Math.ceil(size / (grainSectors * 512 * 128));
  const directorySectors = Math.ceil(tables / 128);
  const copySectors = directorySectors + (withoutTables ? 0 : tables);
  const rgd = descriptor ? 21 : 1;
  const gd = rgd + copySectors;
  const overhead = alignUp(gd + copySectors, grainSectors);
  const bytes = Buffer.alloc(overhead * 512);
  Buffer.concat([
    Buffer.from('KDMV'),
    u32(zeroed ? 2 : 1, 1 + (redundant ? 2 : 0) + (zeroed ? 4 : 0)),
    u64(size / 512, grainSectors, ...(descriptor ? [1, 20] : [0, 0])),
    u32(128),
    u64(redundant ? rgd : 0, gd, overhead),
    Buffer.from('\0\n \r\n'),
  ]).copy(bytes);
  if (descriptor) Buffer.from(descriptor).copy(bytes, 512);
  for (const directory of withoutTables ? [] : [rgd, gd]) {
    for (let table = 0; table < tables; table++)
      bytes.writeUInt32LE(directory + directorySectors + table, directory * 512 + table * 4);
  }
  return put(folder, name, bytes);
}

export function singleFile(folder, name, size, options = {}) {
  const line = `RW ${size / 512} SPARSE "${name}"`;
  const descriptor = descriptorText('monolithicSparse', [line], options);
  return hostedExtent(folder, name, size, { descriptor, ...options });
}

/** Where the directory of a hosted extent is, and the table that its entry points to. */
export function tablePlaces(path, which, table = 0) {
  const directory = u32At(path, AT[which]) * 512;
  return { directory, table: u32At(path, directory + table * 4) * 512 };
}

/** An ESXi flat disk, with data within 16 KiB of each multiple of 512 KiB. */
export function flatDisk(folder, stem, size, options = {}) {
  const model = new Model(size);
  for (let mark = 0; mark - 16 * KiB < size; mark += 512 * KiB) {
    const [start, end] = [Math.max(mark - 16 * KiB, 0), Math.min(mark + 16 * KiB, size)];
    model.write(start, Buffer.alloc(end - start, `${stem} at ${mark} `));
  }
  model.save(join(folder, `${stem}-flat.vmdk`));
  const text = descriptorText('vmfs', [`RW ${size / 512} VMFS "${stem}-flat.vmdk"`], options);
  return { path: put(folder, `${stem}.vmdk`, text), model };
}

/** A vmfsSparse disk in which a sector of `value` is allocated for each `[offset, value]`. */
export function cowdDisk(folder, stem, below, sectors, options = {}) {
  const model = below.model.clone();
  const tables = Math.ceil(model.size / 512 / 4096);
  const extent = put(folder, `${stem}-delta.vmdk`, '');
  let free = 4 + Math.ceil(tables / 128);
  const append = (bytes) => {
    patchFile(extent, free * 512, bytes);
    return (free += bytes.length / 512) - bytes.length / 512;
  };
  fs.truncateSync(extent, free * 512);
  for (const [offset, value] of sectors) {
    const slot = 2048 + Math.floor(offset / 512 / 4096) * 4;
    if (u32At(extent, slot) === 0) patchFile(extent, slot, u32(append(Buffer.alloc(16 * KiB))));
    const entry = u32At(extent, slot) * 512 + ((offset / 512) % 4096) * 4;
    patchFile(extent, entry, u32(append(Buffer.alloc(512, value))));
    model.fill(offset, 512, value);
  }
  const fields = u32(1, 3, model.size / 512, 1, 4, tables, free);
  patchFile(extent, 0, Buffer.concat([Buffer.from('COWD'), fields]));
  const line = `RW ${model.size / 512} VMFSSPARSE "${stem}-delta.vmdk"`;
  const text = descriptorText('vmfsSparse', [line], { parent: below.path, ...options });
  return { path: put(folder, `${stem}.vmdk`, text), extent, model };
}

/** A seSparse disk. A grain is `[offset, 'unmapped' | 'zeros']` or `[offset, value, index]`. */
export function seSparseDisk(folder, stem, below, grains) {
  const model = below.model.clone();
  const span = 4096 * 4 * KiB;
  const used = [...new Set(grains.map(([offset]) => Math.floor(offset / span)))];
  const directorySectors = Math.ceil(model.size / span / 64);
  const tables = 8 + directorySectors;
  const bitmap = tables + used.length * 64;
  const data = bitmap + 16;
  const extent = put(folder, `${stem}-sesparse.vmdk`, '');
  const areas = [1, 1, 2, 2, 4, 4, 8, directorySectors, tables, used.length * 64];
  areas.push(bitmap, 8, bitmap + 8, 8, data, model.size / 512);
  fs.truncateSync(extent, data * 512);
  patchFile(extent, 0, u64(0xcafebabe, 0x200000001, model.size / 512, 8, 64, 0, 0, 0, 0, 0));
  patchFile(extent, 80, u64(...areas));
  patchFile(extent, 512, u64(0xcafecafe, used.length, 1, 0));
  used.forEach((table, index) => patchFile(extent, 8 * 512 + table * 8, u32(index, 0x10000000)));
  for (const [offset, value, index] of grains) {
    const table = (tables + used.indexOf(Math.floor(offset / span)) * 64) * 512;
    const entry =
      index === undefined
        ? (value === 'unmapped' ? 1n : 2n) << 60n
        : (3n << 60n) | (BigInt(index % 4096) << 48n) | BigInt(Math.floor(index / 4096));
    patchFile(extent, table + ((offset % span) / (4 * KiB)) * 8, u64(entry));
    if (index !== undefined) patchFile(extent, (data + index * 8) * 512, Buffer.alloc(4096, value));
    model.fill(offset, 4 * KiB, index === undefined ? 0 : value);
  }
  const line = `RW ${model.size / 512} SESPARSE "${stem}-sesparse.vmdk"`;
  const text = descriptorText('seSparse', [line], { parent: below.path });
  return { path: put(folder, `${stem}.vmdk`, text), extent, model, firstTable: tables * 512 };
}

/** Writes 5000 bytes at each offset, and the same to the model. */
export function scribble(path, model, offsets, options = {}) {
  withImage(path, options, (disk) => {
    for (const offset of offsets) {
      const bytes = Buffer.alloc(5000, `written at ${offset} `);
      writeBytes(disk, offset, bytes);
      model.write(offset, bytes);
    }
  });
  return model;
}

/** QEMU finds the image clean, and equal to the model. */
export function expectQemuAgrees(path, model) {
  const raw = model.save(`${path}.raw`);
  qemuCompare('vmdk', path, raw);
  qemuCheck('vmdk', path);
  fs.rmSync(raw);
}

/** Both copies of a hosted extent's tables are the same, which QEMU does not check. */
export function copiesAgree(path) {
  const entries = u32At(path, 44);
  const tables = Math.ceil(u32At(path, AT.capacity) / u32At(path, 20) / entries);
  const content = (which, index) => {
    const { table } = tablePlaces(path, which, index);
    return table ? peek(path, table, entries * 4) : Buffer.alloc(0);
  };
  return [...Array(tables).keys()].every((index) =>
    content('gd', index).equals(content('rgd', index)),
  );
}
