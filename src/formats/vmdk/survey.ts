import { Regions } from '../../disk/host-layout.js';
import { KiB, SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import { SpaceCensus } from '../shared/space-census.js';
import { ENTRY_BYTES } from './geometry.js';
import { ABSENT, PRIMARY, REDUNDANT, type GrainTables, type Misplacement } from './grain-tables.js';
import { placeOf, reportIfCut, reportOverlaps, type Walk } from './overlaps.js';

const LONGEST_RUN = 64 * KiB;

/** Both copies of one table. The buffers are valid until the next pair. */
export interface TablePair {
  readonly table: number;
  readonly primary: Buffer;
  /** Undefined if it is the same, or there is none to use. */
  readonly differing: Buffer | undefined;
}

export interface Survey {
  readonly census: SpaceCensus;
  /** The tables whose copies differ without leaving the guest's data in doubt. */
  readonly outOfStep: readonly number[];
  readonly grains: number;
}

export function reportMisplacement(
  findings: Findings,
  { what, overlaps }: Misplacement,
  guest?: GuestRange,
): void {
  if (overlaps) findings.corruption(`${what} overlaps ${overlaps}`, guest);
  else findings.pastEnd(what, guest);
}

/** A damaged header can claim millions, in directories that are not there to be walked. */
function listedTables({ copies, geometry }: GrainTables): number {
  return copies.every(({ problem }) => problem) ? 0 : geometry.tableCount;
}

/** Every table that is in a sound place and not empty. The misplaced ones go to `findings`. */
export function* tablePairs(tables: GrainTables, findings?: Findings): Generator<TablePair> {
  const { geometry, copies } = tables;
  const buffers = copies.map(() => Buffer.allocUnsafe(geometry.tableBytes));
  for (const [copy, { problem }] of copies.entries()) {
    const guest = copy === PRIMARY ? { offset: 0, length: geometry.capacity } : undefined;
    if (problem && findings) reportMisplacement(findings, problem, guest);
  }
  const read = (copy: number, table: number, sector: number): Buffer | undefined => {
    const buffer = buffers[copy];
    if (!buffer || copies[copy]?.problem) return undefined;
    const problem = tables.misplacement(copy, sector);
    if (!problem) return tables.readTable(sector, table, buffer);
    const guest = copy === PRIMARY ? tables.guestRange(table) : undefined;
    if (findings) reportMisplacement(findings, problem, guest);
    return undefined;
  };
  for (let table = 0, count = listedTables(tables); table < count; table++) {
    const sector = tables.tableSector(PRIMARY, table);
    const otherSector = copies.length > REDUNDANT ? tables.tableSector(REDUNDANT, table) : ABSENT;
    if (sector === ABSENT && otherSector === ABSENT) continue;
    const primary = read(PRIMARY, table, sector);
    const redundant = read(REDUNDANT, table, otherSector);
    if (!primary) continue;
    const lacksTable = redundant && tables.points(sector) !== tables.points(otherSector);
    const differing = lacksTable || redundant?.equals(primary) === false ? redundant : undefined;
    if (differing || (!isAllZeros(primary) && tables.points(sector)))
      yield { table, primary, differing };
  }
}

/** Calls `visit` for each entry that points at a grain, or with undefined for one in doubt. */
export function forEachGrain(
  tables: GrainTables,
  { table, primary, differing }: TablePair,
  visit: (sector: number | undefined, index: number) => void,
): void {
  for (let index = 0; index * ENTRY_BYTES < primary.length; index++) {
    let entry: number | undefined = primary.readUInt32LE(index * ENTRY_BYTES);
    if (differing) {
      const { length } = tables.guestRange(table, index);
      entry = tables.resolve(entry, differing.readUInt32LE(index * ENTRY_BYTES), length);
    }
    if (entry === undefined || tables.points(entry)) visit(entry, index);
  }
}

/** `forEachGrain` with small neighbours joined, since a vmfsSparse grain is a single sector. */
function forEachRun(
  tables: GrainTables,
  pair: TablePair,
  visit: (sector: number | undefined, index: number, count: number) => void,
): void {
  const { grainBytes } = tables.geometry;
  let first: number | undefined;
  let [start, count] = [0, 0];
  forEachGrain(tables, pair, (sector, index) => {
    const follows =
      first !== undefined &&
      index === start + count &&
      sector === first + (count * grainBytes) / SECTOR;
    if (follows && count * grainBytes < LONGEST_RUN) {
      count++;
      return;
    }
    if (count > 0) visit(first, start, count);
    [first, start, count] = [sector, index, 1];
  });
  if (count > 0) visit(first, start, count);
}

/** A census in the largest units that all grains are aligned to: as a rule, whole grains. */
export function censusFor(tables: GrainTables): SpaceCensus {
  const { geometry, file } = tables;
  let unitSectors = geometry.grainBytes / SECTOR;
  let first: number | undefined;
  for (const pair of unitSectors > 1 ? tablePairs(tables) : []) {
    forEachGrain(tables, pair, (sector) => {
      if (sector === undefined) return;
      first ??= sector;
      while ((sector - first) % unitSectors !== 0) unitSectors /= 2;
    });
  }
  const origin = (first ?? geometry.overheadBytes / SECTOR) % unitSectors;
  return new SpaceCensus(file, unitSectors * SECTOR, origin * SECTOR);
}

/** Walks every table of an uncompressed extent. */
export function survey(
  tables: GrainTables,
  findings: Findings,
  progress?: (guestOffset: number) => void,
): Survey {
  const { geometry, file } = tables;
  const census = censusFor(tables);
  const outOfStep: number[] = [];
  const unlisted = new Findings();
  let grains = 0;
  let isMisplaced = false;
  for (const pair of tablePairs(tables, findings)) {
    progress?.(pair.table * geometry.tableSpan);
    let isInDoubt = false;
    forEachRun(tables, pair, (sector, index, count) => {
      const { offset } = tables.guestRange(pair.table, index);
      const hostBytes = count * geometry.grainBytes;
      const guest = { offset, length: Math.min(hostBytes, geometry.capacity - offset) };
      grains += count;
      isInDoubt ||= sector === undefined;
      if (sector === undefined) findings.corruption(disagreement(offset), guest);
      else if (!census.claimData(sector * SECTOR, hostBytes, guest, tables.layout, unlisted))
        isMisplaced = true;
    });
    if (pair.differing && !isInDoubt) outOfStep.push(pair.table);
  }
  if (isMisplaced) reportMisplacedGrains(tables, findings);
  if (geometry.overheadBytes > file.size) findings.pastEnd('the end of its metadata');
  claimMetadata(tables, census);
  return { census, outOfStep, grains };
}

/** Walks again, grain by grain, to tell exactly which parts of the disk are in doubt. */
function reportMisplacedGrains(tables: GrainTables, findings: Findings): void {
  const { file, geometry, layout } = tables;
  const grainsWhere =
    (onMetadata: boolean): Walk =>
    (visit) => {
      for (const pair of tablePairs(tables)) {
        forEachGrain(tables, pair, (sector, index) => {
          if (sector === undefined) return;
          const [hostOffset, guest] = [sector * SECTOR, tables.guestRange(pair.table, index)];
          const length = Math.min(guest.length, file.size - hostOffset);
          if (onMetadata === (length > 0 && layout.overlap(hostOffset, length) !== undefined))
            visit(hostOffset, guest);
        });
      }
    };
  const onMetadata: number[] = [];
  grainsWhere(true)((hostOffset, guest) => {
    const metadata = layout.overlap(hostOffset, guest.length);
    findings.corruption(`${placeOf('the data', guest, hostOffset)} lies on ${metadata}`, guest);
    if (hostOffset >= geometry.overheadBytes) onMetadata.push(hostOffset);
  });
  const others = grainsWhere(false);
  others((hostOffset, guest) => reportIfCut(file, hostOffset, guest, findings));
  reportOverlaps('the data', geometry.grainBytes, others, censusFor(tables), findings);
  if (tables.copies.length === 1)
    reportContestedTables(
      tables,
      new Regions('a grain', geometry.grainBytes, onMetadata),
      findings,
    );
}

/** What a directory takes for a table may be a grain's data, if no second copy vouches for it. */
function reportContestedTables(tables: GrainTables, grains: Regions, findings: Findings): void {
  for (let table = 0, count = listedTables(tables); table < count; table++) {
    const sector = tables.tableSector(PRIMARY, table);
    const [hostOffset, guest] = [sector * SECTOR, tables.guestRange(table)];
    if (tables.points(sector) && grains.next(hostOffset) < hostOffset + tables.geometry.tableBytes)
      findings.corruption(`${placeOf('the table', guest, hostOffset)} lies on a grain`, guest);
  }
}

/** Throws for damaged tables: a new grain might land where a damaged entry points. */
export function surveyForWriting(tables: GrainTables): Survey {
  const findings = new Findings();
  const found = survey(tables, findings);
  findings.refuseGrowthIfDamaged(tables.file);
  return found;
}

export function disagreement(guestOffset: number): string {
  return `the grain table and its redundant copy disagree on guest offset ${guestOffset}`;
}

function claimMetadata(tables: GrainTables, census: SpaceCensus): void {
  const { overheadBytes, fixed, directoryBytes, tableBytes } = tables.geometry;
  const tableCount = listedTables(tables);
  census.claim(0, overheadBytes);
  for (const { hostOffset, length } of fixed) census.claim(hostOffset, length);
  for (const [copy, { hostOffset }] of tables.copies.entries()) {
    census.claim(hostOffset, directoryBytes);
    for (let table = 0; table < tableCount; table++) {
      const sector = tables.tableSector(copy, table);
      if (tables.points(sector)) census.claim(sector * SECTOR, tableBytes);
    }
  }
}
