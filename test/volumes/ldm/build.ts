// Dynamic disks in memory. `ldmtool.test.ts` and `kernel-cases.ts` have ldmtool judge them.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { guidBytes, uuidBytes } from '../../../src/guid.js';
import { KiB, MiB } from '../../../src/units.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { Random } from '../../support/random.js';
import { MemoryDisk } from '../shared/memory-disk.js';

export const CHUNK = 16 * KiB;
export const GROUP_NAME = 'HOST-Dg0';
export const GROUP_ID = '11111111-2222-4333-8444-555555555555';
const GPT_TYPES = {
  metadata: '5808c8aa-7e8f-42e0-85d2-e1e90434cfb3',
  dynamic: 'af9b60a0-1431-4f62-bc68-3311714a69ad',
  basic: 'ebd0a0a2-b9e5-4433-87c0-68b6b72699c7',
};
const MBR_TYPES = { dynamic: 0x42, basic: 0x07 };
const LAYOUTS = { striped: 1, spanned: 2, mirrored: 2, raid5: 3 };

export const diskId = (index) => `abcdef01-2345-4678-9abc-${String(index + 1).padStart(12, '0')}`;

const be = (width, value) => Buffer.from(value.toString(16).padStart(width * 2, '0'), 'hex');
const le = (width, value) => be(width, value).reverse();
const padded = (width, text) => Buffer.concat([Buffer.from(text)], width);
const zeros = (width) => Buffer.alloc(width);
const counted = (bytes) => Buffer.concat([be(1, bytes.length), bytes]);
const text = (value) => counted(Buffer.from(value, 'latin1'));
const number = (value) => counted(be(Math.ceil(value.toString(16).length / 2), value));
const put = (image, offset, ...parts) => Buffer.concat(parts.flat()).copy(image, offset);

/** Gives a private header or a table of contents its checksum. */
export function seal(sector) {
  const sum = sector.fill(0, 8, 12).reduce((total, byte) => total + byte, 0);
  sector.writeUInt32BE(sum, 8);
  return sector;
}

/** For each kind of record: its flags, its type, and its fields after the name. */
const ENCODERS = {
  group: ({ guid }) => [0, 0x35, text(guid), zeros(12)],
  disk: ({ guid, isBinary, device = '', flags = 0 }) => [
    ...[0, isBinary ? 0x44 : 0x34, isBinary ? [uuidBytes(guid), zeros(16)] : text(guid)],
    ...[text(device), be(4, flags), zeros(8)],
  ],
  volume: ({ id, isRaid, state = 'ACTIVE', flags = 0x11, components, size }) => [
    ...[0x02, 0x51, text(isRaid ? 'raid5' : 'gen'), text(''), padded(14, state)],
    ...[be(1, isRaid ? 4 : 3), number(id % 256), be(4, flags), number(components), zeros(16)],
    ...[number(size / 512), zeros(4), be(1, 7), be(16, id), text('E:')],
  ],
  component: ({ state = 'ACTIVE', layout, flags = 0, extents, volume, chunk, columns }) => [
    ...[chunk ? 0x10 : 0, 0x32, text(state), be(1, layout), be(4, flags), number(extents)],
    ...[zeros(16), number(volume), zeros(1), chunk ? [number(chunk / 512), number(columns)] : []],
  ],
  extent: ({ flags = 0, offset, columnOffset, size, component, disk, column }) => [
    ...[column ? 0x08 : 0, 0x33, be(4, flags), zeros(8), be(8, offset / 512)],
    ...[be(8, columnOffset / 512), number(size / 512), number(component), number(disk)],
    column ? number(column) : [],
  ],
};

function slotsOf(record, key) {
  const [flags, type, ...fields] = ENCODERS[record.kind](record);
  const body = Buffer.concat([number(record.id), text(record.name), ...fields.flat()]);
  const head = [be(2, record.status ?? 0), be(1, flags), be(1, record.type ?? type)];
  const stored = Buffer.concat([...head, be(4, body.length), body]);
  const count = Math.ceil(stored.length / 112);
  return Array.from({ length: count }, (_, index) => [
    ...[be(4, key + 1), be(2, index), be(2, count)],
    stored.subarray(index * 112, (index + 1) * 112),
  ]);
}

