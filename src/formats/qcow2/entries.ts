import type { CompressedCluster } from '../../disk/driver.js';
import type { Tables } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import { POINTER_BYTES, SUBCLUSTERS, type Header } from './header.js';

// Entries are handled as 32-bit words, the high one first, because BigInt is too slow here.
export const WORD_BYTES = 4;
const WORD = 2 ** 32;
const HIGH = { copied: 1 << 31, compressed: 1 << 30, offset: 0x00ffffff } as const;
const LOW = { zero: 1, offset: ~0x1ff } as const;

/** A mask of every subcluster. */
export const ALL = -1;

/** The mask of the subclusters from `first` up to `end`. */
export function subclusterMask(first: number, end: number): number {
  return end > first ? (ALL >>> (SUBCLUSTERS - (end - first))) << first : 0;
}

/** How many bits of `mask` are set in a row, from bit `first` up. */
export function onesFrom(mask: number, first: number): number {
  const gaps = ~(mask >>> first);
  return gaps === 0 ? SUBCLUSTERS : 31 - Math.clz32(gaps & -gaps);
}

function offsetIn(high: number, low: number): number {
  return (high & HIGH.offset) * WORD + ((low & LOW.offset) >>> 0);
}

/** An entry of an L1, refcount or bitmap table. */
export interface Pointer {
  readonly hostOffset: number;
  readonly copied: boolean;
  /** Bits other than the offset and the copied flag are set. */
  readonly hasOtherBits: boolean;
}

function decodePointer(high: number, low: number): Pointer {
  return {
    hostOffset: offsetIn(high, low),
    copied: (high & HIGH.copied) !== 0,
    hasOtherBits: ((high & ~(HIGH.copied | HIGH.offset)) | (low & ~LOW.offset)) !== 0,
  };
}

export function loadPointer(tables: Tables, entryOffset: number): Pointer {
  return decodePointer(tables.u32be(entryOffset), tables.u32be(entryOffset + WORD_BYTES));
}

export function putPointer(bytes: Buffer, at: number, hostOffset: number, copied = false): Buffer {
  bytes.writeInt32BE(Math.floor(hostOffset / WORD) | (copied ? HIGH.copied : 0), at);
  bytes.writeUInt32BE(hostOffset % WORD, at + WORD_BYTES);
  return bytes;
}

export function encodePointer(hostOffset: number, copied = false): Buffer {
  return putPointer(Buffer.allocUnsafe(POINTER_BYTES), 0, hostOffset, copied);
}

/** Every entry of a table that is not all zeros, unchecked, read past the cache. */
export function* pointersIn(
  file: HostFile,
  tableOffset: number,
  count: number,
): Generator<[index: number, pointer: Pointer]> {
  for (const { start, bytes } of scanTable(file, tableOffset, count * POINTER_BYTES)) {
    for (let at = 0; at < bytes.length; at += POINTER_BYTES) {
      const high = bytes.readInt32BE(at);
      const low = bytes.readInt32BE(at + WORD_BYTES);
      if ((high | low) !== 0) yield [(start + at) / POINTER_BYTES, decodePointer(high, low)];
    }
  }
}

/**
 * One L2 entry at a time, reused so that nothing is allocated for each cluster. A cluster without
 * subclusters is shown as 32 in one state, so that the two kinds of entry share all their logic.
 */
export class L2Entry {
  /** The subclusters that hold data. None, if the cluster is compressed. */
  data = 0;
  /** The subclusters that read as zeros. */
  zeros = 0;
  private high = 0;
  private low = 0;
  /** How many bits of the high word belong to a compressed cluster's offset. */
  private readonly compressedOffsetBits: number;

  constructor(private readonly header: Header) {
    this.compressedOffsetBits = 62 - (header.fields.clusterBits - 8) - 32;
  }

  load(tables: Tables, entryOffset: number): this {
    this.high = tables.u32be(entryOffset) | 0;
    this.low = tables.u32be(entryOffset + WORD_BYTES) | 0;
    if (!this.header.extendedL2) return this.deriveMasks();
    this.zeros = tables.u32be(entryOffset + POINTER_BYTES) | 0;
    this.data = tables.u32be(entryOffset + POINTER_BYTES + WORD_BYTES) | 0;
    return this;
  }

