import { HostLayout, type Regions } from '../../disk/host-layout.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import { corrupt, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import type { GuestRange } from '../contract/findings.js';
import { ENTRY_BYTES, type Geometry } from './geometry.js';

export const ABSENT = 0;
export const ZEROED = 1;

export const PRIMARY = 0;
export const REDUNDANT = 1;

/** What is wrong with the place of some metadata. */
export interface Misplacement {
  readonly what: string;
  /** Undefined if it lies past the end of the file. */
  readonly overlaps?: string;
}

/** One directory and the places of its tables. */
interface Copy {
  readonly hostOffset: number;
  readonly problem: Misplacement | undefined;
  readonly regions: Regions;
}

/** The grain directories and tables of one extent. Their entries are sector numbers. */
export class GrainTables {
  readonly layout: HostLayout;
  readonly entries: Tables;
  readonly copies: readonly Copy[];
  /** For each table, the directory's entry that was last found sound. */
  private checked: Uint32Array | undefined;

  constructor(
    readonly file: HostFile,
    readonly geometry: Geometry,
    cache: TableCache,
  ) {
    const layout = (this.layout = new HostLayout(file));
    this.entries = new Tables(file, cache);
    for (const { name, hostOffset, length } of geometry.fixed)
      layout.add(name, length, [hostOffset]);
    const directories = geometry.directories.map((hostOffset, copy) => {
      const name = copy === PRIMARY ? 'the grain directory' : 'the redundant grain directory';
      const what = `${name} at byte ${hostOffset}`;
      const overlaps = layout.overlap(hostOffset, geometry.directoryBytes);
      if (overlaps || hostOffset + geometry.directoryBytes > file.size)
        return { hostOffset, problem: { what, overlaps } };
      layout.add(name, geometry.directoryBytes, [hostOffset]);
      return { hostOffset, problem: undefined };
    });
    this.copies = directories.map((directory, copy) => {
      const name = copy === PRIMARY ? 'a grain table' : 'a redundant grain table';
      const offsets = directory.problem ? [] : this.tableOffsetsIn(directory.hostOffset);
      return { ...directory, regions: layout.add(name, geometry.tableBytes, offsets) };
    });
  }

  /** Whether an entry, of a directory or of a table, is a place in the file. */
  points(entry: number): boolean {
    return entry > (this.geometry.zeroedGrains ? ZEROED : ABSENT);
  }

  /** A directory's entry, unchecked. A directory that cannot be read has none. */
  tableSector(copy: number, table: number): number {
    const { hostOffset, problem } = this.copies[copy] as Copy;
    return problem ? ABSENT : this.entries.u32le(hostOffset + table * ENTRY_BYTES);
  }

  misplacement(copy: number, sector: number): Misplacement | undefined {
    const { regions, problem } = this.copies[copy] as Copy;
    if (problem || !this.points(sector)) return problem;
    const hostOffset = sector * SECTOR;
    const isInside = hostOffset + regions.bytes <= this.file.size;
    let overlaps = isInside ? this.layout.overlap(hostOffset, regions.bytes, regions) : undefined;
    if (isInside && regions.collides(hostOffset)) overlaps = 'another one';
    if (isInside && !overlaps) return undefined;
    return { what: `${regions.name} at byte ${hostOffset}`, overlaps };
  }

  /** The primary directory's entry. Throws unless its table can be used. */
  checkedTableSector(table: number): number {
    const sector = this.tableSector(PRIMARY, table);
    if (sector !== ABSENT && this.checked?.[table] === sector) return sector;
    const problem = this.misplacement(PRIMARY, sector);
    if (!problem) {
      this.checked ??= new Uint32Array(this.geometry.tableCount);
      this.checked[table] = sector;
      return sector;
    }
    if (!problem.overlaps) throw truncated(this.file, problem.what);
    throw corrupt(this.file, `${problem.what} overlaps ${problem.overlaps}`);
  }

  /** An entry of the table at `sector`. Where there is no table, the directory's entry says it. */
  entry(sector: number, index: number): number {
    return this.points(sector) ? this.entries.u32le(sector * SECTOR + index * ENTRY_BYTES) : sector;
  }