/** What each column holds of a volume. RAID 5 is left-symmetric. */
function columnsOf(kind, content, count) {
  if (kind === 'spanned' || kind === 'mirrored') return [content];
  const columns = Array.from({ length: count }, () => []);
  const width = kind === 'raid5' ? count - 1 : count;
  for (let row = 0; row * width * CHUNK < content.length; row++) {
    const parity = Buffer.alloc(CHUNK);
    const first = kind === 'raid5' ? count - (row % count) : 0;
    for (let index = 0; index < width; index++) {
      const chunk = content.subarray((row * width + index) * CHUNK).subarray(0, CHUNK);
      columns[(first + index) % count].push(chunk);
      for (let at = 0; kind === 'raid5' && at < CHUNK; at++) parity[at] ^= chunk[at];
    }
    if (kind === 'raid5') columns[first - 1].push(parity);
  }
  return columns.map((chunks) => Buffer.concat(chunks));
}

class DynamicDisk {
  /** How much of the public region is taken. */
  used = 0;

  constructor(index, groupId, { table = 'mbr', sectorBytes = 512, space = MiB }) {
    Object.assign(this, { table, sectorBytes, space, groupId, id: diskId(index) });
    const start = table === 'mbr' ? 63 * sectorBytes : 64 * KiB;
    this.publicOffset = table === 'mbr' ? start : start + MiB;
    this.privateOffset = table === 'mbr' ? start + space : start;
    this.image = Buffer.alloc(start + space + MiB + (table === 'mbr' ? 0 : 64 * KiB));
    this.configOffset = this.privateOffset + (sectorBytes === 512 ? 17 : 3) * sectorBytes;
    this.logOffset = this.configOffset + 736 * KiB;
    const end = this.privateOffset + MiB;
    this.headerOffsets = [6 * sectorBytes, end - sectorBytes, end - 96 * KiB].slice(
      table === 'mbr' ? 0 : 1,
    );
    this.tocOffsets = [this.privateOffset + 2 * sectorBytes, end - 3 * sectorBytes];
    this.partition([['dynamic', 0, space]]);
    this.writeHeaders();
  }

  sector = (offset) => this.image.subarray(offset, offset + 512);

  /** Each entry is a type, an offset in the public region, and a size. */
  partition(entries) {
    const { image, sectorBytes, publicOffset } = this;
    const ranges = entries.map(([type, offset, size]) => [type, publicOffset + offset, size]);
    const mbrEntry = (type, offset, size) => [
      ...[zeros(4), le(4, type), le(4, offset / sectorBytes), le(4, size / sectorBytes)],
    ];
    put(image.fill(0, 446, 510), 510, be(2, 0x55aa));
    if (this.table === 'mbr')
      return put(
        image,
        446,
        ...ranges.map(([type, ...rest]) => mbrEntry(MBR_TYPES[type], ...rest)),
      );
    put(image, 446, mbrEntry(0xee, sectorBytes, image.length - sectorBytes));
    const list = [['metadata', this.privateOffset, MiB], ...ranges].map(
      ([type, offset, size], at) =>
        Buffer.concat(
          [
            ...[guidBytes(GPT_TYPES[type]), be(16, at + 1)],
            ...[le(8, offset / sectorBytes), le(8, (offset + size) / sectorBytes - 1)],
          ],
          128,
        ),
    );
    const array = Buffer.concat(list, 16 * KiB);
    const [last, length] = [image.length / sectorBytes - 1, array.length / sectorBytes];
    for (const [own, other, arrayAt] of [
      [1, last, 2],
      [last, 1, last - length],
    ]) {
      const header = Buffer.concat([
        ...[padded(8, 'EFI PART'), le(4, 0x10000), le(4, 92), zeros(8), le(8, own), le(8, other)],
        ...[le(8, 2 + length), le(8, last - length - 1), guidBytes(this.id), le(8, arrayAt)],
        ...[le(4, 128), le(4, 128), le(4, crc32(array))],
      ]);
      put(header, 16, le(4, crc32(header)));
      put(image, own * sectorBytes, header);
      put(image, arrayAt * sectorBytes, array);
    }
  }

