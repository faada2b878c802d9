// Members of md arrays, laid out without the code under test. arrays.test.ts has mdadm read them.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB } from '../../../src/units.js';
import { Random } from '../../support/random.js';

export const [SPARE, FAULTY, JOURNAL] = [0xffff, 0xfffe, 0xfffd];
export const CHUNK = 4 * KiB;
export const REGION = 16 * KiB;
const ALL_SYNCED = 2n ** 64n - 1n;
/** What a member has beside its data. */
export const OVERHEAD = 64 * KiB;

function poke(block, ...fields) {
  for (const [at, width, value] of fields)
    if (width === 8) block.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)), at);
    else block.writeUIntLE(width === 4 ? value >>> 0 : value, at, width);
}

/** The offsets of the superblock, the bitmap, the list of bad blocks and the data. */
export function placesIn({ length }, version = '1.2') {
  const end = length - OVERHEAD;
  if (version === '0.90') return { at: end, bitmap: end + 4 * KiB, data: 0 };
  if (version === '1.0') return { at: length - 8 * KiB, bitmap: end, bad: end + 8 * KiB, data: 0 };
  return { at: version === '1.1' ? 0 : 4 * KiB, bitmap: 8 * KiB, bad: 32 * KiB, data: OVERHEAD };
}

export function seal(image, version = '1.2') {
  const { at } = placesIn(image, version);
  const block = image.subarray(at, at + 4 * KiB);
  const [field, length] =
    version === '0.90' ? [152, 4096] : [216, Math.min(256 + 2 * block.readUInt32LE(220), 4096)];
  const words = Buffer.concat([block.fill(0, field, field + 4).subarray(0, length)], 4096);
  let sum = 0;
  for (let word = 0; word < 4096; word += 4) sum += words.readUInt32LE(word);
  poke(block, [field, 4, (sum % 2 ** 32) + Math.floor(sum / 2 ** 32)]);
}

function writeVersion0(block, state) {
  const { uuid, level, roles, number, events, synced } = state;
  poke(block, [8, 4, state.features & 4 ? 91 : 90], [24, 4, state.created], [28, 4, level]);
  poke(block, [32, 4, state.usedBytes / KiB], [36, 4, roles.length], [40, 4, state.slots]);
  poke(block, [44, 4, state.minor ?? 0], [256, 4, state.layout], [260, 4, state.chunk]);
  poke(block, [132, 4, (synced === undefined ? 1 : 0) | (state.bitmap ? 256 : 0)]);
  poke(block, [156, 8, events], [164, 8, events], [172, 4, (synced ?? -512) / 512]);
  [20, 52, 56, 60].forEach((at, word) => uuid.copy(block, at, 4 * word, 4 * word + 4));
  const describe = (at, device) => {
    const role = roles[device];
    poke(block, [at, 4, device], [at + 12, 4, role < JOURNAL ? role : device]);
    poke(block, [at + 16, 4, { [SPARE]: 0, [FAULTY]: 1 }[role] ?? 6]);
  };
  for (const device of roles.keys()) describe(512 + 128 * device, device);
  describe(3968, number);
}

function writeVersion1(block, state, { at, bitmap, bad, data }) {
  const { roles, synced } = state;
  const features = state.features | (state.bitmap ? 1 : 0) | (state.bad ? 8 : 0);
  state.uuid.copy(block, 16);
  block.write(state.name, 32, 32);
  poke(block, [4, 4, 1], [8, 4, features], [64, 8, state.created], [72, 4, state.level]);
  poke(block, [76, 4, state.layout], [80, 8, state.usedBytes / 512], [88, 4, state.chunk / 512]);
  poke(block, [92, 4, state.slots], [96, 4, (bitmap - at) / 512], [128, 8, data / 512]);
  poke(block, [136, 8, state.dataBytes / 512], [144, 8, at / 512], [160, 4, state.number]);
  poke(block, [184, 1, state.writeMostly ? 1 : 0], [186, 2, 8], [188, 4, (bad - at) / 512]);
  poke(block, [200, 8, state.events], [208, 8, synced === undefined ? ALL_SYNCED : synced / 512]);
  poke(block, [220, 4, roles.length], [224, 4, state.sectorBytes ?? 0]);
  poke(block, ...roles.map((role, device) => [256 + 2 * device, 2, role]));
}

function memberOf(data, state) {
  const { version, bitmap, bad } = state;
  const image = Buffer.alloc(data.length + OVERHEAD);
  const places = placesIn(image, version);
  data.copy(image, places.data);
  const block = image.subarray(places.at);
  poke(block, [0, 4, 0xa92b4efc]);
  const full = { dataBytes: data.length, ...state };
  (version === '0.90' ? writeVersion0 : writeVersion1)(block, full, places);
  seal(image, version);
  if (bitmap) {
    const header = image.subarray(places.bitmap);
    header.write('bitm');
    state.uuid.copy(header, 8);
    poke(header, [4, 4, bitmap.version ?? 4], [24, 8, bitmap.events ?? state.events]);
    poke(header, [40, 8, state.usedBytes / 512], [52, 4, REGION], [56, 4, 5]);
    for (const region of bitmap.set ?? []) header[256 + (region >> 3)] |= 1 << (region % 8);
  }
  if (bad) {
    const list = image.subarray(places.bad, places.bad + 4 * KiB).fill(0xff);
    for (const [index, [sector, count]] of bad.entries()) {
      poke(list, [8 * index, 8, (places.data / 512 + sector) * 1024 + count]);
      image.fill('bad', places.data + sector * 512, places.data + (sector + count) * 512);
    }
  }
  return image;
}

/** What each of `slots` members holds of `content`. RAID 5 has its parity last, and 10 is `n2`. */
function sharesOf(content, level, slots) {
  if (level === 1) return Array(slots).fill(content);
  const width = { '-1': slots, 0: slots, 5: slots - 1, 10: slots / 2 }[level];
  const length = content.length / width;
  const shares = Array.from({ length: slots }, () => Buffer.alloc(length));
  for (let at = 0; at < content.length; at += CHUNK) {
    const chunk = content.subarray(at, at + CHUNK);
    const [column, offset] =
      level === -1
        ? [Math.floor(at / length), at % length]
        : [(at / CHUNK) % width, Math.floor(at / CHUNK / width) * CHUNK];
    for (const slot of level === 10 ? [2 * column, 2 * column + 1] : [column])
      chunk.copy(shares[slot], offset);
    if (level === 5)
      for (let byte = 0; byte < CHUNK; byte++) shares[width][offset + byte] ^= chunk[byte];
  }
  return shares;
}

export const CONTENT = new Random('md content').bytes(384 * KiB);

/** The images of an array's members. `each` has what is unusual about them, `data` included. */
export function membersOf({ content = CONTENT, level = 1, slots = 2, each = [], ...options } = {}) {
  const shares = sharesOf(content, level, slots);
  const { name = 'guest:boot' } = options;
  const common = {
    ...{ version: '1.2', name, level, slots, events: 10, created: 1e9, features: 0, chunk: CHUNK },
    ...{ uuid: new Random(name).bytes(16), layout: { 5: 5, 10: 0x102 }[level] ?? 0 },
    ...{ usedBytes: shares[0].length, roles: [...shares.keys()], ...options },
  };
  return Array.from({ length: Math.max(slots, each.length) }, (_, number) =>
    memberOf(each[number]?.data ?? shares[number % slots], { ...common, number, ...each[number] }),
  );
}

export function saved(folder, images, stem = 'member') {
  return images.map((image, index) => {
    const path = join(folder, `${stem}${index}.img`);
    fs.writeFileSync(path, image);
    return path;
  });
}
