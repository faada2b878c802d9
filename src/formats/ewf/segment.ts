import { USE_SALVAGE } from '../../advice.js';
import { adler32 } from '../../checksums.js';
import { ADLER32_BYTES } from '../../disk/codecs.js';
import type { TableCache } from '../../disk/table-cache.js';
import { fileError, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { KiB } from '../../units.js';
import type { ChunkTable } from './chunk-table.js';
import type { Geometry, Media } from './media.js';

const WINDOW_BYTES = 4 * KiB;
/** In one segment. A disk of 64 TiB in one file has about 400,000. */
export const MOST_SECTIONS = 2 ** 20;
/** In one list of read errors. */
const MOST_ERRORS = 2 ** 20;

/** What the first sections of the first segment say. */
export interface Start {
  readonly version: 1 | 2;
  readonly variant: 'E01' | 'S01' | 'Ex01';
  readonly media: Media;
  readonly details: Record<string, string>;
}

export interface SectorRange {
  readonly firstSector: number;
  readonly sectorCount: number;
}

/** What a walk over the sections of one file has found so far. */
export interface Segment {
  readonly file: HostFile;
  readonly tables: ChunkTable[];
  isLast: boolean;
  /** Its copy of the first segment's facts, if it has one. */
  geometry?: Partial<Geometry>;
  readonly hashes: { algorithm: string; stored: string }[];
  unacquired: SectorRange[];
  /** Damage that costs none of the disk, as parts of sentences. */
  readonly flaws: Set<string>;
}

export interface Walk {
  readonly reader: SegmentReader;
  readonly segment: Segment;
  readonly start: Start;
  readonly cache: TableCache;
  /** Takes the number of chunks in each table that is found. Throws if the user asks to stop. */
  readonly progress: (chunks: number) => void;
}

export function cutOff(file: HostFile, what: string): ImgmountError {
  return fileError(
    'truncated',
    file,
    `the segment is truncated: ${what}.`,
    'Copy it again.',
    USE_SALVAGE,
  );
}

/** Whether some bytes end with the Adler-32 of the rest, as every structure of EWF does. */
export function isSealed(stored: Buffer): boolean {
  const content = stored.subarray(0, -ADLER32_BYTES);
  return stored.length >= ADLER32_BYTES && adler32(content) === stored.readUInt32LE(content.length);
}

/** Reads small structures, with one read of the file for those that lie together. */
export class SegmentReader {
  private window: Buffer = Buffer.alloc(0);
  private windowOffset = 0;

  /** A `backward` reader expects to be asked for what lies before the last structure. */
  constructor(
    readonly file: HostFile,
    private readonly backward = false,
  ) {}

  bytes(hostOffset: number, length: number): Buffer {
    const { file, window, windowOffset } = this;
    const end = hostOffset + length;
    if (hostOffset < windowOffset || end > windowOffset + window.length) {
      if (end > file.size)
        throw cutOff(file, `it has ${file.size} bytes, and needs ${end} or more`);
      const span = Math.max(length, WINDOW_BYTES);
      const from = this.backward ? Math.max(end - span, 0) : hostOffset;
      this.window = file.readBytes(from, Math.min(span, file.size - from));
      this.windowOffset = from;
    }
    return this.window.subarray(hostOffset - this.windowOffset, end - this.windowOffset);
  }

  /** Undefined if the structure's checksum is wrong. */
  sealed<Values>(layout: Layout<Values>, hostOffset: number): Values | undefined {
    const stored = this.bytes(hostOffset, layout.bytes);
    return isSealed(stored) ? layout.decode(stored) : undefined;
  }
}

interface Layout<Values> {
  readonly bytes: number;
  decode(buffer: Buffer, at?: number): Values;
}

/** The bytes of a section, without its descriptor. */
export interface Extent {
  readonly start: number;
  readonly end: number;
}

/** A hash of zeros is one that was not computed. */
export function addHash({ hashes }: Segment, algorithm: string, stored: string): void {
  const isKnown = hashes.some((hash) => hash.algorithm === algorithm && hash.stored === stored);
  // Two sections hold the MD5, so two values of it can differ.
  const isFull = hashes.filter((hash) => hash.algorithm === algorithm).length >= 2;
  if (!isKnown && !isFull && /[^0]/.test(stored)) hashes.push({ algorithm, stored });
}

/** Reads the list of sectors that the acquisition could not read. A later list replaces it. */
export function readErrorList(
  { reader, segment }: Walk,
  { start, end }: Extent,
  layout: { header: Layout<{ count: number }>; entriesAt: number; entry: Layout<SectorRange> },
): void {
  const { header, entriesAt, entry } = layout;
  const count = reader.sealed(header, start)?.count ?? Infinity;
  if (count === 0) return;
  const length = count * entry.bytes + ADLER32_BYTES;
  const fits = count <= MOST_ERRORS && start + entriesAt + length <= end;
  const stored = fits ? reader.bytes(start + entriesAt, length) : undefined;
  if (!stored || !isSealed(stored)) {
    segment.flaws.add('its list of sectors that could not be acquired is damaged or too long');
    return;
  }
  segment.unacquired = Array.from({ length: count }, (_, index) =>
    entry.decode(stored, index * entry.bytes),
  );
}
