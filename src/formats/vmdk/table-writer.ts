import { scanTable } from '../../disk/table-scan.js';
import { TailSpace } from '../../disk/tail-space.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { ENTRY_BYTES, LARGEST_FILE, type SparseKind } from './geometry.js';
import { ABSENT, encodeEntries, PRIMARY, type GrainTables } from './grain-tables.js';
import { forEachGrain, tablePairs, type Survey } from './survey.js';

/** Gives the file a length, and the header the same end where it keeps one. */
export function setEnd(file: HostFile, kind: SparseKind, end: number): void {
  if (file.regular) file.truncate(end);
  kind.setFreeOffset?.(file, end);
}

export function endsInZeros(file: HostFile, from: number): boolean {
  return from >= file.size || scanTable(file, from, file.size - from).next().done === true;
}

/** Changes the tables of a sparse extent, and keeps their two copies in step. */
export class TableWriter {
  readonly space: TailSpace;
  /** Both copies are known to be the same, so that readers need only one. */
  inStep: boolean;
  private begun = false;

  constructor(
    private readonly tables: GrainTables,
    private readonly kind: SparseKind,
    found: Survey,
    /** New space starts no sooner than this. */
    leastEnd = 0,
  ) {
    const { file } = tables;
    this.inStep = found.outOfStep.length === 0;
    this.space = new TailSpace(file, {
      findEnd: () => Math.max(this.findEnd(found), leastEnd),
      limit: LARGEST_FILE - SECTOR,
      resize: (end) => setEnd(file, kind, end),
    });
  }

  /** Call before any change. The mark is what tells a crash's half-made change from damage. */
  begin(): void {
    if (this.begun) return;
    this.kind.setUnclean(this.tables.file, true);
    this.tables.file.sync();
    this.bringInStep();
    this.begun = true;
  }

  /** Makes sure that each copy has this table. */
  provide(table: number): void {
    const { tables } = this;
    const { tableBytes, tableEntries, grainBytes } = tables.geometry;
    for (let copy = PRIMARY; copy < tables.copies.length; copy++) {
      const sector = tables.tableSector(copy, table);
      if (tables.points(sector)) continue;
      const hostOffset = this.space.takeZeroed(alignUp(tableBytes, grainBytes));
      if (sector !== ABSENT) {
        // The directory said "all zeros", and the table must say the same before it takes over.
        tables.file.writeBytes(hostOffset, encodeEntries(tableEntries, sector, 0));
        tables.file.sync();
      }
      const { inStep } = this;
      this.inStep = false;
      tables.link(copy, table, hostOffset);
      this.inStep = inStep;
    }
  }

  /** Writes entries into a table that was provided. A failure leaves the primary copy ahead. */
  write(table: number, index: number, entries: Buffer): void {
    const { tables, inStep } = this;
    this.inStep = false;
    for (let copy = PRIMARY; copy < tables.copies.length; copy++)
      tables.entries.write(tables.tableSector(copy, table) * SECTOR + index * ENTRY_BYTES, entries);
    this.inStep = inStep;
  }

  /** Copies the chosen grains to new space. Their old space is left as it is. */
  moveGrains(choose: (hostOffset: number) => boolean): void {
    const { tables, space } = this;
    const { file, geometry } = tables;
    const grain = Buffer.allocUnsafeSlow(geometry.grainBytes);
    const moves: { table: number; index: number; hostOffset: number }[] = [];
    for (const pair of tablePairs(tables)) {
      forEachGrain(tables, pair, (sector, index) => {
        if (sector === undefined || !choose(sector * SECTOR)) return;
        grain.fill(0, file.readUpTo(grain, 0, grain.length, sector * SECTOR));
        const { hostOffset, zeroed } = space.take(grain.length);
        if (!zeroed || !isAllZeros(grain)) file.writeBytes(hostOffset, grain);
        moves.push({ table: pair.table, index, hostOffset });
      });
    }
    // Then either place holds the grain, whichever entries reach the disk.
    file.sync();
    for (const { table, index, hostOffset } of moves)
      this.write(table, index, encodeEntries(1, hostOffset / SECTOR, 0));
    file.sync();
  }

  /** Copies the chosen tables of an extent that has one directory to new space. */
  moveTables(choose: (hostOffset: number) => boolean): void {
    const { tables, space } = this;
    const { file, geometry } = tables;
    const moves: [table: number, hostOffset: number][] = [];
    for (let table = 0; table < geometry.tableCount; table++) {
      const sector = tables.tableSector(PRIMARY, table);
      if (!tables.points(sector) || !choose(sector * SECTOR)) continue;
      const { hostOffset } = space.take(alignUp(geometry.tableBytes, geometry.grainBytes));
      file.writeBytes(hostOffset, file.readBytes(sector * SECTOR, geometry.tableBytes));
      moves.push([table, hostOffset]);
    }
    // As for grains, either place now holds the table.
    file.sync();
    for (const move of moves) tables.link(PRIMARY, ...move);
    file.sync();
  }

  /** The mark goes last, once the copies agree durably. The caller syncs it. */
  finish(): void {
    this.bringInStep();
    this.space.finish();
    this.tables.file.sync();
    this.kind.setUnclean(this.tables.file, false);
    this.begun = false;
  }

  /** Writes what readers see already into both copies, so any part of it may reach the disk. */
  private bringInStep(): void {
    if (this.inStep) return;
    const { tables } = this;
    for (const { table, primary, differing } of tablePairs(tables)) {
      if (!differing) continue;
      for (let index = 0; index * ENTRY_BYTES < primary.length; index++) {
        const at = index * ENTRY_BYTES;
        const own = primary.readUInt32LE(at);
        const { length } = tables.guestRange(table, index);
        primary.writeUInt32LE(tables.resolve(own, differing.readUInt32LE(at), length) ?? own, at);
      }
      // Before the file grows, which could make a wild redundant entry look right.
      for (let copy = PRIMARY; copy < tables.copies.length; copy++) {
        const sector = tables.tableSector(copy, table);
        if (tables.points(sector)) tables.entries.write(sector * SECTOR, primary);
      }
    }
    tables.file.sync();
    for (const { table, primary, differing } of tablePairs(tables)) {
      if (!differing) continue;
      const content = tables.points(tables.tableSector(PRIMARY, table)) ? primary : differing;
      this.provide(table);
      this.write(table, 0, content);
    }
    tables.file.sync();
    this.inStep = true;
  }

  private findEnd({ census }: Survey): number {
    const { file, geometry } = this.tables;
    const fileEnd = alignUp(file.size, SECTOR);
    // ESXi grows a file ahead of its need, and the header says how much of it is in use.
    const stated = geometry.freeOffset ?? (file.regular ? fileEnd : 0);
    const spare = Math.min(stated, fileEnd) - census.end;
    if (spare <= 0) return census.end;
    if (!file.regular || !endsInZeros(file, census.end))
      return census.end + alignUp(spare, geometry.grainBytes);
    // What a crashed writer had reserved and not used.
    file.truncate(census.end);
    return census.end;
  }
}