  decode(bytes: Buffer, at: number): this {
    this.high = bytes.readInt32BE(at);
    this.low = bytes.readInt32BE(at + WORD_BYTES);
    if (!this.header.extendedL2) return this.deriveMasks();
    this.zeros = bytes.readInt32BE(at + POINTER_BYTES);
    this.data = bytes.readInt32BE(at + POINTER_BYTES + WORD_BYTES);
    return this;
  }

  encode(bytes: Buffer, at: number): void {
    let { low } = this;
    if (this.header.extendedL2) {
      bytes.writeInt32BE(this.zeros, at + POINTER_BYTES);
      bytes.writeInt32BE(this.data, at + POINTER_BYTES + WORD_BYTES);
    } else if (!this.compressed) low = (low & ~LOW.zero) | (this.zeros & LOW.zero);
    bytes.writeInt32BE(this.high, at);
    bytes.writeInt32BE(low, at + WORD_BYTES);
  }

  get isBlank(): boolean {
    return (this.high | this.low | this.data | this.zeros) === 0;
  }

  get compressed(): boolean {
    return (this.high & HIGH.compressed) !== 0;
  }

  get copied(): boolean {
    return (this.high & HIGH.copied) !== 0;
  }

  set copied(copied: boolean) {
    this.high = copied ? this.high | HIGH.copied : this.high & ~HIGH.copied;
  }

  /** Whether an uncompressed host cluster is assigned. In a data file it may be at offset 0. */
  get hasCluster(): boolean {
    return !this.compressed && (this.hostOffset !== 0 || (this.header.hasDataFile && this.copied));
  }

  get hostOffset(): number {
    if (!this.compressed) return offsetIn(this.high, this.low);
    return (this.high & ((1 << this.compressedOffsetBits) - 1)) * WORD + (this.low >>> 0);
  }

  /** The length of the host range that it holds a reference to. */
  get hostBytes(): number {
    if (!this.compressed) return this.hasCluster ? this.header.clusterBytes : 0;
    const sectors = ((this.high & (HIGH.compressed - 1)) >>> this.compressedOffsetBits) + 1;
    return sectors * SECTOR - (this.hostOffset % SECTOR);
  }

  /** The stretches of the guest's cluster that are read from that host range. */
  *storedStretches(): Generator<[start: number, end: number]> {
    const subclusterBytes = this.header.clusterBytes / SUBCLUSTERS;
    const stored = this.compressed ? ALL : this.data;
    for (let first = 0; first < SUBCLUSTERS; first++) {
      const count = onesFrom(stored, first);
      if (count > 0) yield [first * subclusterBytes, (first + count) * subclusterBytes];
      first += count;
    }
  }

  /** Bits are set that must not be, but that do not change what the entry means. */
  get hasStrayBits(): boolean {
    if (this.compressed) return this.copied || (this.data | this.zeros) !== 0;
    const strayHigh = this.high & ~(HIGH.copied | HIGH.offset);
    return (strayHigh | (this.low & ~(LOW.offset | LOW.zero))) !== 0;
  }

  dropStrayBits(): void {
    if (this.compressed) {
      this.copied = false;
      this.data = this.zeros = 0;
      return;
    }
    this.high &= HIGH.copied | HIGH.offset;
    this.low &= LOW.offset;
  }

  /** Why the entry of the cluster at `guestOffset` makes no sense, whatever the file holds. */
  defect(guestOffset: number): string | undefined {
    const { clusterBytes, hasDataFile, fields } = this.header;
    if (this.compressed) return hasDataFile ? 'is compressed, in a data file' : undefined;
    if (this.zeros !== 0 && fields.version === 2) return 'has a zero flag, in version 2';
    if ((this.data & this.zeros) !== 0) return 'has subclusters that are both data and zeros';
    if (!this.hasCluster) return this.data === 0 ? undefined : 'has subclusters but no cluster';
    const { hostOffset } = this;
    if (this.low & LOW.offset & (clusterBytes - 1))
      return `points at the unaligned byte ${hostOffset}`;
    if (hasDataFile && hostOffset !== guestOffset) return 'is out of place in the data file';
    return undefined;
  }

