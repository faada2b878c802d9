import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { big64, padding, struct, text, u32, u64, u8, type Decoded } from '../../struct.js';
import { alignUp, KiB, MiB } from '../../units.js';
import { storedText } from '../shared/qemu-names.js';

export const MAGIC = 'QFI\xfb';

/** It all lies in the first sector, so any set of fields changes atomically. */
export const HEADER = struct('be', {
  magic: text(4),
  version: u32,
  backingFileOffset: u64,
  backingFileSize: u32,
  clusterBits: u32,
  size: u64,
  cryptMethod: u32,
  l1Size: u32,
  l1TableOffset: u64,
  refcountTableOffset: u64,
  refcountTableClusters: u32,
  nbSnapshots: u32,
  snapshotsOffset: u64,
  incompatibleFeatures: big64,
  compatibleFeatures: big64,
  autoclearFeatures: big64,
  refcountOrder: u32,
  headerLength: u32,
  compressionType: u8,
  padding: padding(7),
});
export type Fields = Decoded<typeof HEADER>;

export const VERSION_2_BYTES = HEADER.offsets.incompatibleFeatures;
const LEAST_VERSION_3_BYTES = HEADER.offsets.compressionType;
export const VERSION_2_REFCOUNT_ORDER = 4;
export const LARGEST_REFCOUNT_ORDER = 6;

export const INCOMPATIBLE = {
  dirty: 1n,
  corrupt: 2n,
  dataFile: 4n,
  compressionType: 8n,
  extendedL2: 16n,
} as const;
export const COMPATIBLE = { lazyRefcounts: 1n } as const;
export const AUTOCLEAR = { bitmaps: 1n, rawDataFile: 2n } as const;
/** By `compressionType`, under QEMU's names. */
export const COMPRESSIONS = ['zlib', 'zstd'] as const;

export const EXTENSION_HEADER = struct('be', { type: u32, length: u32 });
export const EXTENSION = {
  end: 0,
  backingFormat: 0xe2792aca,
  featureNames: 0x6803f857,
  bitmaps: 0x23852875,
  dataFile: 0x44415441,
  encryption: 0x0537be77,
  /** imgmount's record of an overlay's base. */
  stamp: 0x696d676d,
  /** Padding over the part of the header that is being rewritten. Its content is never read. */
  skip: 0x696d6773,
} as const;
export const CRYPT_METHOD = { none: 0, aes: 1, luks: 2 } as const;
export const ENCRYPTION_POINTER = struct('be', { offset: u64, length: u64 });
/** Where the LUKS header and its key slots lie. They have clusters of their own. */
export type LuksArea = Decoded<typeof ENCRYPTION_POINTER>;
/** QEMU's largest is 2 MiB. */
const LARGEST_LUKS_AREA = 16 * MiB;
const FEATURE_NAME = struct('be', { type: u8, bit: u8, name: text(46) });
const INCOMPATIBLE_FEATURE_TYPE = 0;

/** Of L1, refcount and bitmap table entries; also what variable-length records are padded to. */
export const POINTER_BYTES = 8;
export const SUBCLUSTERS = 32;
export const CLUSTER_BYTES = { least: 512, leastExtended: 16 * KiB, most: 2 * MiB } as const;
// QEMU's limits.
export const LARGEST_L1_BYTES = 32 * MiB;
export const LARGEST_REFCOUNT_TABLE_BYTES = 8 * MiB;
export const LONGEST_BACKING_NAME = 1023;

export interface Extension {
  readonly type: number;
  readonly data: Buffer;
}

export interface Geometry {
  readonly clusterBytes: number;
  readonly extendedL2: boolean;
  readonly l2EntryBytes: number;
  /** The guest bytes that one L2 table maps. */
  readonly tableSpan: number;
}

export interface Header extends Geometry {
  /** With the values that a shorter header implies. */
  readonly fields: Fields;
  /** The first `headerLength` bytes, with any fields that we do not know. */
  readonly fixedPart: Buffer;
  readonly extensions: readonly Extension[];
  readonly backingName: Buffer | undefined;
  /** Where the extensions and the backing name end. */
  readonly usedBytes: number;
  readonly compression: (typeof COMPRESSIONS)[number];
  readonly dirty: boolean;
  readonly markedCorrupt: boolean;
  readonly hasDataFile: boolean;
  readonly rawDataFile: boolean;
  /** Undefined unless the image is encrypted. */
  readonly luksArea: LuksArea | undefined;
}

export function geometryOf(clusterBytes: number, extendedL2: boolean): Geometry {
  const l2EntryBytes = (extendedL2 ? 2 : 1) * POINTER_BYTES;
  const tableSpan = (clusterBytes / l2EntryBytes) * clusterBytes;
  return { clusterBytes, extendedL2, l2EntryBytes, tableSpan };
}

