import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { big64, bytes, struct, u64 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { notThisKind, unknownFeature } from './hosted-header.js';

/** Sizes and offsets count sectors. */
const CONSTANT_HEADER = struct('le', {
  magic: u64,
  version: big64,
  capacity: u64,
  grainSize: u64,
  grainTableSize: u64,
  flags: big64,
  reserved: bytes(32),
  volatileHeaderOffset: u64,
  volatileHeaderSize: u64,
  journalHeaderOffset: u64,
  journalHeaderSize: u64,
  journalOffset: u64,
  journalSize: u64,
  directoryOffset: u64,
  directorySize: u64,
  tablesOffset: u64,
  tablesSize: u64,
  freeBitmapOffset: u64,
  freeBitmapSize: u64,
  backMapOffset: u64,
  backMapSize: u64,
  grainsOffset: u64,
  grainsSize: u64,
  pad: bytes(304),
});

const VOLATILE_HEADER = struct('le', {
  magic: u64,
  freeTableNumber: u64,
  nextTransaction: big64,
  replayJournal: big64,
  pad: bytes(480),
});

const MAGIC = 0xcafebabe;
const VOLATILE_MAGIC = 0xcafecafe;
const VERSION = 0x200000001n;
const AREAS = [
  'volatileHeader',
  'journalHeader',
  'journal',
  'directory',
  'tables',
  'freeBitmap',
  'backMap',
  'grains',
] as const;

export const SE_ENTRY_BYTES = 8;
export const SE_GRAIN_BYTES = 8 * SECTOR;
export const SE_TABLE_BYTES = 64 * SECTOR;
export const SE_TABLE_ENTRIES = SE_TABLE_BYTES / SE_ENTRY_BYTES;
export const SE_TABLE_SPAN = SE_TABLE_ENTRIES * SE_GRAIN_BYTES;
/** 128 TiB; ESXi's limit is 62 TB. */
const MOST_TABLES = 2 ** 23;

export interface Area {
  readonly hostOffset: number;
  readonly length: number;
}

export interface SeSparseHeader {
  readonly capacity: number;
  readonly directory: Area;
  readonly tables: Area;
  readonly grains: Area;
}

export function isSeSparse(head: Buffer): boolean {
  return head.length >= u64.bytes && u64.read(head, 0, 'le') === MAGIC;
}

/** There is no public spec, so whatever differs from the known files is refused. */
export function readSeSparseHeader(file: HostFile): SeSparseHeader {
  const header = CONSTANT_HEADER.readFrom(file, 0);
  if (header.magic !== MAGIC) throw notThisKind(file, 'a seSparse');
  const unknown = [
    header.version !== VERSION && `version 0x${header.version.toString(16)}`,
    header.grainSize * SECTOR !== SE_GRAIN_BYTES && `grain size ${header.grainSize}`,
    header.grainTableSize * SECTOR !== SE_TABLE_BYTES && `table size ${header.grainTableSize}`,
    header.flags !== 0n && `flags 0x${header.flags.toString(16)}`,
    !(isAllZeros(header.reserved) && isAllZeros(header.pad)) && 'use of reserved bytes',
  ].find(Boolean);
  if (unknown) throw unknownFeature(file, unknown);

  const area = (name: (typeof AREAS)[number]): Area => ({
    hostOffset: header[`${name}Offset`] * SECTOR,
    length: header[`${name}Size`] * SECTOR,
  });
  let end = CONSTANT_HEADER.bytes;
  const areas = AREAS.map(area).filter(({ length }) => length > 0);
  for (const { hostOffset, length } of areas.sort((a, b) => a.hostOffset - b.hostOffset)) {
    if (hostOffset < end || !Number.isSafeInteger(hostOffset + length))
      throw corrupt(file, `its header has an area at byte ${hostOffset} that cannot lie there`);
    end = hostOffset + length;
  }
  const capacity = header.capacity * SECTOR;
  const [directory, tables, grains] = [area('directory'), area('tables'), area('grains')];
  if (capacity / SE_TABLE_SPAN > Math.min(directory.length / SE_ENTRY_BYTES, MOST_TABLES))
    throw corrupt(file, `its grain directory cannot map ${header.capacity} sectors`);
  vetVolatileHeader(file, area('volatileHeader'), tables);
  return { capacity, directory, tables, grains };
}

function vetVolatileHeader(file: HostFile, { hostOffset, length }: Area, tables: Area): void {
  const header = length > 0 && VOLATILE_HEADER.readFrom(file, hostOffset, 'its volatile header');
  if (!header || header.magic !== VOLATILE_MAGIC)
    throw corrupt(file, 'its volatile header has no signature');
  if (header.replayJournal !== 0n) {
    throw fileError(
      'unsupported',
      file,
      'its seSparse journal needs replay, which only ESXi can do: it was copied while in use, ' +
        'or its host crashed. Power the VM on and off there, and copy it again.',
    );
  }
  if (!isAllZeros(header.pad)) throw unknownFeature(file, 'use of reserved bytes');
  if (header.freeTableNumber * SE_TABLE_BYTES > tables.length)
    throw corrupt(
      file,
      `it counts ${header.freeTableNumber} grain tables, more than it has room for`,
    );
}
