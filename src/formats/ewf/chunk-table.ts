import { ADLER32_BYTES } from '../../disk/codecs.js';
import type { Encoding } from '../../disk/driver.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { corrupt, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { struct, u32, u64 } from '../../struct.js';
import { cutOff, isSealed, type Extent } from './segment.js';

/** EnCase writes at most 65,534. */
export const MOST_ENTRIES = 2 ** 22;

export const ENTRY_1_BYTES = 4;
const COMPRESSED_1 = 2 ** 31;

export const ENTRY_2 = struct('le', { offsetOrPattern: u64, storedBytes: u32, flags: u32 });
const FLAG_2 = { compressed: 1, checksummed: 2, pattern: 4 };
const PATTERN_BYTES = 8;

/** Where one chunk is. */
export type Chunk =
  | { readonly encoding: 'zeros' }
  | {
      readonly encoding: Encoding | 'plain';
      readonly hostOffset: number;
      readonly storedBytes: number;
    };

export interface TablePlace {
  readonly file: HostFile;
  readonly cache: TableCache;
  readonly count: number;
  /** Where the entries of the table start, and then those of its mirror. */
  readonly copies: number[];
  /** False for SMART, whose entries have no checksum. */
  readonly isSealed: boolean;
}

/** One table of chunks. Its entries are verified at first use, and then read through the cache. */
export abstract class ChunkTable {
  /** The number of its first chunk on the disk, where the table states it. */
  readonly statedFirst?: number;
  private verified: Tables | 'damaged' | undefined;
  protected entriesOffset = 0;

  constructor(
    readonly place: TablePlace,
    private readonly entryBytes: number,
  ) {}

  abstract chunk(index: number): Chunk;

  /** The entries of one copy, or undefined if their checksum is wrong. */
  readCopy(hostOffset: number): Buffer | undefined {
    const { file, count, isSealed: hasChecksum } = this.place;
    const length = count * this.entryBytes + (hasChecksum ? ADLER32_BYTES : 0);
    if (hostOffset + length > file.size)
      throw cutOff(file, `it ends inside the table at byte ${hostOffset}`);
    const stored = file.readBytes(hostOffset, length);
    return !hasChecksum || isSealed(stored) ? stored : undefined;
  }

  /** Gets all entries once, when they have been verified. */
  protected survey?(entries: Buffer): void;

  /** By their offset in the table. */
  protected get entries(): Tables {
    this.verified ??= this.verify();
    if (this.verified !== 'damaged') return this.verified;
    const { file, copies } = this.place;
    throw corrupt(file, `the table at byte ${copies[0]} has a wrong checksum, and no intact copy`);
  }

  protected badEntry(index: number): ImgmountError {
    const where = `entry ${index} of the table at byte ${this.entriesOffset}`;
    return corrupt(this.place.file, `${where} does not lead to a chunk`);
  }

  private verify(): Tables | 'damaged' {
    const { file, cache, copies } = this.place;
    for (const hostOffset of copies) {
      const stored = this.readCopy(hostOffset);
      if (!stored) continue;
      this.survey?.(stored);
      this.entriesOffset = hostOffset;
      // In the file the entries are not aligned, which the cache needs them to be.
      return new Tables(
        {
          path: file.path,
          readUpTo: (buffer, start, length, offset) =>
            file.readUpTo(buffer, start, length, hostOffset + offset),
          write: () => undefined,
        },
        cache,
      );
    }
    return 'damaged';
  }
}

/** An entry is an offset and a flag. A chunk ends where the next one starts. */
export class ChunkTable1 extends ChunkTable {
  /** EnCase 6.7 let offsets grow into the flag. From this entry on, no chunk is compressed. */
  private overflowsAt = Infinity;

  constructor(
    place: TablePlace,
    readonly baseOffset: number,
    private readonly chunks: Extent,
  ) {
    super(place, ENTRY_1_BYTES);
  }

  chunk(index: number): Chunk {
    const { chunks, place } = this;
    const hostOffset = this.offsetOf(index);
    const end = index + 1 < place.count ? this.offsetOf(index + 1) : chunks.end;
    // Without a checksum, only the order shows an entry that leads to another entry's chunk.
    const isInOrder = place.isSealed || index === 0 || this.offsetOf(index - 1) < hostOffset;
    if (hostOffset < chunks.start || end <= hostOffset || end > chunks.end || !isInOrder)
      throw this.badEntry(index);
    const isCompressed =
      index < this.overflowsAt && this.entries.u32le(index * ENTRY_1_BYTES) >= COMPRESSED_1;
    return {
      encoding: isCompressed ? 'zlib' : 'adler32',
      hostOffset,
      storedBytes: end - hostOffset,
    };
  }

  protected override survey(entries: Buffer): void {
    if (this.chunks.end - this.baseOffset <= COMPRESSED_1) return;
    for (let index = 0, previous = 0; index < this.place.count; index++) {
      const offset = entries.readUInt32LE(index * ENTRY_1_BYTES) % COMPRESSED_1;
      if (offset < previous) this.overflowsAt = Math.min(this.overflowsAt, index);
      previous = offset;
    }
  }

  private offsetOf(index: number): number {
    const entry = this.entries.u32le(index * ENTRY_1_BYTES);
    return this.baseOffset + (index < this.overflowsAt ? entry % COMPRESSED_1 : entry);
  }
}

export class ChunkTable2 extends ChunkTable {
  constructor(
    place: TablePlace,
    override readonly statedFirst: number,
  ) {
    super(place, ENTRY_2.bytes);
  }

  chunk(index: number): Chunk {
    const { entries } = this;
    const at = index * ENTRY_2.bytes;
    const hostOffset = entries.u64le(at + ENTRY_2.offsets.offsetOrPattern);
    const storedBytes = entries.u32le(at + ENTRY_2.offsets.storedBytes);
    const flags = entries.u32le(at + ENTRY_2.offsets.flags);
    if (flags & FLAG_2.compressed && flags & FLAG_2.pattern) {
      return hostOffset === 0
        ? { encoding: 'zeros' }
        : { encoding: 'pattern', hostOffset: this.entriesOffset + at, storedBytes: PATTERN_BYTES };
    }
    const isKnown = flags <= (FLAG_2.compressed | FLAG_2.checksummed | FLAG_2.pattern);
    if (!isKnown || storedBytes === 0 || hostOffset + storedBytes > this.entriesOffset)
      throw this.badEntry(index);
    const encoding =
      flags & FLAG_2.compressed ? 'zlib' : flags & FLAG_2.checksummed ? 'adler32' : 'plain';
    return { encoding, hostOffset, storedBytes };
  }
}
