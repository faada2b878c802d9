import { USE_OVERLAY } from '../../advice.js';
import { ADLER32_BYTES } from '../../disk/codecs.js';
import type { Allocation, Run } from '../../disk/driver.js';
import { mergeRanges, type GuestRange } from '../../disk/ranges.js';
import { corrupt, fileError, ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { KiB } from '../../units.js';
import type { Layer } from '../contract/layer.js';
import type { Chunk } from './chunk-table.js';
import { EmptyChunks } from './empty-chunks.js';
import type { SegmentSet } from './segment-set.js';
import { cutOff } from './segment.js';

export const READ_ONLY_REASON = 'it is evidence (EWF), which is never changed.';

/** In chunks. It bounds the work of one `map`. */
const LONGEST_ZERO_RUN = 4096;
/** `info` lists no more ranges than this. */
const MOST_LISTED = 10_000;

export class EwfLayer implements Layer {
  readonly size: number;
  readonly clusterBytes: number;
  readonly granuleBytes: number;
  /** What the acquisition could not read. The image has filler there, which its hashes cover. */
  readonly unacquired: GuestRange[];
  private readonly emptyChunks: EmptyChunks;

  constructor(private readonly set: SegmentSet) {
    const { size, chunkBytes, sectorBytes } = set.start.media;
    this.size = size;
    this.clusterBytes = this.granuleBytes = chunkBytes;
    this.emptyChunks = new EmptyChunks(chunkBytes);
    const ranges = (set.last?.unacquired ?? []).map(({ firstSector, sectorCount }) => {
      const offset = firstSector * sectorBytes;
      return { offset, length: Math.min(sectorCount * sectorBytes, size - offset) };
    });
    this.unacquired = mergeRanges(ranges.filter(({ length }) => length > 0));
  }

  get unacquiredSectors(): number {
    const total = this.unacquired.reduce((sum, { length }) => sum + length, 0);
    return total / this.set.start.media.sectorBytes;
  }

  get learned(): Layer['learned'] {
    const { laterNames, start, last } = this.set;
    const hashes = (last?.hashes ?? []).map(
      ({ algorithm, stored }) => [algorithm, stored] as const,
    );
    return {
      parts: laterNames,
      details: {
        ...start.details,
        segments: laterNames.length + 1,
        ...Object.fromEntries(hashes),
        'unacquired-sectors': this.unacquiredSectors,
        unacquired: this.unacquired.slice(0, MOST_LISTED).map((range) => ({ ...range })),
      },
    };
  }

  map(guestOffset: number, length: number): Run {
    const { clusterBytes } = this;
    const index = Math.floor(guestOffset / clusterBytes);
    const offsetInCluster = guestOffset - index * clusterBytes;
    const { firstChunk, table } = this.set.tableOf(index);
    const { file, count } = table.place;
    const chunk = this.vetted(file, table.chunk(index - firstChunk));
    if (chunk.encoding === 'zeros') {
      const wanted = Math.ceil((guestOffset + length) / clusterBytes);
      const limit = Math.min(wanted, firstChunk + count, index + LONGEST_ZERO_RUN);
      let end = index + 1;
      try {
        while (end < limit && this.vetted(file, table.chunk(end - firstChunk)).encoding === 'zeros')
          end++;
      } catch (error) {
        if (!(error instanceof ImgmountError)) throw error;
      }
      return { kind: 'zero', length: Math.min(length, end * clusterBytes - guestOffset) };
    }
    const { encoding, hostOffset, storedBytes } = chunk;
    const neededBytes = Math.min(clusterBytes, this.size - index * clusterBytes);
    length = Math.min(length, neededBytes - offsetInCluster);
    if (encoding !== 'plain') {
      const cluster = { file, hostOffset, storedBytes, codec: encoding, clusterBytes, neededBytes };
      return { kind: 'compressed', length, cluster, offsetInCluster };
    }
    if (storedBytes < neededBytes)
      throw corrupt(file, `the chunk at byte ${hostOffset} is too short`);
    return { kind: 'data', length, file, hostOffset: hostOffset + offsetInCluster, inPlace: false };
  }

  allocate(): Allocation {
    throw fileError('read-only', this.set.first, READ_ONLY_REASON, USE_OVERLAY);
  }

  sync(): void {}

  /** Bounds what is read of a chunk, and tells the empty ones. */
  private vetted(file: HostFile, chunk: Chunk): Chunk {
    if (chunk.encoding === 'zeros') return chunk;
    const { encoding, hostOffset } = chunk;
    const most =
      encoding === 'zlib' ? 2 * this.clusterBytes + KiB : this.clusterBytes + ADLER32_BYTES;
    const storedBytes =
      encoding === 'pattern' ? chunk.storedBytes : Math.min(chunk.storedBytes, most);
    if (hostOffset + storedBytes > file.size)
      throw cutOff(file, `it ends before the chunk at byte ${hostOffset} does`);
    if (encoding === 'zlib' && this.emptyChunks.has(file, hostOffset, storedBytes))
      return { encoding: 'zeros' };
    return { encoding, hostOffset, storedBytes };
  }
}
