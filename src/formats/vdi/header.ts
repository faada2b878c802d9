import { randomUUID } from 'node:crypto';
import { TableCache } from '../../disk/table-cache.js';
import { corrupt, fileError } from '../../errors.js';
import { guidBytes, guidText } from '../../guid.js';
import type { HostFile } from '../../host/host-file.js';
import { bytes, padding, struct, text, u16, u32, u64, type Decoded } from '../../struct.js';
import { isPowerOfTwo, MiB, SECTOR } from '../../units.js';
import { BlockMap, ENTRY_BYTES, MOST_ENTRIES, type BlockGeometry } from '../shared/block-map.js';

export const SIGNATURE = 0xbeda107f;

export const PRE_HEADER = struct('le', {
  fileInfo: text(64),
  signature: u32,
  minorVersion: u16,
  majorVersion: u16,
});

/** Version 0.2. The map follows it, and the blocks follow the map, with no alignment. */
const HEADER_0 = struct('le', {
  type: u32,
  flags: u32,
  comment: bytes(256),
  legacyGeometry: padding(16),
  diskBytes: u64,
  blockBytes: u32,
  blocks: u32,
  blocksAllocated: u32,
  uuidCreate: bytes(16),
  uuidModify: bytes(16),
  uuidLinkage: bytes(16),
});

/** Versions 1.x. It lies in the file's first sector, so every change to it is atomic. */
export const HEADER = struct('le', {
  headerBytes: u32,
  type: u32,
  flags: u32,
  comment: bytes(256),
  blocksOffset: u32,
  dataOffset: u32,
  legacyGeometry: padding(12),
  legacySectorBytes: u32,
  translation: padding(4),
  diskBytes: u64,
  blockBytes: u32,
  blockExtraBytes: u32,
  blocks: u32,
  blocksAllocated: u32,
  uuidCreate: bytes(16),
  uuidModify: bytes(16),
  uuidLinkage: bytes(16),
  uuidParentModify: bytes(16),
});

/** Follows `HEADER` where `headerBytes` has room for it. Zero cylinders mean "not calculated". */
export const LOGICAL_GEOMETRY = struct('le', {
  cylinders: u32,
  heads: u32,
  sectors: u32,
  sectorBytes: u32,
});

export const TYPE = { dynamic: 1, static: 2, undo: 3, differencing: 4 } as const;
export const FREE_BLOCK = 0xffffffff;
export const ZERO_BLOCK = 0xfffffffe;

/** VirtualBox adds these two to what the type says. */
const FLAG = { static: 0x10000, differencing: 0x20000 } as const;
/** The others ask for zeros in new blocks, and do not change how the image is read. */
const KNOWN_FLAGS = FLAG.static | FLAG.differencing | 0x301;
/** VirtualBox makes none above 8 MiB. It bounds the extra data too. */
const LARGEST_BLOCK = 256 * MiB;

type Fields = Omit<Decoded<typeof HEADER>, 'legacySectorBytes' | 'translation'>;

export interface Header extends Fields {
  readonly majorVersion: number;
  readonly minorVersion: number;
  readonly kind: keyof typeof TYPE;
}

export function readHeader(file: HostFile): Header {
  const { majorVersion, minorVersion } = PRE_HEADER.readFrom(file, 0);
  const unsupported = (what: string): Error =>
    fileError('unsupported', file, `it has ${what}. Convert it with the tool that made it.`);
  if (majorVersion !== 1 && (majorVersion !== 0 || minorVersion !== 2)) {
    throw unsupported(`the unknown VDI version ${majorVersion}.${minorVersion}`);
  }
  const fields = majorVersion === 0 ? readVersion0(file) : readVersion1(file);
  const kind = (Object.keys(TYPE) as Header['kind'][]).find((name) => TYPE[name] === fields.type);
  if (!kind) throw unsupported(`the unknown VDI type ${fields.type}`);
  if (fields.flags & ~KNOWN_FLAGS) {
    throw unsupported(`unknown VDI flags (0x${fields.flags.toString(16)})`);
  }
  vetLayout(file, fields);
  return { ...fields, majorVersion, minorVersion, kind: withFlags(kind, fields.flags) };
}

function withFlags(kind: Header['kind'], flags: number): Header['kind'] {
  if (flags & FLAG.differencing) return 'differencing';
  return kind === 'dynamic' && flags & FLAG.static ? 'static' : kind;
}

function readVersion0(file: HostFile): Fields {
  const fields = HEADER_0.readFrom(file, PRE_HEADER.bytes);
  const blocksOffset = PRE_HEADER.bytes + HEADER_0.bytes;
  return {
    ...fields,
    headerBytes: HEADER_0.bytes,
    blocksOffset,
    dataOffset: blocksOffset + fields.blocks * ENTRY_BYTES,
    blockExtraBytes: 0,
    uuidParentModify: Buffer.alloc(16),
  };
}