export function l1EntriesFor({ tableSpan }: Geometry, size: number): number {
  return Math.ceil(size / tableSpan);
}

/** Of two with one type, QEMU takes the last. */
export function extensionOf(header: Pick<Header, 'extensions'>, type: number): Buffer | undefined {
  return header.extensions.findLast((extension) => extension.type === type)?.data;
}

/** The refcount and snapshot tables are not vetted here: the disk can be read without them. */
export function readHeader(file: HostFile): Header {
  const fields = readFields(file);
  const { incompatibleFeatures: features, headerLength, backingFileOffset } = fields;
  const geometry = geometryOf(2 ** fields.clusterBits, (features & INCOMPATIBLE.extendedL2) !== 0n);
  const backingName = readBackingName(file, fields, geometry.clusterBytes);
  const { extensions, end } = readExtensions(
    file,
    headerLength,
    backingFileOffset || geometry.clusterBytes,
  );
  refuseUnknownFeatures(file, fields, extensionOf({ extensions }, EXTENSION.featureNames));
  const compression = COMPRESSIONS[fields.compressionType];
  if (!compression) throw unsupported(file, `compression type ${fields.compressionType}`);
  if ((compression !== 'zlib') !== ((features & INCOMPATIBLE.compressionType) !== 0n)) {
    throw corrupt(file, 'its compression type and its feature bits disagree');
  }
  vetTables(file, fields, geometry);
  const hasDataFile = (features & INCOMPATIBLE.dataFile) !== 0n;
  const rawDataFile = hasDataFile && (fields.autoclearFeatures & AUTOCLEAR.rawDataFile) !== 0n;
  if (rawDataFile && backingName) throw corrupt(file, 'it has both a raw data file and a parent');
  return {
    ...geometry,
    fields,
    fixedPart: file.readBytes(0, headerLength, 'its header'),
    extensions,
    backingName,
    usedBytes: Math.max(end, backingName ? backingFileOffset + fields.backingFileSize : 0),
    compression,
    dirty: (features & INCOMPATIBLE.dirty) !== 0n,
    markedCorrupt: (features & INCOMPATIBLE.corrupt) !== 0n,
    hasDataFile,
    rawDataFile,
    luksArea: readLuksArea(file, fields, extensionOf({ extensions }, EXTENSION.encryption)),
  };
}

function readLuksArea(
  file: HostFile,
  { cryptMethod, clusterBits }: Fields,
  pointer: Buffer | undefined,
): LuksArea | undefined {
  if (cryptMethod === CRYPT_METHOD.none) {
    if (pointer) throw corrupt(file, 'it has a LUKS header, but says that it is not encrypted');
    return undefined;
  }
  if (pointer?.length !== ENCRYPTION_POINTER.bytes)
    throw corrupt(file, 'it is encrypted, but does not say where its LUKS header is');
  const { offset, length } = ENCRYPTION_POINTER.decode(pointer);
  if (offset === 0 || offset % 2 ** clusterBits !== 0 || length === 0 || length > LARGEST_LUKS_AREA)
    throw corrupt(file, `it has a LUKS header of ${length} bytes at byte ${offset}`);
  return { offset, length };
}

function unsupported(file: HostFile, what: string): Error {
  return fileError(
    'unsupported',
    file,
    `it uses ${what}, which imgmount cannot read. Make a plain copy with "qemu-img convert".`,
  );
}

function readFields(file: HostFile): Fields {
  const firstBytes = (length: number): Fields =>
    HEADER.decode(Buffer.concat([file.readBytes(0, length, 'its header')], HEADER.bytes));
  const common = firstBytes(VERSION_2_BYTES);
  const { magic, version, clusterBits, cryptMethod } = common;
  if (magic !== MAGIC) throw corrupt(file, 'it has no qcow2 signature');
  if (version !== 2 && version !== 3) throw unsupported(file, `qcow version ${version}`);
  if (cryptMethod !== CRYPT_METHOD.none && cryptMethod !== CRYPT_METHOD.luks) {
    const method = cryptMethod === CRYPT_METHOD.aes ? 'the old AES' : 'unknown';
    throw unsupported(file, `${method} encryption`);
  }
  const clusterBytes = 2 ** clusterBits;
  if (clusterBytes < CLUSTER_BYTES.least || clusterBytes > CLUSTER_BYTES.most) {
    throw corrupt(file, `its cluster size is 2^${clusterBits}`);
  }
  if (version === 2) {
    return { ...common, refcountOrder: VERSION_2_REFCOUNT_ORDER, headerLength: VERSION_2_BYTES };
  }
  const { headerLength, refcountOrder } = firstBytes(LEAST_VERSION_3_BYTES);
  if (headerLength < LEAST_VERSION_3_BYTES || headerLength > clusterBytes) {
    throw corrupt(file, `its header length is ${headerLength}`);
  }
  if (refcountOrder > LARGEST_REFCOUNT_ORDER) {
    throw corrupt(file, `its refcounts have 2^${refcountOrder} bits`);
  }
  return firstBytes(Math.min(headerLength, HEADER.bytes));
}

