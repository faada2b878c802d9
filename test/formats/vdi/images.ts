// VDI files made and read byte by byte, with nothing from src/, as a second opinion.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { memoryFolder, patchFile, peek, readSparse, writeSparse } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuCheck, qemuImg } from '../../support/qemu.js';

export const FREE = 0xffffffff;
export const ZERO = 0xfffffffe;

const FIELDS = {
  signature: 64,
  version: 68,
  headerBytes: 72,
  type: 76,
  flags: 80,
  mapOffset: 340,
  dataOffset: 344,
  sectorBytes: 360,
  sizeLow: 368,
  sizeHigh: 372,
  blockBytes: 376,
  extraBytes: 380,
  blocks: 384,
  allocated: 388,
  cylinders: 456,
  heads: 460,
  trackSectors: 464,
  logicalSectorBytes: 468,
};
const UUIDS = { uuid: 392, modified: 408, parentUuid: 424, parentModified: 440 };
const NULL_UUID = Buffer.alloc(16);

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);

export function headerOf(path) {
  const sector = peek(path, 0, 512);
  const header = Object.fromEntries([
    ...Object.entries(FIELDS).map(([name, at]) => [name, sector.readUInt32LE(at)]),
    ...Object.entries(UUIDS).map(([name, at]) => [name, sector.subarray(at, at + 16)]),
  ]);
  const map = peek(path, header.mapOffset, header.blocks * 4);
  return {
    ...header,
    size: header.sizeHigh * 2 ** 32 + header.sizeLow,
    map: Array.from({ length: header.blocks }, (_, index) => map.readUInt32LE(index * 4)),
  };
}

export function setFields(path, fields) {
  for (const [name, value] of Object.entries(fields)) {
    patchFile(path, FIELDS[name] ?? UUIDS[name], name in UUIDS ? value : words(value));
  }
}

export const setEntry = (path, index, entry) =>
  patchFile(path, headerOf(path).mapOffset + index * 4, words(entry));

/**
 * `blocks` lists `[index, byte]` in the order of their slots. The byte 0 makes a zero entry, and
 * the index -1 a slot that nothing points to. `parent` is an earlier result.
 */
export function makeVdi(path, options) {
  const { size, blockBytes = 4096, extraBytes = 0, blocks = [], parent, mapOffset = 512 } = options;
  const map = new Array(Math.ceil(size / blockBytes)).fill(FREE);
  const { dataOffset = mapOffset + Math.ceil(map.length / 128) * 512 } = options;
  const model = parent?.model.resized(size) ?? new Model(size);
  const slots = [];
  for (const [index, byte] of blocks) {
    const slot = Buffer.alloc(extraBytes + blockBytes, byte).fill(0xee, 0, extraBytes);
    if (byte) slots.push(slot);
    if (index < 0) continue;
    map[index] = byte ? slots.length - 1 : ZERO;
    model.fill(index * blockBytes, Math.min(blockBytes, size - index * blockBytes), byte);
  }
  const data = Buffer.concat(slots);
  fs.mkdirSync(dirname(path), { recursive: true });
  writeSparse(path, {
    size: dataOffset + data.length,
    pieces: [
      { offset: mapOffset, bytes: words(...map) },
      { offset: dataOffset, bytes: data },
    ],
  });
  const above = parent && headerOf(parent.path);
  setFields(path, {
    signature: 0xbeda107f,
    version: 0x10001,
    headerBytes: 384,
    type: options.type ?? (parent ? 4 : 1),
    mapOffset,
    dataOffset,
    sectorBytes: 512,
    sizeLow: size % 2 ** 32,
    sizeHigh: Math.floor(size / 2 ** 32),
    blockBytes,
    extraBytes,
    blocks: map.length,
    allocated: slots.length,
    uuid: randomBytes(16),
    modified: randomBytes(16),
    ...(above && { parentUuid: above.uuid, parentModified: above.modified }),
  });
  return { path, model };
}

/** The same disk under the header of version 0.2. */
export function makeVersion0(path, options) {
  const { model } = makeVdi(path, options);
  const { mapOffset, dataOffset, blocks } = headerOf(path);
  const file = fs.readFileSync(path);
  const cuts = [
    [76, 340],
    [348, 364],
    [368, 380],
    [384, 440],
    [mapOffset, mapOffset + blocks * 4],
    [dataOffset],
  ];
  const rest = cuts.map((cut) => file.subarray(...cut));
  fs.writeFileSync(path, Buffer.concat([file.subarray(0, 68), words(2), ...rest]));
  return { path, model };
}

/** The rules by which VirtualBox opens an image with discard on, less its least block size. */
export function expectValid(path, { leaks = false } = {}) {
  const header = headerOf(path);
  const used = header.map.filter((entry) => entry < ZERO);
  const end = header.dataOffset + header.allocated * (header.extraBytes + header.blockBytes);
  expect(header.dataOffset).toBeGreaterThanOrEqual(header.mapOffset + header.blocks * 4);
  expect(header.blocks * header.blockBytes).toBeGreaterThanOrEqual(header.size);
  expect(header.allocated).toBeLessThanOrEqual(header.blocks);
  expect(Math.max(-1, ...used)).toBeLessThan(header.allocated);
  expect(new Set(used).size).toBe(used.length);
  expect(header.uuid.equals(NULL_UUID) || header.modified.equals(NULL_UUID)).toBe(false);
  if (header.headerBytes >= 400) expect(header.logicalSectorBytes).toBe(512);
  expect(fs.statSync(path).size).toBeGreaterThanOrEqual(end);
  if (!leaks) expect([used.length, end]).toEqual([header.allocated, fs.statSync(path).size]);
}

/** A layer's own blocks, by guest offset. QEMU reads them where it can: it takes no parent. */
function ownBlocks(path, header) {
  const { map, dataOffset, blockBytes, extraBytes } = header;
  if (blockBytes !== 2 ** 20 || extraBytes > 0) {
    const slotOf = (index) => dataOffset + map[index] * (extraBytes + blockBytes);
    return (index) => peek(path, slotOf(index) + extraBytes, blockBytes);
  }
  const copy = join(memoryFolder(), 'alone.vdi');
  writeSparse(copy, readSparse(path));
  setFields(copy, { type: 1, parentUuid: NULL_UUID, parentModified: NULL_UUID });
  qemuCheck('vdi', copy);
  qemuImg('convert', '-f', 'vdi', '-O', 'raw', copy, `${copy}.raw`);
  return (index) => peek(`${copy}.raw`, index * blockBytes, blockBytes);
}

/** Requires a chain, given base first, to be valid and to hold `bytes`. */
export function expectChain(paths, bytes) {
  let disk = Buffer.alloc(0);
  let below;
  for (const path of paths) {
    expectValid(path);
    const header = headerOf(path);
    if (below) expect(header).toMatchObject(below);
    below = { parentUuid: header.uuid, parentModified: header.modified };
    disk = Buffer.concat([disk], header.size);
    const blockAt = ownBlocks(path, header);
    for (const [index, entry] of header.map.entries()) {
      const offset = index * header.blockBytes;
      if (entry === FREE || offset >= disk.length) continue;
      (entry === ZERO ? Buffer.alloc(header.blockBytes) : blockAt(index)).copy(disk, offset);
    }
  }
  expect(disk.equals(bytes)).toBe(true);
}
