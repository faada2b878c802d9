import { basename } from 'node:path';
import { USE_SALVAGE } from '../../advice.js';
import { firstIndex } from '../../disk/sorted.js';
import { corrupt, fileError, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { duringLongWork } from '../../long-work.js';
import type { OpenContext } from '../contract/format.js';
import type { ChunkTable } from './chunk-table.js';
import { SegmentFiles, type Scan } from './segment-files.js';
import type { Segment, Start } from './segment.js';

const MOST_TABLES = 2 ** 19;
/** After damage, later segments are looked for past this many missing ones in a row. */
const LONGEST_GAP = 100;

export interface PlacedTable {
  readonly firstChunk: number;
  readonly table: ChunkTable;
}

type Tabled = Pick<Segment, 'file' | 'tables'>;

const chunksIn = ({ tables }: Tabled): number =>
  tables.reduce((sum, { place }) => sum + place.count, 0);

const endOf = ({ firstChunk, table }: PlacedTable): number => firstChunk + table.place.count;

/**
 * Tells which table has a chunk. A table of E01 does not say where on the disk it belongs: that
 * follows from the counts of all tables before it, and only their sum can be verified. So every
 * segment is walked before any chunk is read.
 */
export class SegmentSet {
  /** What makes some of the disk unreadable, or puts it in doubt. */
  readonly problems: ImgmountError[] = [];
  /** Damage that costs none of the disk. */
  readonly flaws: { path: string; cause: string }[] = [];
  /** In the order of the disk. */
  readonly placed: PlacedTable[] = [];
  /** The chunks that no table was found for. */
  readonly gap: { from: number; to: number };
  /** The counts do not add up, so any chunk may be in the wrong place. */
  miscount: ImgmountError | undefined;
  /** What lies behind the gap was counted back from an end that nothing confirms. */
  endIsInDoubt = false;
  /** Undefined if it is lost. It has the hashes and the read errors. */
  last: Segment | undefined;
  private segmentCount = 0;
  private tableCount = 0;
  private readonly files: SegmentFiles;
  private recent: PlacedTable | undefined;

  /** Throws the first problem, unless the context asks to salvage. */
  constructor(
    readonly first: HostFile,
    readonly start: Start,
    context: OpenContext,
  ) {
    const { size, chunkBytes, neededChunks } = start.media;
    this.files = new SegmentFiles(first, start, context);
    this.gap = { from: 0, to: neededChunks };
    duringLongWork(`Reading the tables of ${basename(first.path)}`, size, (progress) => {
      let foundBytes = 0;
      const scanNext = (): Scan =>
        this.scanNext((chunks) => progress(Math.min((foundBytes += chunks * chunkBytes), size)));
      this.placeFromStart(scanNext);
      if (this.last) this.verifyCount();
      else if (context.salvage) this.placeBehindDamage(scanNext);
    });
    const [problem] = this.problems;
    if (problem && !context.salvage) throw problem;
  }

  get laterNames(): string[] {
    const length = this.segmentCount - 1;
    return Array.from({ length }, (_, index) => this.files.nameOf(index + 2) ?? '');
  }

  tableOf(chunk: number): PlacedTable {
    const { placed, recent } = this;
    if (recent && chunk >= recent.firstChunk && chunk < endOf(recent)) return recent;
    const found =
      placed[firstIndex(placed.length, (at) => endOf(placed[at] as PlacedTable) > chunk)];
    // The first problem is the one that made the gap.
    if (!found || found.firstChunk > chunk) throw this.problems[0] as ImgmountError;
    return (this.recent = found);
  }

  /** Also notes what is wrong with the segment. */
  private scanNext(progress: (chunks: number) => void): Scan {
    let scan = this.files.scan(++this.segmentCount, progress);
    const { segment } = scan;
    if (segment && (this.tableCount += segment.tables.length) > MOST_TABLES) {
      const cause = `with it, the image has more than ${MOST_TABLES} tables`;
      scan = { problem: corrupt(segment.file, cause) };
    }
    if (scan.problem) this.problems.push(scan.problem);
    else
      for (const cause of scan.segment.flaws)
        this.flaws.push({ path: scan.segment.file.path, cause });
    return scan;
  }

  /** Up to the last segment or the first damage, which may lie inside a segment. */
  private placeFromStart(scanNext: () => Scan): void {
    while (!this.last && this.problems.length === 0) {
      const { segment } = scanNext();
      if (!segment) return;
      const tables = this.tablesFrom(this.gap.from, segment);
      for (const placed of tables) {
        this.placed.push(placed);
        this.gap.from = endOf(placed);
      }
      if (segment.isLast && this.problems.length === 0) this.last = segment;
    }
  }

  private verifyCount(): void {
    const { neededChunks, chunkCount } = this.start.media;
    const found = this.gap.from;
    if (found === neededChunks || (found === chunkCount && chunkCount > neededChunks)) return;
    this.noteMiscount(`${found} chunks, and its disk has ${neededChunks}`);
  }

  /** Places the sound segments that end the set, by counting back from the end of the disk. */
  private placeBehindDamage(scanNext: () => Scan): void {
    const highest = this.files.lastPresent(LONGEST_GAP);
    let sound: Tabled[] = [];
    while (!this.last && this.segmentCount < highest && this.tableCount <= MOST_TABLES) {
      const { segment, problem } = scanNext();
      if (problem) sound = [];
      else if (segment.isLast) this.last = segment;
      else sound.push({ file: segment.file, tables: segment.tables });
    }
    const { last, gap } = this;
    if (!last && sound.length > 0) this.problems.push(this.files.missing(this.segmentCount + 1));
    const { version, media } = this.start;
    // The tables of Ex01 state their places, so a wrong count would show.
    const isCountedBlind = version === 1;
    if (!last || (isCountedBlind && media.chunkCount !== media.neededChunks)) return;
    // Without a hash, the acquisition may have been stopped short of the stated end.
    this.endIsInDoubt = isCountedBlind && last.hashes.length === 0;
    const behind: PlacedTable[][] = [];
    for (const segment of [...sound, last].reverse()) {
      const firstChunk = gap.to - chunksIn(segment);
      if (firstChunk < gap.from) return this.noteMiscount('more chunks than its disk has');
      const tables = this.tablesFrom(firstChunk, segment);
      if (tables.length < segment.tables.length) break;
      behind.push(tables);
      gap.to = firstChunk;
    }
    for (const placed of behind.reverse().flat()) this.placed.push(placed);
  }

  /** Stops, and notes the problem, at a table that states another place. */
  private tablesFrom(firstChunk: number, { file, tables }: Tabled): PlacedTable[] {
    const placed: PlacedTable[] = [];
    for (const table of tables) {
      if ((table.statedFirst ?? firstChunk) !== firstChunk) {
        const cause = `a table starts at chunk ${table.statedFirst}, not at ${firstChunk}`;
        this.problems.push(corrupt(file, cause));
        break;
      }
      placed.push({ firstChunk, table });
      firstChunk += table.place.count;
    }
    return placed;
  }

  private noteMiscount(finding: string): void {
    this.miscount = fileError(
      'corrupt',
      this.first,
      `its segments hold ${finding}. One of them is from another image, or the acquisition was not finished.`,
      'Compare the segments with the originals.',
      USE_SALVAGE,
    );
    this.problems.push(this.miscount);
  }
}