  writeHeaders({ publicOffset = this.publicOffset, space = this.space, minor = 12 } = {}) {
    const sectors = (bytes) => be(8, bytes / this.sectorBytes);
    const inside = (offset) => sectors(offset - this.privateOffset);
    const sealed = (...parts) => seal(Buffer.concat(parts.flat(), 512));
    const header = sealed(
      [padded(12, 'PRIVHEAD'), be(2, 2), be(2, minor), zeros(8), be(8, 1)],
      this.headerOffsets.slice(-2).map(inside),
      [padded(64, this.id), zeros(64), padded(64, this.groupId), padded(31, GROUP_NAME)],
      [be(4, this.sectorBytes), zeros(8), sectors(publicOffset), sectors(space)],
      [sectors(this.privateOffset), sectors(MiB), ...this.tocOffsets.map(inside)],
    );
    const toc = sealed(
      [padded(12, 'TOCBLOCK'), be(8, 1), zeros(16)],
      [padded(10, 'config'), inside(this.configOffset), sectors(736 * KiB), zeros(8)],
      [padded(10, 'log'), inside(this.logOffset), sectors(112 * KiB), zeros(8)],
    );
    for (const offset of this.headerOffsets) put(this.image, offset, header);
    for (const offset of this.tocOffsets) put(this.image, offset, toc);
  }

  /** Each entry of `log` is a status and the id of a record. */
  writeDatabase(records, { sequence = 10, status = 1, log = [] } = {}) {
    const { image, configOffset } = this;
    // The fragments of a long record lie apart, and in the wrong order.
    const slots = records.flatMap(slotsOf).sort((a, b) => b[1].compare(a[1]));
    const counts = (without) => [
      ...['volume', 'component', 'extent', 'disk'].map((kind) =>
        be(4, records.filter((one) => one.kind === kind && one.status !== without).length),
      ),
      zeros(12),
    ];
    put(
      image.fill(0, configOffset, this.logOffset + KiB),
      configOffset,
      [padded(4, 'VMDB'), be(4, 5888), be(4, 128), be(4, 512), be(2, status), be(2, 4), be(2, 10)],
      [padded(31, GROUP_NAME), padded(64, this.groupId)],
      [be(8, sequence), be(8, status === 1 ? sequence : sequence + 1)],
      [...counts(2), ...counts(1)],
    );
    for (let index = 0; index < slots.length + 4; index++) {
      const head = [padded(4, 'VBLK'), be(4, index + 4)];
      put(image, configOffset + (index + 4) * 128, head, slots[index] ?? []);
    }
    const entries = log.map(([state, id]) => [be(1, state), be(8, id), zeros(15)]);
    put(image, this.logOffset, padded(16, 'KLOG'), be(4, 1), zeros(4), ...entries);
  }
}

/**
 * `volumes` has, by name, a `kind`, the disks that it lies `on`, and maybe its `content`. The records
 * are named as Windows does it: `Disk1`, `Volume1-01` for a component, `Disk1-01` for an extent.
 */
export class Group {
  records = [];
  contents = {};

  constructor(disks, volumes, id = GROUP_ID) {
    this.disks = disks.map(
      (disk, index) =>
        new DynamicDisk(index, id, typeof disk === 'string' ? { table: disk } : disk),
    );
    this.add('group', GROUP_NAME, { guid: id });
    for (const [index, disk] of this.disks.entries()) {
      const long = { device: 'SCSI\\DISK&VEN_'.padEnd(90, 'X') };
      const variant = [long, {}, { isBinary: true }][index % 3];
      this.add('disk', `Disk${index + 1}`, { guid: disk.id, ...variant });
    }
    for (const [name, volume] of Object.entries(volumes)) this.addVolume(name, volume);
    this.commit();
  }