  /** Assigns a cluster that nothing else refers to. The subclusters keep their states. */
  setCluster(hostOffset: number): void {
    if (this.compressed) this.data = this.zeros = 0;
    this.high = Math.floor(hostOffset / WORD) | HIGH.copied;
    this.low = (hostOffset % WORD) | 0;
  }

  dropCluster(): void {
    if (this.compressed) this.zeros = 0;
    this.high = this.low = this.data = 0;
  }

  setCompressed(hostOffset: number, storedBytes: number): void {
    const moreSectors = Math.ceil(((hostOffset % SECTOR) + storedBytes) / SECTOR) - 1;
    this.high =
      HIGH.compressed | (moreSectors << this.compressedOffsetBits) | Math.floor(hostOffset / WORD);
    this.low = (hostOffset % WORD) | 0;
    this.data = this.zeros = 0;
  }

  /** The last stream of a file may end before its sector does. */
  compressedIn(file: HostFile): CompressedCluster {
    const { hostOffset } = this;
    const { clusterBytes, compression } = this.header;
    const storedBytes = Math.min(this.hostBytes, file.size - hostOffset);
    const codec = compression === 'zstd' ? 'zstd' : 'deflate';
    return { file, hostOffset, storedBytes, codec, clusterBytes, neededBytes: clusterBytes };
  }

  private deriveMasks(): this {
    this.zeros = !this.compressed && this.low & LOW.zero ? ALL : 0;
    this.data = this.hasCluster ? ~this.zeros : 0;
    return this;
  }
}

/**
 * Visits every entry of an L2 table that is not blank, past the cache. An entry for which `visit`
 * returns true is written back. Most entries are plain: an aligned cluster of the image's own file,
 * with no defect, stray bit or zero flag. A run of them, with consecutive clusters and one
 * copied flag, goes to `takePlain`. As many as that returns are not decoded or visited.
 */
export function visitL2Table(
  file: HostFile,
  header: Header,
  tableOffset: number,
  visit: (entry: L2Entry, offsetInSpan: number) => boolean,
  takePlain?: (first: number, count: number, copied: boolean) => number,
): void {
  const { clusterBytes, l2EntryBytes, hasDataFile } = header;
  const entry = new L2Entry(header);
  for (const { start, bytes } of scanTable(file, tableOffset, clusterBytes)) {
    let changed = false;
    const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    // After a refusal, the rest of a run goes one by one, or it would be measured again and again.
    let refusedEnd = 0;
    for (let at = 0, end = bytes.length; at < end; at += l2EntryBytes) {
      const count =
        takePlain && !hasDataFile && at >= refusedEnd ? plainRunAt(words, at, header) : 0;
      if (takePlain && count > 0) {
        const high = words.getInt32(at);
        const first = offsetIn(high, words.getInt32(at + WORD_BYTES)) / clusterBytes;
        const taken = takePlain(first, count, (high & HIGH.copied) !== 0);
        refusedEnd = at + count * l2EntryBytes;
        at += Math.max(taken - 1, 0) * l2EntryBytes;
        if (taken > 0) continue;
      }
      if (entry.decode(bytes, at).isBlank) continue;
      if (!visit(entry, ((start + at) / l2EntryBytes) * clusterBytes)) continue;
      entry.encode(bytes, at);
      changed = true;
    }
    if (changed) file.writeBytes(tableOffset + start, bytes);
  }
}

function plainRunAt(words: DataView, start: number, header: Header): number {
  const { clusterBytes, l2EntryBytes, extendedL2 } = header;
  const high = words.getInt32(start);
  let low = words.getInt32(start + WORD_BYTES);
  const odd = (high & ~(HIGH.copied | HIGH.offset)) | (low & (clusterBytes - 1));
  if (odd !== 0 || ((high & HIGH.offset) | low) === 0) return 0;
  const end = words.byteLength;
  let at = start;
  // A run ends where the low word wraps, as the high one then changes.
  while (at < end && words.getInt32(at) === high && words.getInt32(at + WORD_BYTES) === low) {
    const bitmap = at + POINTER_BYTES;
    if (extendedL2 && words.getInt32(bitmap) & words.getInt32(bitmap + WORD_BYTES)) break;
    at += l2EntryBytes;
    low = (low + clusterBytes) | 0;
    if (low === 0) break;
  }
  return (at - start) / l2EntryBytes;
}
