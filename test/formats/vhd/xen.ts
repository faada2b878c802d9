// Disks as Xen's blktap lays them out, and its rules for them. Nothing here shares code with the
// product. Blocks are smaller than Xen's 2 MiB, so that the tests stay fast.
import * as fs from 'node:fs';
import { basename } from 'node:path';
import { expect } from 'vitest';
import { alignUp } from '../../../src/units.js';
import { patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { BLOCK, buildSparse, TABLE_OFFSET, utf16le } from './build.js';

const UNUSED = 0xffffffff;
const hasBit = (bytes, index) => (bytes[index >> 3] & (0x80 >> (index % 8))) !== 0;

/** The specification's geometry, for a disk of less than 34 MiB. */
export const specGeometry = (size) => [Math.floor(size / 512 / 68), 4, 17];

export function buildRawParent(path, content) {
  fs.writeFileSync(path, content);
  return { path, model: Model.of(content), isRaw: true };
}

export function buildXen(path, options) {
  const { parent, size = parent.model.size, blockBytes = BLOCK, batmapVersion = 0x10002 } = options;
  const { entries = Math.ceil(size / blockBytes) } = options;
  const { parentName = parent && basename(parent.path) } = options;
  const mapSectors = Math.ceil(entries / 4096);
  const afterTable = Buffer.alloc(512 + mapSectors * 512);
  afterTable.write('tdbatmap');
  afterTable.writeBigUInt64BE(BigInt(TABLE_OFFSET + alignUp(entries * 4, 512) + 512), 8);
  afterTable.writeUInt32BE(mapSectors, 16);
  afterTable.writeUInt32BE(batmapVersion, 20);
  const relative = utf16le(`.\\${parentName}`);
  const image = buildSparse(path, {
    creator: 'tap\0',
    version: 0x10003,
    chs: specGeometry(size),
    locators: { MacX: Buffer.from(`file://./${parentName}`), W2ku: relative, W2ru: relative },
    aligned: true,
    afterTable,
    ...options,
  });
  const { blocks } = layoutOf(path);
  setClaims(
    path,
    blocks.filter(({ isFull }) => isFull).map(({ index }) => index),
  );
  return image;
}

function sumOf(map, version) {
  const values = version === 0x10001 ? new Int8Array(map) : map;
  return ~values.reduce((sum, value) => sum + value, 0) >>> 0;
}

/** Makes the block map call just these blocks full. */
export function setClaims(path, indexes) {
  const { batmap, batmapOffset, mapOffset, map } = layoutOf(path);
  map.fill(0);
  for (const index of indexes) map[index >> 3] |= 0x80 >> (index % 8);
  batmap.writeUInt32BE(sumOf(map, batmap.readUInt32BE(20)), 24);
  patchFile(path, mapOffset, map);
  patchFile(path, batmapOffset, batmap);
}

export function layoutOf(path) {
  const file = fs.readFileSync(path);
  const hasFooter = file.toString('latin1', file.length - 512, file.length - 504) === 'conectix';
  const footer = hasFooter ? file.subarray(-512) : file.subarray(0, 512);
  const size = Number(footer.readBigUInt64BE(48));
  const header = file.subarray(Number(footer.readBigUInt64BE(16))).subarray(0, 1024);
  const tableOffset = Number(header.readBigUInt64BE(16));
  const [entries, blockBytes] = [header.readUInt32BE(28), header.readUInt32BE(32)];
  const batmapOffset = tableOffset + alignUp(entries * 4, 512);
  const batmap = peek(path, batmapOffset, 512);
  expect(batmap.toString('latin1', 0, 8)).toBe('tdbatmap');
  const mapOffset = Number(batmap.readBigUInt64BE(8));
  const map = peek(path, mapOffset, alignUp(Math.floor(size / blockBytes / 8) || 1, 512));
  const blocks = [];
  for (let index = 0; index * blockBytes < size; index++) {
    const sector = file.readUInt32BE(tableOffset + index * 4);
    if (sector === UNUSED) continue;
    const bitmap = file.subarray(sector * 512, sector * 512 + blockBytes / 4096);
    blocks.push({ index, at: sector * 512, bitmap, isFull: bitmap.every((byte) => byte === 255) });
  }
  const claims = [...Array(entries).keys()].filter((index) => hasBit(map, index));
  const parts = { file, footer, header, batmap, batmapOffset, map, mapOffset };
  return { ...parts, size, entries, blockBytes, blocks, claims };
}

/** What tapdisk needs to open a disk for writing, and then to show the right bytes. */
export function expectXenOpens(path) {
  const { batmap, map, entries, blocks, claims } = layoutOf(path);
  expect(batmap.readUInt32BE(24), 'the checksum').toBe(sumOf(map, batmap.readUInt32BE(20)));
  expect(batmap.readUInt32BE(16) * 4096).toBeGreaterThanOrEqual(entries);
  const full = blocks.filter(({ isFull }) => isFull).map(({ index }) => index);
  expect(
    claims.filter((index) => !full.includes(index)),
    'wrong claims',
  ).toEqual([]);
}

/** What "vhd-util check" asks on top of that, and the padding that tapdisk writes over. */
export function expectXenAccepts(path) {
  expectXenOpens(path);
  const { file, footer, header, batmap, mapOffset, size, blockBytes, blocks } = layoutOf(path);
  expect(file.subarray(0, 512)).toEqual(file.subarray(-512));
  expect([footer.readUInt16BE(56), footer[58], footer[59]]).toEqual(specGeometry(size));
  let end = mapOffset + batmap.readUInt32BE(16) * 512;
  for (let at = 576; at < 768; at += 24) {
    end = Math.max(end, Number(header.readBigUInt64BE(at + 16)) + header.readUInt32BE(at + 4));
  }
  const firstPlace = alignUp(end + 512, 4096) - 512;
  for (const { at } of blocks.sort((a, b) => a.at - b.at)) {
    expect(at === firstPlace || at - end >= 3584, `padding before byte ${at}`).toBe(true);
    end = at + 512 + blockBytes;
  }
  expect(end).toBeLessThanOrEqual(file.length - 512);
}

/** The disk as tapdisk shows it over a parent's bytes: it skips the bitmap of a full block. */
export function xenView(path, parentBytes = Buffer.alloc(0)) {
  const { file, size, blockBytes, blocks, claims } = layoutOf(path);
  const disk = Buffer.concat([parentBytes], size);
  for (const { index, at, bitmap } of blocks) {
    for (let into = 0; into < blockBytes && index * blockBytes + into < size; into += 512) {
      if (!claims.includes(index) && !hasBit(bitmap, into / 512)) continue;
      file.copy(disk, index * blockBytes + into, at + 512 + into, at + 1024 + into);
    }
  }
  return disk;
}