function readBackingName(file: HostFile, fields: Fields, clusterBytes: number): Buffer | undefined {
  const { backingFileOffset: offset, backingFileSize: size } = fields;
  if (offset === 0 || (size === 0 && offset <= clusterBytes)) return undefined;
  if (offset < fields.headerLength || size > LONGEST_BACKING_NAME || offset + size > clusterBytes) {
    throw corrupt(file, 'the name of its backing file does not lie inside its header');
  }
  const name = file.readBytes(offset, size, 'the name of its backing file');
  return storedText(name) === undefined ? undefined : name;
}

const MOST_EXTENSIONS = 1024;

function readExtensions(
  file: HostFile,
  start: number,
  limit: number,
): { extensions: Extension[]; end: number } {
  const extensions: Extension[] = [];
  let at = start;
  // Old writers put the backing name right after the header, with no end marker.
  for (let count = 0; at + EXTENSION_HEADER.bytes <= limit; count++) {
    const { type, length } = EXTENSION_HEADER.readFrom(file, at);
    at += EXTENSION_HEADER.bytes;
    if (type === EXTENSION.end) break;
    if (at + length > limit || count === MOST_EXTENSIONS) {
      throw corrupt(file, `its header extension 0x${type.toString(16)} does not fit in its header`);
    }
    if (type !== EXTENSION.skip) {
      extensions.push({ type, data: file.readBytes(at, length, 'its header') });
    }
    at += alignUp(length, POINTER_BYTES);
  }
  return { extensions, end: at };
}

function refuseUnknownFeatures(file: HostFile, fields: Fields, table: Buffer | undefined): void {
  const known = Object.values(INCOMPATIBLE).reduce<bigint>((all, bit) => all | bit, 0n);
  const unknown = fields.incompatibleFeatures & ~known;
  if (unknown === 0n) return;
  const names = new Map<number, string>();
  for (let at = 0; table && at + FEATURE_NAME.bytes <= table.length; at += FEATURE_NAME.bytes) {
    const { type, bit, name } = FEATURE_NAME.decode(table, at);
    if (type === INCOMPATIBLE_FEATURE_TYPE) names.set(bit, `"${name}"`);
  }
  const features = Array.from({ length: 64 }, (_, bit) => bit)
    .filter((bit) => (unknown >> BigInt(bit)) & 1n)
    .map((bit) => names.get(bit) ?? `bit ${bit}`);
  throw unsupported(file, `the incompatible feature ${features.join(', ')}`);
}

function vetTables(file: HostFile, fields: Fields, geometry: Geometry): void {
  const { size, l1Size, l1TableOffset } = fields;
  if (geometry.extendedL2 && geometry.clusterBytes < CLUSTER_BYTES.leastExtended) {
    throw corrupt(file, `its clusters of ${geometry.clusterBytes} bytes cannot have subclusters`);
  }
  if (l1Size * POINTER_BYTES > LARGEST_L1_BYTES) {
    throw corrupt(file, `its L1 table has ${l1Size} entries`);
  }
  if (!Number.isSafeInteger(size) || l1Size < l1EntriesFor(geometry, size)) {
    throw corrupt(file, `its L1 table cannot map a disk of ${size} bytes`);
  }
  if (l1Size > 0 && (l1TableOffset === 0 || l1TableOffset % geometry.clusterBytes !== 0)) {
    throw corrupt(file, `its L1 table is at byte ${l1TableOffset}`);
  }
}

/** Makes all earlier writes durable, then changes header fields, atomically and durably. */
export function switchHeader(file: HostFile, fields: Partial<Fields>): void {
  file.sync();
  HEADER.updateIn(file, 0, fields);
  file.sync();
}

/** Sets or clears the dirty and corrupt bits, which version 2 does not have. */
export function setIncompatible(file: HostFile, bits: bigint, on: boolean): void {
  const { version, incompatibleFeatures: old } = readFields(file);
  const incompatibleFeatures = on ? old | bits : old & ~bits;
  if (version > 2 && incompatibleFeatures !== old) switchHeader(file, { incompatibleFeatures });
}