  add(kind, name, fields) {
    const id = this.records.length + 1;
    this.records.push({ kind, name, id, ...fields });
    return id;
  }

  record = (name) => this.records.find((record) => record.name === name);

  /** Changes records, by their names, and writes the database to some or all of the disks. */
  commit(changes = {}, { to = [...this.disks.keys()], ...options } = {}) {
    for (const [name, fields] of Object.entries(changes)) Object.assign(this.record(name), fields);
    for (const index of to) this.disks[index].writeDatabase(this.records, options);
    return this;
  }

  /** With `split`, each column has that many extents. */
  addVolume(name, { kind, on, split = 1, content = new Random(name).bytes(24 * CHUNK) }) {
    this.contents[name] = content;
    const halves = kind === 'mirrored' ? on.map((index) => [index]) : [on];
    const size = content.length;
    const volume = this.add('volume', name, { size, components: halves.length });
    this.record(name).isRaid = kind === 'raid5';
    for (const [half, disks] of halves.entries()) {
      const columns = columnsOf(kind, content, disks.length);
      const component = this.add('component', `${name}-0${half + 1}`, {
        ...{ volume, layout: LAYOUTS[kind], extents: disks.length * split },
        ...(LAYOUTS[kind] !== 2 && { chunk: CHUNK, columns: disks.length }),
      });
      const extents = columns.flatMap((bytes, column) => {
        const places = columns.length === 1 ? disks : Array(split).fill(disks[column]);
        const share = bytes.length / places.length;
        return places.map((index, at) => [
          ...[index, bytes.subarray(at * share, (at + 1) * share)],
          { component, column, columnOffset: at * share },
        ]);
      });
      // So that neither the order of the records nor that on a disk is the order of the bytes.
      for (const extent of extents.toReversed()) this.addExtent(...extent);
    }
  }

  addExtent(index, bytes, fields) {
    const disk = this.disks[index];
    const { id, name } = this.record(`Disk${index + 1}`);
    const count = this.records.filter((record) => record.disk === id).length;
    const place = { disk: id, offset: disk.used, size: bytes.length };
    this.add('extent', `${name}-0${count + 1}`, { ...fields, ...place });
    put(disk.image, disk.publicOffset + disk.used, bytes);
    disk.used += bytes.length;
  }

  /** Overwrites an extent, so that reading it shows. */
  spoil(name) {
    const { disk, offset, size } = this.record(name);
    const { image, publicOffset } = this.disks[disk - this.record('Disk1').id];
    image.fill('stale', publicOffset + offset, publicOffset + offset + size);
    return this;
  }

  open(...indexes) {
    const given = indexes.length > 0 ? indexes.map((index) => this.disks[index]) : this.disks;
    return treeOf(given.map(({ image }) => new MemoryDisk(image)));
  }

  save(folder) {
    return this.disks.map(({ image }, index) => {
      fs.writeFileSync(join(folder, `${index + 1}.img`), image);
      return join(folder, `${index + 1}.img`);
    });
  }
}

export function treeOf(disks) {
  const { volumes, warnings } = findVolumes(disks);
  const named = (name) => volumes.find((volume) => [name, `ldm-${name}`].includes(volume.name));
  return { volumes, warnings, named };
}

/** One volume of each kind, on disks of both kinds. */
export const everyKind = () =>
  new Group(
    ['mbr', 'gpt', 'mbr', 'gpt'].map((table) => ({ table, space: 2 * MiB })),
    {
      Simple: { kind: 'spanned', on: [1] },
      Spanned: { kind: 'spanned', on: [2, 1, 0, 2] },
      Striped: { kind: 'striped', on: [1, 3, 0] },
      Mirrored: { kind: 'mirrored', on: [0, 3] },
      Raid: { kind: 'raid5', on: [3, 0, 2, 1] },
    },
  );
