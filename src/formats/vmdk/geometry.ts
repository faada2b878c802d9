import { corrupt } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, formatSize, isPowerOfTwo, MiB, SECTOR } from '../../units.js';

export const ENTRY_BYTES = 4;
/** Entries are 32-bit sector numbers. */
export const LARGEST_FILE = 2 ** 32 * SECTOR;
/** VMware counts the capacity of all but a stream in 32 bits too. */
export const LARGEST_SPARSE = LARGEST_FILE - SECTOR;

const LARGEST_GRAIN = 128 * MiB;
const MOST_TABLE_ENTRIES = 65_536;
/** 64 TiB with the usual grains and tables. */
const MOST_TABLES = 2 ** 21;

/** The sizes of a grain directory and its tables. */
export interface Shape {
  readonly capacity: number;
  readonly grainBytes: number;
  readonly tableEntries: number;
  readonly tableCount: number;
  /** The guest bytes that one table maps. */
  readonly tableSpan: number;
  /** This and `directoryBytes` are whole sectors. */
  readonly tableBytes: number;
  readonly directoryBytes: number;
}

/** What hosted, stream-optimized and vmfsSparse extents have in common. */
export interface Geometry extends Shape {
  /** Where the directory is, and then the redundant one, if any. */
  readonly directories: readonly number[];
  /** The header, and any descriptor. */
  readonly fixed: readonly { name: string; hostOffset: number; length: number }[];
  /** Where the space for grains starts. */
  readonly overheadBytes: number;
  /** An entry of 1 means zeros. */
  readonly zeroedGrains: boolean;
  readonly unclean: boolean;
  /** Where the next grain goes, if the header says. */
  readonly freeOffset?: number;
}

/** One of the two kinds of sparse extent that can be written. */
export interface SparseKind {
  read(file: HostFile): Geometry;
  setUnclean(file: HostFile, unclean: boolean): void;
  setFreeOffset?(file: HostFile, hostOffset: number): void;
}

export function shapeOf(capacity: number, grainBytes: number, tableEntries: number): Shape {
  const tableSpan = grainBytes * tableEntries;
  const tableCount = Math.ceil(capacity / tableSpan);
  return {
    capacity,
    grainBytes,
    tableEntries,
    tableCount,
    tableSpan,
    tableBytes: alignUp(tableEntries * ENTRY_BYTES, SECTOR),
    directoryBytes: alignUp(tableCount * ENTRY_BYTES, SECTOR),
  };
}

export function vetShape(file: { readonly path: string }, shape: Shape): Shape {
  const { capacity, grainBytes, tableEntries, tableCount } = shape;
  if (!isPowerOfTwo(grainBytes) || grainBytes > LARGEST_GRAIN)
    throw corrupt(file, `its grains have ${grainBytes} bytes`);
  if (tableEntries === 0 || tableEntries > MOST_TABLE_ENTRIES)
    throw corrupt(file, `its grain tables have ${tableEntries} entries`);
  if (tableCount > MOST_TABLES || !Number.isSafeInteger(capacity))
    throw corrupt(file, `a size of ${formatSize(capacity)} needs more than ${MOST_TABLES} tables`);
  return shape;
}

/** Where a table is when all of them follow their directory, as VMware and QEMU lay them out. */
export function usualTableOffset(shape: Shape, directory: number, table: number): number {
  return directory + shape.directoryBytes + table * shape.tableBytes;
}

/** The room for one directory and all of its tables. */
export function copyBytes(shape: Shape): number {
  return shape.directoryBytes + shape.tableCount * shape.tableBytes;
}

/** The usual layout from `start` on: any redundant copy first, and grains on a grain boundary. */
export function usualLayout(
  shape: Shape,
  start: number,
  copies: number,
): Pick<Geometry, 'directories' | 'overheadBytes'> {
  const offsets = Array.from({ length: copies }, (_, index) => start + index * copyBytes(shape));
  return {
    directories: offsets.reverse(),
    overheadBytes: alignUp(start + copies * copyBytes(shape), shape.grainBytes),
  };
}

/** A directory at `hostOffset` whose tables follow it. */
export function usualDirectory(shape: Shape, hostOffset: number): Buffer {
  const directory = Buffer.alloc(shape.directoryBytes);
  for (let table = 0; table < shape.tableCount; table++) {
    const sector = usualTableOffset(shape, hostOffset, table) / SECTOR;
    directory.writeUInt32LE(sector, table * ENTRY_BYTES);
  }
  return directory;
}
