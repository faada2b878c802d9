import { alignUp, SECTOR } from '../../units.js';
import { COWD, COWD_HEADER } from './cowd-header.js';
import {
  copyBytes,
  ENTRY_BYTES,
  usualDirectory,
  usualLayout,
  usualTableOffset,
  type Geometry,
  type Shape,
} from './geometry.js';
import { PRIMARY, type GrainTables } from './grain-tables.js';
import { directoryFields, HOSTED, HOSTED_HEADER } from './hosted-header.js';
import type { SparseExtent } from './sparse-extent.js';
import { surveyForWriting, tablePairs } from './survey.js';
import { TableWriter } from './table-writer.js';

/** Makes an extent's tables fit for a larger disk. Its header keeps the old capacity. */
export function growTables(extent: SparseExtent, shape: Shape): void {
  // A writer that has begun would hand out space in the way.
  extent.finishWriting();
  if (extent.kind === COWD) growDirectory(extent, shape);
  else {
    rebuildTables(extent, shape);
    extent.reload({ ...extent.geometry, ...shape });
  }
}

/** One write in the header's first sector shows what `growTables` made ready. */
export function commitCapacity({ file, kind, geometry }: SparseExtent): void {
  const sectors = geometry.capacity / SECTOR;
  if (kind === HOSTED) HOSTED_HEADER.updateIn(file, 0, { capacity: sectors });
  else COWD_HEADER.updateIn(file, 0, { numSectors: sectors, numGDEntries: geometry.tableCount });
  file.sync();
}

/**
 * Whether a hosted extent's tables lie where the grains should: a rebuild was interrupted, or an
 * earlier version of imgmount grew it.
 */
export function hasStrayTables(geometry: Geometry): boolean {
  const firstGrain = alignUp(fixedEnd(geometry) + SECTOR, geometry.grainBytes);
  const { directories } = geometry;
  return directories.length > 1 && directories.every((hostOffset) => hostOffset >= firstGrain);
}

function fixedEnd({ fixed }: Geometry): number {
  return Math.max(...fixed.map(({ hostOffset, length }) => hostOffset + length));
}

/**
 * Lays a hosted extent's tables out as in a new file: the redundant copy right behind the
 * descriptor, then the primary one, and then all grains. VirtualBox's resize counts on exactly
 * that. As the new tables cover the old, the header leads to stand-ins at the file's end meanwhile.
 * Each set of tables is durable before the header leads to it, and unchanged while it does.
 */
export function rebuildTables(extent: SparseExtent, shape: Shape): void {
  const { file, tables, geometry } = extent;
  const start = fixedEnd(geometry);
  const copies = tables.copies.length;
  const { directories, overheadBytes } = usualLayout(shape, start, copies);
  const writer = new TableWriter(tables, HOSTED, surveyForWriting(tables), overheadBytes);
  writer.begin();
  writer.moveGrains((hostOffset) => hostOffset < overheadBytes);
  const parking = writer.space.takeZeroed(alignUp(copies * copyBytes(geometry), shape.grainBytes));
  writer.finish();

  const standIns = usualLayout(geometry, parking, copies).directories;
  switchTables(extent, geometry, standIns, geometry.overheadBytes);
  file.zero(start, overheadBytes - start, 'punch');
  switchTables(extent, shape, directories, overheadBytes);
  surveyForWriting(extent.tables).census.releaseLeaks();
  file.sync();
}

/** Copies the tables into zeroed space, and makes the header lead there. */
function switchTables(
  extent: SparseExtent,
  shape: Shape,
  directories: readonly number[],
  overheadBytes: number,
): void {
  const { file, tables } = extent;
  for (const directory of directories) file.writeBytes(directory, usualDirectory(shape, directory));
  for (const { table, primary } of filledTables(tables)) {
    for (const directory of directories)
      file.writeBytes(usualTableOffset(shape, directory, table), primary);
  }
  file.sync();
  HOSTED_HEADER.updateIn(file, 0, {
    ...directoryFields(directories),
    overHead: overheadBytes / SECTOR,
  });
  file.sync();
  extent.reload();
}

/** The tables that are not empty, with those that a directory's entry alone calls all zeros. */
function* filledTables(tables: GrainTables): Generator<{ table: number; primary: Buffer }> {
  const { tableCount, tableBytes } = tables.geometry;
  for (let table = 0; table < tableCount; table++) {
    const sector = tables.tableSector(PRIMARY, table);
    if (sector && !tables.points(sector))
      yield { table, primary: tables.readTable(sector, table, Buffer.alloc(tableBytes)) };
  }
  yield* tablePairs(tables);
}

/** A vmfsSparse directory grows where it is, once the tables and grains behind it have moved. */
function growDirectory(extent: SparseExtent, shape: Shape): void {
  const { file, tables, geometry } = extent;
  const directory = geometry.directories[PRIMARY] as number;
  const overheadBytes = directory + shape.directoryBytes;
  const isInTheWay = (hostOffset: number): boolean => hostOffset < overheadBytes;
  const writer = new TableWriter(tables, COWD, surveyForWriting(tables), overheadBytes);
  writer.begin();
  writer.moveGrains(isInTheWay);
  writer.moveTables(isInTheWay);
  // An interrupted resize may have left entries past the end, whose space has been used since.
  const last = geometry.tableCount - 1;
  const used = Math.ceil(tables.guestRange(last).length / geometry.grainBytes);
  if (last >= 0 && tables.points(tables.tableSector(PRIMARY, last)))
    writer.write(last, used, Buffer.alloc((geometry.tableEntries - used) * ENTRY_BYTES));
  writer.finish();

  const usedEnd = directory + geometry.tableCount * ENTRY_BYTES;
  file.zero(usedEnd, overheadBytes - usedEnd, 'punch');
  file.sync();
  if ((COWD.read(file).freeOffset ?? 0) < overheadBytes) COWD.setFreeOffset?.(file, overheadBytes);
  file.sync();
  extent.reload({ ...COWD.read(file), ...shape, overheadBytes });
  // The rest of a table or grain that lay across the directory's new end.
  const { census } = surveyForWriting(extent.tables);
  const [gap] = census.unclaimed(census.end);
  if (gap) file.release(gap.hostOffset, gap.length);
}
