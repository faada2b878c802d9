// Writes LVM's structures byte by byte, for states that its tools will not make on request. It
// shares no code with the reader, and `tools.test.ts` has LVM itself read what it writes.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB } from '../../../src/units.js';

export const EXTENT = 16 * KiB;
export const FIRST_EXTENT = 64 * KiB;
export const EXTENTS = 32;
export const AREAS = [
  { offset: 4 * KiB, size: 60 * KiB },
  { offset: FIRST_EXTENT + EXTENTS * EXTENT, size: 64 * KiB },
];
export const PV_BYTES = AREAS[1].offset + AREAS[1].size;
export const BLOCK = 4 * KiB;
export const NEVER = 2n ** 64n - 1n;

function crc(polynomial, seed, bytes) {
  let value = seed;
  for (const byte of bytes) {
    value ^= byte;
    for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? polynomial : 0);
  }
  return value >>> 0;
}
const lvmCrc = (bytes) => crc(0xedb88320, 0xf597a6cf, bytes);

/** Puts `[offset, width, value]` into a buffer, or `[offset, text]`. */
export function poke(buffer, ...fields) {
  for (const [at, width, value] of fields) {
    if (typeof width === 'string') buffer.write(width, at, 'latin1');
    else if (width === 8) buffer.writeBigUInt64LE(BigInt(value), at);
    else buffer.writeUInt32LE(value, at);
  }
  return buffer;
}

export const sealLabel = (sector) => poke(sector, [16, 4, lvmCrc(sector.subarray(20, 512))]);
export const sealArea = (sector) => poke(sector, [0, 4, lvmCrc(sector.subarray(4, 512))]);
export const SALTS = { thin: 160774, cache: 9031977, node: 121107, array: 595846735 };
export const sealBlock = (block, salt) =>
  poke(block, [0, 4, (crc(0x82f63b78, -1, block.subarray(4, BLOCK)) ^ salt) >>> 0]);

export const idOf = (word) => word.replace(/\W/g, '').padEnd(32, 'x');
const dashed = (id) => id.replace(/(.{6})(.{4})(.{4})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-$5-$6-');

export function render(fields) {
  const scalar = (value) => JSON.stringify(value).replaceAll(',', ', ');
  return Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) =>
      typeof value === 'object' && !Array.isArray(value)
        ? `${key} {\n${render(value)}}\n`
        : `${key} = ${scalar(value)}\n`,
    )
    .join('');
}

export const segment = (type, extents, fields) => ({ extent_count: extents, type, ...fields });
export const linear = (extents, on, extent) =>
  segment('striped', extents, { stripe_count: 1, stripes: [on, extent] });

export function volume(segments, status = ['READ', 'WRITE', 'VISIBLE'], flags = []) {
  const entry = { id: 'ID', status, flags, segment_count: [segments].flat().length };
  let start = 0;
  for (const [index, fields] of [segments].flat().entries()) {
    entry[`segment${index + 1}`] = { start_extent: start, ...fields };
    start += fields.extent_count;
  }
  return entry;
}
export const hidden = (segments, ...more) => volume(segments, ['READ', 'WRITE', ...more]);

/** `physical` has, for each of pv0, pv1 and so on, the fields that differ from the usual. */
export function groupText(volumes, { name = 'vg', id = name, physical = [{}], ...fields } = {}) {
  const physicalVolumes = physical.map((own, index) => [
    `pv${index}`,
    {
      id: dashed(idOf(`${id}pv${index}`)),
      device: `/dev/vd${'abcdefgh'[index]}`,
      status: ['ALLOCATABLE'],
      flags: [],
      dev_size: PV_BYTES / 512,
      pe_start: FIRST_EXTENT / 512,
      pe_count: EXTENTS,
      ...own,
    },
  ]);
  const logicalVolumes = Object.entries(volumes).map(([key, entry], index) => [
    key,
    { ...entry, id: dashed(idOf(`lv${index}`)) },
  ]);
  return render({
    [name]: {
      id: dashed(idOf(id)),
      seqno: 1,
      format: 'lvm2',
      status: ['RESIZEABLE', 'READ', 'WRITE'],
      flags: [],
      extent_size: EXTENT / 512,
      max_lv: 0,
      max_pv: 0,
      ...fields,
      physical_volumes: Object.fromEntries(physicalVolumes),
      logical_volumes: Object.fromEntries(logicalVolumes),
    },
    contents: 'Text Format Volume Group',
    version: 1,
  });
}

/** Writes one metadata area, with the text from `at` on in its ring. */
export function writeArea(image, { offset, size }, text, { at = 512, flags = 0 } = {}) {
  const area = image.subarray(offset, offset + size).fill(0);
  poke(area, [4, ' LVM2 x[5A%r0N*>'], [20, 4, 1], [24, 8, offset], [32, 8, size]);
  if (text !== undefined) {
    const bytes = Buffer.concat([Buffer.from(text), Buffer.alloc(1)]);
    bytes.copy(area, 512, bytes.copy(area, at));
    poke(area, [40, 8, at], [48, 8, bytes.length], [56, 4, lvmCrc(bytes)], [60, 4, flags]);
  }
  sealArea(area);
}

export function writeLabel(image, id, areas, sector = 1) {
  const label = image.fill(0, 0, 2048).subarray(sector * 512);
  poke(label, [0, 'LABELONE'], [8, 8, sector], [20, 4, 32], [24, 'LVM2 001'], [32, idOf(id)]);
  poke(label, [64, 8, image.length], [72, 8, FIRST_EXTENT]);
  for (const [index, { offset, size }] of areas.entries())
    poke(label, [104 + 16 * index, 8, offset], [112 + 16 * index, 8, size]);
  poke(label, [120 + 16 * areas.length, 4, 2], [124 + 16 * areas.length, 4, 1]);
  sealLabel(label);
}

/** The images of a group. Each extent is filled with its own address, such as `vg pv0 7;`. */
export function groupImages(volumes, options = {}) {
  const { copies = 1, ...group } = options;
  const { name = 'vg', id = name, physical = [{}] } = group;
  const text = groupText(volumes, group);
  return physical.map((_, index) => {
    const image = Buffer.alloc(PV_BYTES);
    for (let extent = 0; extent < EXTENTS; extent++)
      extents(image, extent).fill(`${id} pv${index} ${extent};`);
    writeLabel(image, `${id}pv${index}`, AREAS.slice(0, copies));
    for (const area of AREAS.slice(0, copies)) writeArea(image, area, text);
    return image;
  });
}

/** A view, which a test may change. */
export const extents = (image, first, count = 1) =>
  image.subarray(FIRST_EXTENT + first * EXTENT, FIRST_EXTENT + (first + count) * EXTENT);
export const blockOf = (bytes, number) => bytes.subarray(number * BLOCK, (number + 1) * BLOCK);

export function save(folder, images) {
  return images.map((image, index) => {
    const path = join(folder, `pv${index}.img`);
    fs.writeFileSync(path, image);
    return path;
  });
}

export function writeNode(store, number, isLeaf, pairs) {
  const block = blockOf(store, number).fill(0);
  poke(block, [4, 4, isLeaf ? 2 : 1], [8, 8, number], [16, 4, pairs.length]);
  poke(block, [20, 4, 252], [24, 4, 8]);
  for (const [index, [key, value]] of pairs.entries())
    poke(block, [32 + 8 * index, 8, key], [32 + 8 * (252 + index), 8, value]);
  sealBlock(block, SALTS.node);
}
