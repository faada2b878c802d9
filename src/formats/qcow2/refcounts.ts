import { TableCache, Tables } from '../../disk/table-cache.js';
import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, KiB } from '../../units.js';
import { loadPointer, putPointer, WORD_BYTES } from './entries.js';
import {
  LARGEST_REFCOUNT_TABLE_BYTES,
  POINTER_BYTES,
  readHeader,
  switchHeader,
  type Header,
} from './header.js';

/** How refcounts of one width are packed into blocks. */
export class RefcountLayout {
  readonly bits: number;
  readonly perBlock: number;
  readonly highest: number;
  /** The clusters that the largest refcount table can count. */
  readonly mostClusters: number;

  constructor(
    readonly clusterBytes: number,
    readonly order: number,
  ) {
    this.bits = 2 ** order;
    this.perBlock = (clusterBytes * 8) / this.bits;
    this.highest = Math.min(2 ** this.bits - 1, Number.MAX_SAFE_INTEGER);
    this.mostClusters = (LARGEST_REFCOUNT_TABLE_BYTES / POINTER_BYTES) * this.perBlock;
  }

  static of(header: Header): RefcountLayout {
    return new RefcountLayout(header.clusterBytes, header.fields.refcountOrder);
  }

  /** Counts narrower than a byte start at its least significant bit; wider ones are big-endian. */
  get(bytes: Buffer, index: number): number {
    const { bits } = this;
    const at = (index * bits) >>> 3;
    if (bits <= 8) return ((bytes[at] ?? 0) >>> ((index * bits) & 7)) & this.highest;
    if (bits === 16) return ((bytes[at] ?? 0) << 8) | (bytes[at + 1] ?? 0);
    const word = bytes.readUInt32BE(at);
    return bits === 32 ? word : word * 2 ** 32 + bytes.readUInt32BE(at + WORD_BYTES);
  }

  /** Whether `count` counts from `index` on are all the same. */
  areAlike(bytes: Buffer, index: number, count: number): boolean {
    const width = this.bits / 8;
    if (width < 1) return count === 1;
    const [start, end] = [index * width, (index + count) * width];
    return count === 1 || bytes.compare(bytes, start + width, end, start, end - width) === 0;
  }

  set(bytes: Buffer, index: number, count: number): void {
    const { bits } = this;
    const at = (index * bits) >>> 3;
    if (bits <= 8) {
      const shift = (index * bits) & 7;
      bytes[at] = ((bytes[at] ?? 0) & ~(this.highest << shift)) | (count << shift);
    } else if (bits === 64) putPointer(bytes, at, count);
    else bytes.writeUIntBE(count, at, bits / 8);
  }

  blockOf(cluster: number): number {
    return Math.floor(cluster / this.perBlock);
  }

  /** The clusters of a table that can list `blocks`. */
  tableClustersFor(file: HostFile, blocks: number): number {
    if (blocks * this.perBlock > this.mostClusters) {
      throw fileError(
        'no-space',
        file,
        `its refcounts cannot cover more than ${formatSize(this.mostClusters * this.clusterBytes)}. ` +
          'Convert it to larger clusters or narrower refcounts.',
      );
    }
    return Math.ceil((blocks * POINTER_BYTES) / this.clusterBytes);
  }
}

export interface TablePlace {
  readonly hostOffset: number;
  readonly clusters: number;
}

const SLICE_BYTES = 4 * KiB;

/** The stored refcounts of an image that has been found sound, by cluster number. Write-through. */
export class Refcounts {
  readonly layout: RefcountLayout;
  readonly tables: Tables;
  private place: TablePlace | undefined;

  constructor(
    readonly file: HostFile,
    header: Header,
    cacheBytes: number,
  ) {
    this.layout = RefcountLayout.of(header);
    const sliceBytes = Math.min(SLICE_BYTES, header.clusterBytes);
    this.tables = new Tables(file, new TableCache(cacheBytes), sliceBytes);
  }

  get table(): TablePlace {
    if (this.place) return this.place;
    const { refcountTableOffset, refcountTableClusters } = readHeader(this.file).fields;
    return (this.place = { hostOffset: refcountTableOffset, clusters: refcountTableClusters });
  }

  get tableEntries(): number {
    return (this.table.clusters * this.layout.clusterBytes) / POINTER_BYTES;
  }

  switchTable({ hostOffset, clusters }: TablePlace): void {
    this.place = undefined; // Whether or not the switch fails, the header knows which table counts.
    switchHeader(this.file, { refcountTableOffset: hostOffset, refcountTableClusters: clusters });
  }

  /** 0 if there is no such block, and all its counts are 0. */
  blockOffset(block: number): number {
    if (block >= this.tableEntries) return 0;
    return loadPointer(this.tables, this.table.hostOffset + block * POINTER_BYTES).hostOffset;
  }

  get(cluster: number): number {
    let found = 0;
    this.update(cluster, 1, (count) => (found = count));
    return found;
  }

  /** Replaces the counts of some clusters, with at most one write for each block. */
  update(first: number, count: number, change: (count: number, cluster: number) => number): void {
    const { layout, tables } = this;
    const { perBlock, bits } = layout;
    for (let from = first, to; from < first + count; from = to) {
      const block = layout.blockOf(from);
      to = Math.min(first + count, (block + 1) * perBlock);
      const blockOffset = this.blockOffset(block);
      const startByte = Math.floor(((from % perBlock) * bits) / 8);
      const length = Math.ceil(((to - block * perBlock) * bits) / 8) - startByte;
      const bytes = blockOffset ? tables.read(blockOffset + startByte, length) : undefined;
      const firstInBytes = block * perBlock + (startByte * 8) / bits;
      let changed = false;
      for (let cluster = from; cluster < to; cluster++) {
        const old = bytes ? layout.get(bytes, cluster - firstInBytes) : 0;
        const wanted = change(old, cluster);
        if (wanted === old) continue;
        if (!bytes || wanted < 0 || wanted > layout.highest) {
          throw corrupt(this.file, `the refcount of cluster ${cluster} cannot become ${wanted}`);
        }
        layout.set(bytes, cluster - firstInBytes, wanted);
        changed = true;
      }
      if (bytes && changed) tables.write(blockOffset + startByte, bytes);
    }
  }
}