function readVersion1(file: HostFile): Fields {
  const fields = HEADER.readFrom(file, PRE_HEADER.bytes);
  const { headerBytes, blocksOffset } = fields;
  if (headerBytes < HEADER.bytes) throw corrupt(file, `its header size is ${headerBytes}`);
  if (blocksOffset < PRE_HEADER.bytes + HEADER.bytes || blocksOffset % ENTRY_BYTES !== 0) {
    throw corrupt(file, `its block map is at byte ${blocksOffset}`);
  }
  return fields;
}

function vetLayout(file: HostFile, fields: Fields): void {
  const { blockBytes, blockExtraBytes, blocks, diskBytes } = fields;
  if (!isPowerOfTwo(blockBytes) || blockBytes < SECTOR || blockBytes > LARGEST_BLOCK) {
    throw corrupt(file, `its block size is ${blockBytes}`);
  }
  if (blockExtraBytes > LARGEST_BLOCK || (blockExtraBytes > 0 && !isPowerOfTwo(blockExtraBytes))) {
    throw corrupt(file, `its blocks have ${blockExtraBytes} bytes of extra data`);
  }
  if (blocks > MOST_ENTRIES) {
    throw corrupt(file, `it claims ${blocks} blocks, and the limit is ${MOST_ENTRIES}`);
  }
  if (diskBytes > blocks * blockBytes) {
    throw corrupt(file, `its ${blocks} blocks cannot hold a disk of ${diskBytes} bytes`);
  }
  if (fields.dataOffset < fields.blocksOffset + blocks * ENTRY_BYTES) {
    throw corrupt(file, `its data starts at byte ${fields.dataOffset}, before its block map ends`);
  }
}

/** For a header of version 1. */
export function updateHeader(file: HostFile, values: Partial<Fields>): void {
  HEADER.updateIn(file, PRE_HEADER.bytes, values);
}

/** Gives a logical geometry, where there is one, the cylinders of the disk, as VirtualBox does. */
export function updateCylinders(file: HostFile): void {
  const { headerBytes, blocksOffset, diskBytes } = readHeader(file);
  const hostOffset = PRE_HEADER.bytes + HEADER.bytes;
  const end = hostOffset + LOGICAL_GEOMETRY.bytes;
  if (Math.min(PRE_HEADER.bytes + headerBytes, blocksOffset) < end) return;
  const { cylinders, heads, sectors } = LOGICAL_GEOMETRY.readFrom(file, hostOffset);
  if (cylinders * heads * sectors === 0) return;
  const count = Math.floor(diskBytes / (heads * sectors * SECTOR));
  LOGICAL_GEOMETRY.updateIn(file, hostOffset, { cylinders: Math.min(count, 2 ** 32 - 1) });
}

/**
 * A static image with a slot for every entry. No writer takes a new slot in it, so its count may
 * stay at the most that VirtualBox opens while a resize has moved blocks past that.
 */
export function isComplete(file: HostFile, header: Header): boolean {
  if (header.kind !== 'static') return false;
  const blocks = new BlockMap(file, geometryOf(file, header), new TableCache());
  for (const { entry } of blocks.runs()) if (!blocks.isData(entry)) return false;
  return true;
}

export function geometryOf(file: HostFile, header: Header): BlockGeometry {
  const slotBytes = header.blockExtraBytes + header.blockBytes;
  const layout = header.majorVersion === 0 ? HEADER_0 : HEADER;
  return {
    size: header.diskBytes,
    blockBytes: header.blockBytes,
    tableOffset: header.blocksOffset,
    entries: header.blocks,
    dataOffset: header.dataOffset,
    slotBytes,
    entryOrigin: header.dataOffset,
    entryUnit: slotBytes,
    absentEntry: FREE_BLOCK,
    zeroEntry: ZERO_BLOCK,
    // VirtualBox refuses an image that counts more allocated blocks than its map has entries.
    mostSlots: header.blocks,
    recordSlots(slots) {
      const isCapped = slots > header.blocks && isComplete(file, header);
      const blocksAllocated = isCapped ? header.blocks : slots;
      if (layout.readFrom(file, PRE_HEADER.bytes).blocksAllocated === blocksAllocated) return;
      layout.updateIn(file, PRE_HEADER.bytes, { blocksAllocated });
    },
  };
}

export function newUuid(): Buffer {
  return guidBytes(randomUUID());
}

/** Undefined for the null UUID. */
export function uuidIn(stored: Buffer): string | undefined {
  return stored.some(Boolean) ? guidText(stored) : undefined;
}

export function isChildKind({ kind }: Header): boolean {
  return kind === 'differencing' || kind === 'undo';
}
