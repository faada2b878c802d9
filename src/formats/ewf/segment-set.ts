import { USE_SALVAGE } from '../../advice.js';
import { firstIndex } from '../../disk/sorted.js';
import { corrupt, fileError, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import type { ChunkTable } from './chunk-table.js';
import { SegmentFiles, type Scan } from './segment-files.js';
import type { Segment, Start } from './segment.js';

/** A set whose sections take more reads than this is not walked when it is opened. */
const MOST_READS_AT_OPEN = 1024;
const READS_PER_SEGMENT = 2;
const READS_PER_TABLE = 3;
const USUAL_TABLE_ENTRIES = 16_375;
const MOST_TABLES = 2 ** 19;
/** After damage, later segments are looked for past this many missing ones in a row. */
const LONGEST_GAP = 100;

export interface PlacedTable {
  readonly firstChunk: number;
  readonly table: ChunkTable;
}

/** One of the two walks, which come from the ends of the set and meet. */
interface Side {
  /** In the order in which they were met. */
  readonly placed: PlacedTable[];
  /** The chunk that lies between what is placed and what is not. */
  edge: number;
  nextNumber: number;
  problem?: ImgmountError;
}

const chunksIn = ({ tables }: Segment): number =>
  tables.reduce((sum, { place }) => sum + place.count, 0);

/**
 * Tells which table has a chunk. A table of E01 does not say where on the disk it belongs: that
 * follows from the counts of all tables before it, or of all after it. So segments are placed from
 * both ends, which also reaches what lies behind a missing one.
 */
export class SegmentSet {
  /** What makes some of the disk unreadable, or puts it in doubt. */
  readonly problems: ImgmountError[] = [];
  /** Damage that costs none of the disk, in the segments that were walked. */
  readonly flaws: { path: string; cause: string }[] = [];
  /** The counts do not add up, so any chunk may be in the wrong place. */
  miscount: ImgmountError | undefined;
  /** Undefined if it is lost. It has the hashes and the read errors. */
  last: Segment | undefined;
  private segmentCount = 0;
  private readonly files: SegmentFiles;
  private readonly front: Side = { placed: [], edge: 0, nextNumber: 1 };
  private readonly back: Side;
  private recent: PlacedTable | undefined;

  /** Throws the first problem, unless the context asks to salvage. */
  constructor(
    readonly first: HostFile,
    readonly start: Start,
    private readonly context: OpenContext,
  ) {
    this.files = new SegmentFiles(first, start, context);
    this.back = { placed: [], edge: start.media.neededChunks, nextNumber: 0 };
    if (!context.mayDefer || !this.placeEndsOnly()) this.placeAll();
    const [problem] = this.problems;
    if (problem && !context.salvage) throw problem;
  }

  get laterNames(): string[] {
    const count = Math.max(this.segmentCount - 1, 0);
    return Array.from({ length: count }, (_, index) => this.files.nameOf(index + 2) ?? '');
  }

  get isWhollyPlaced(): boolean {
    return this.front.edge >= this.back.edge;
  }

  /** In the order of the disk. */
  get placed(): PlacedTable[] {
    return [...this.front.placed, ...this.back.placed.toReversed()];
  }

  /** The chunks that no table was found for. */
  get gap(): { from: number; to: number } {
    return { from: this.front.edge, to: this.back.edge };
  }

  tableOf(chunk: number): PlacedTable {
    const { front, back, recent } = this;
    if (recent && chunk >= recent.firstChunk && chunk < endOf(recent)) return recent;
    while (chunk >= front.edge && chunk < back.edge && !this.miscount) {
      if (front.problem && back.problem) throw front.problem;
      const isNearFront = chunk - front.edge < back.edge - chunk;
      this.step(back.problem || (isNearFront && !front.problem) ? front : back);
    }
    const isPlaced = chunk < front.edge || chunk >= back.edge;
    if (this.miscount && !(this.context.salvage && isPlaced)) throw this.miscount;
    const { placed } = chunk < front.edge ? front : back;
    const index = firstIndex(placed.length, (at) => {
      const candidate = placed[at] as PlacedTable;
      return placed === front.placed ? endOf(candidate) > chunk : candidate.firstChunk <= chunk;
    });
    return (this.recent = placed[index] as PlacedTable);
  }

  /** Counting back from the end is sound only if the number of all chunks is beyond doubt. */
  private get endIsKnown(): boolean {
    return this.start.media.chunkCount === this.start.media.neededChunks;
  }

  /** Finds every file of a large set, and reads only the last. False if all must be walked. */
  private placeEndsOnly(): boolean {
    const { files, back } = this;
    const count = files.lastPresent();
    const tables = Math.max(count, this.start.media.neededChunks / USUAL_TABLE_ENTRIES);
    const reads = count * READS_PER_SEGMENT + tables * READS_PER_TABLE;
    if (count <= 2 || reads <= MOST_READS_AT_OPEN || !this.endIsKnown) return false;
    const scan = files.scan(count);
    // The file may be left over from another image, so only a full walk can tell what is wrong.
    if (scan.problem) return false;
    // The next file may have its name in another letter case, which the walk would find.
    if (!scan.segment.isLast) {
      const { problem } = files.scan(count + 1);
      if (problem?.code === 'not-found') throw problem;
      return false;
    }
    // Without a hash, the acquisition may have been stopped short of the stated end.
    if (scan.segment.hashes.length === 0) return false;
    for (let number = 2; number < count; number++) files.reserve(number);
    this.segmentCount = back.nextNumber = count;
    this.step(back, scan);
    this.step(this.front);
    return true;
  }

  private placeAll(): void {
    const { front, back } = this;
    while (!this.last && !front.problem) this.step(front);
    this.segmentCount = front.nextNumber - 1;
    if (front.problem) {
      if (this.context.salvage) this.placeBehindDamage();
      back.problem ??= front.problem;
      return;
    }
    const { neededChunks, chunkCount } = this.start.media;
    const isRight =
      front.edge === neededChunks || (front.edge === chunkCount && chunkCount > neededChunks);
    if (!isRight) this.noteMiscount(`${front.edge} chunks, and its disk has ${neededChunks}`);
  }

  private placeBehindDamage(): void {
    const { files, front, back } = this;
    const highest = files.lastPresent(LONGEST_GAP);
    const scans: Scan[] = [];
    for (let number = front.nextNumber + 1; number <= highest; number++) {
      const scan = files.scan(number);
      scans.push(scan);
      if (scan.problem) this.problems.push(scan.problem);
      else if (scan.segment.isLast) break;
    }
    const end = scans.at(-1);
    this.segmentCount = back.nextNumber = front.nextNumber + scans.length;
    if (!end || end.problem) return;
    if (!end.segment.isLast) this.problems.push(files.missing(back.nextNumber + 1));
    else if (this.endIsKnown)
      for (let scan; (scan = scans.pop()) && !scan.problem && !back.problem;) this.step(back, scan);
  }

  /** Places the next segment of one side, or notes why that side goes no further. */
  private step(side: Side, known?: Scan): void {
    const { front } = this;
    const { segment, problem } = known ?? this.files.scan(side.nextNumber);
    if (segment && !problem && !this.fits(segment, side)) {
      side.problem = this.noteMiscount('more or fewer chunks than its disk has');
      return;
    }
    // The tables before the damage in a segment count from its start, not from its end.
    const usable = segment && (!problem || side === front) ? segment : undefined;
    side.problem = (usable && this.place(side, usable)) ?? problem;
    if (side.problem) this.problems.push(side.problem);
    else if (segment) {
      side.nextNumber += side === front ? 1 : -1;
      if (segment.isLast) this.last = segment;
      for (const cause of segment.flaws) this.flaws.push({ path: segment.file.path, cause });
    }
  }

  /** Whether the two walks can still meet at one chunk, with every segment placed. */
  private fits(segment: Segment, side: Side): boolean {
    const { front, back } = this;
    if (back.nextNumber === 0) return true;
    if (segment.isLast && side.nextNumber !== this.segmentCount) return false;
    const left = back.edge - front.edge - chunksIn(segment);
    if (front.nextNumber === back.nextNumber) return left === 0;
    // All the tables of a damaged segment may have been placed.
    return left > 0 || (left === 0 && front.problem !== undefined);
  }

  private place(side: Side, { file, tables }: Segment): ImgmountError | undefined {
    const isFront = side === this.front;
    if (this.front.placed.length + this.back.placed.length + tables.length > MOST_TABLES)
      return corrupt(file, `with it, the image has more than ${MOST_TABLES} tables`);
    for (const table of isFront ? tables : tables.toReversed()) {
      const firstChunk = isFront ? side.edge : side.edge - table.place.count;
      if ((table.statedFirst ?? firstChunk) !== firstChunk)
        return corrupt(file, `a table starts at chunk ${table.statedFirst}, not at ${firstChunk}`);
      const placed = { firstChunk, table };
      side.placed.push(placed);
      side.edge = isFront ? endOf(placed) : firstChunk;
    }
    return undefined;
  }

  private noteMiscount(finding: string): ImgmountError {
    this.recent = undefined;
    this.miscount = fileError(
      'corrupt',
      this.first,
      `its segments hold ${finding}. One of them is from another image, or the acquisition was not finished.`,
      'Compare the segments with the originals.',
      USE_SALVAGE,
    );
    this.problems.push(this.miscount);
    return this.miscount;
  }
}

function endOf({ firstChunk, table }: PlacedTable): number {
  return firstChunk + table.place.count;
}