  /** How many entries from `index` on, up to `most`, are `first` and then rise by `step`. */
  runLength(sector: number, index: number, most: number, first: number, step: number): number {
    if (!this.points(sector)) return most;
    const hostOffset = sector * SECTOR + index * ENTRY_BYTES;
    let count = 1;
    while (
      count < most &&
      this.entries.u32le(hostOffset + count * ENTRY_BYTES) === first + count * step
    )
      count++;
    return count;
  }

  /** The entries of a table that map a part of the disk, read past the cache into `buffer`. */
  readTable(sector: number, table: number, buffer: Buffer): Buffer {
    const { grainBytes } = this.geometry;
    const length = Math.ceil(this.guestRange(table).length / grainBytes) * ENTRY_BYTES;
    const bytes = buffer.subarray(0, length);
    if (this.points(sector)) this.file.read(bytes, 0, length, sector * SECTOR);
    else bytes.fill(sector === ABSENT ? 0 : encodeEntries(1, sector, 0));
    return bytes;
  }

  /** What a table maps, or one entry of it. */
  guestRange(table: number, index?: number): GuestRange {
    const { tableSpan, grainBytes, capacity } = this.geometry;
    const offset = table * tableSpan + (index ?? 0) * grainBytes;
    const length = Math.min(index === undefined ? tableSpan : grainBytes, capacity - offset);
    return { offset, length };
  }

  /** Whether an entry could be right: it points nowhere, or at bytes that may hold a grain. */
  isPlausible(entry: number, length: number): boolean {
    if (!this.points(entry)) return true;
    const hostOffset = entry * SECTOR;
    return hostOffset + length <= this.file.size && !this.layout.overlap(hostOffset, length);
  }

  /**
   * The entry that counts where the two copies differ, or undefined if nothing can tell. No
   * barrier lies between their writes, so after a crash either may be ahead. In a file that was
   * closed cleanly, a grain that only the redundant table knows is damage to the primary one.
   */
  resolve(primary: number, redundant: number, length: number): number | undefined {
    if (primary === redundant || redundant === ABSENT || !this.isPlausible(redundant, length))
      return primary;
    if (this.geometry.unclean) return primary === ABSENT ? redundant : primary;
    return primary !== ABSENT && this.points(primary) !== this.points(redundant)
      ? primary
      : undefined;
  }

  /** Where the last of the metadata ends. */
  metadataEnd(): number {
    const { overheadBytes, fixed, directoryBytes, tableCount, tableBytes } = this.geometry;
    let end = Math.max(
      overheadBytes,
      ...fixed.map(({ hostOffset, length }) => hostOffset + length),
    );
    for (const [copy, { hostOffset }] of this.copies.entries()) {
      end = Math.max(end, hostOffset + directoryBytes);
      for (let table = 0; table < tableCount; table++) {
        const sector = this.tableSector(copy, table);
        if (this.points(sector)) end = Math.max(end, sector * SECTOR + tableBytes);
      }
    }
    return end;
  }

  setTableSector(copy: number, table: number, sector: number): void {
    const { hostOffset } = this.copies[copy] as Copy;
    this.entries.write(hostOffset + table * ENTRY_BYTES, encodeEntries(1, sector, 0));
  }

  /** Enters a table whose content is durable. */
  link(copy: number, table: number, hostOffset: number): void {
    this.entries.forget(hostOffset, this.geometry.tableBytes);
    this.copies[copy]?.regions.add(hostOffset);
    this.setTableSector(copy, table, hostOffset / SECTOR);
  }

  private tableOffsetsIn(directory: number): number[] {
    const { file, geometry } = this;
    const offsets: number[] = [];
    for (const { bytes } of scanTable(file, directory, geometry.tableCount * ENTRY_BYTES)) {
      for (let at = 0; at < bytes.length; at += ENTRY_BYTES) {
        const sector = bytes.readUInt32LE(at);
        if (this.points(sector)) offsets.push(sector * SECTOR);
      }
    }
    return offsets;
  }
}

export function encodeEntries(count: number, first: number, step: number): Buffer {
  const bytes = Buffer.allocUnsafe(count * ENTRY_BYTES);
  for (let index = 0; index < count; index++)
    bytes.writeUInt32LE(first + index * step, index * ENTRY_BYTES);
  return bytes;
}
