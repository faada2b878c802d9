// Judges other than QEMU. None uses the product's code.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { alignUp } from '../../../src/units.js';
import { peek } from '../../support/files.js';
import { run } from '../../support/run.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { AT, copiesAgree, tablePlaces, u32At } from './images.js';

const isHosted = (path) => peek(path, 0, 4).toString() === 'KDMV';

export function descriptorOf(path) {
  const bytes = isHosted(path)
    ? peek(path, u32At(path, AT.descriptor) * 512, u32At(path, AT.descriptorSize) * 512)
    : fs.readFileSync(path);
  return bytes.toString().split('\0')[0];
}

export const extentsOf = (path) =>
  [...descriptorOf(path).matchAll(/^RW (\d+) (\w+) "(.*)"/gm)].map(([, sectors, type, name]) => ({
    size: sectors * 512,
    type,
    name,
  }));

/** The tables are where the specification draws them, which VirtualBox's resize relies on. */
export function expectUsualLayout(path) {
  const [grain, entries] = [u32At(path, AT.grain), u32At(path, AT.tableEntries)];
  const tables = Math.ceil(u32At(path, AT.capacity) / grain / entries);
  const [directory, table] = [Math.ceil(tables / 128), entries / 128];
  const start = Math.max(u32At(path, AT.descriptor) + u32At(path, AT.descriptorSize), 1);
  const copy = directory + tables * table;
  const lastTable = (which) => tablePlaces(path, which, tables - 1).table / 512;
  expect({
    directories: [u32At(path, AT.rgd), u32At(path, AT.gd)],
    tableEnds: [lastTable('rgd') + table, lastTable('gd') + table],
    overhead: u32At(path, AT.overhead),
  }).toEqual({
    directories: [start, start + copy],
    tableEnds: [start + copy, start + 2 * copy],
    overhead: alignUp(start + 2 * copy, grain),
  });
}

/** The rules by which VirtualBox accepts a descriptor and its extents. */
export function expectVirtualBoxOpens(path) {
  const lines = descriptorOf(path).split(/\r?\n/);
  expect([lines[0], lines.length < 1100]).toEqual(['# Disk DescriptorFile', true]);
  const kindOf = (line) => (/^RW/.test(line) ? 'E' : /^ddb\./.test(line) ? 'D' : 'H');
  const stated = lines.filter((line) => /^[^#]/.test(line));
  expect(stated.map(kindOf).join('')).toMatch(/^H+E+D*$/);
  for (const line of stated.filter((each) => kindOf(each) === 'E'))
    expect(line).toMatch(/^RW \d+ (SPARSE|FLAT|VMFS) "[^"]+"( \d*)?$/);
  for (const { type, name } of extentsOf(path)) {
    const file = isHosted(path) ? path : join(dirname(path), name);
    if (type !== 'SPARSE') continue;
    expect([1, 3]).toContain(u32At(file, AT.version));
    if (u32At(file, AT.rgd)) expect(copiesAgree(file)).toBe(true);
  }
}

/** libvmdk opens every extent, and finds this size and these extents. */
export function expectLibvmdkOpens(path, size) {
  const report = run('vmdkinfo', [path]);
  const sizes = (label) =>
    [...report.matchAll(new RegExp(`\\t${label}:.*?(\\d+) bytes`, 'g'))].map(([, bytes]) => +bytes);
  expect(sizes('Media size')).toEqual([size]);
  expect(sizes('Size')).toEqual(extentsOf(path).map((extent) => extent.size));
}

export function expectSevenZipAgrees(path, model) {
  const raw = model.save(`${path}.raw`);
  sevenZipCompare('vmdk', path, raw);
  fs.rmSync(raw);
}
