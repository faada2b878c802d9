import type { Run } from '../../disk/driver.js';
import { TableCache, Tables } from '../../disk/table-cache.js';
import { corrupt, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, KiB } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import type { CachePlan } from './cache-sizes.js';
import { encodePointer, L2Entry, loadPointer, onesFrom } from './entries.js';
import { LARGEST_L1_BYTES, POINTER_BYTES, SUBCLUSTERS, type Header } from './header.js';
import { l1EntriesInFile, MetadataGuard, type Root } from './metadata-guard.js';

/** Bounds the work of one call, as a table may have 262,144 entries. */
export const MOST_CLUSTERS_AT_ONCE = 8192;
const L1_SLICE_BYTES = 4 * KiB;

/** The L1 and L2 tables of one disk: where each guest range is. */
export class ClusterTables {
  readonly l2: Tables;
  /** The L2 table that `select` found, or 0. */
  tableOffset = 0;
  /** Whether nothing else refers to that table. */
  tableCopied = false;
  private selected = -1;
  private readonly l1: Tables;
  private readonly entry: L2Entry;
  /** Where the metadata lies. Dropped once a survey has checked every entry. */
  private guard: MetadataGuard | undefined;

  constructor(
    private readonly file: HostFile,
    private readonly guestFile: HostFile,
    private readonly header: Header,
    private readonly root: Root,
    context: Pick<OpenContext, 'tableCache' | 'cacheSizes'>,
    caches: CachePlan,
    snapshotTableBytes: number,
  ) {
    const { clusterBytes } = header;
    const l2Cache = context.cacheSizes ? new TableCache(caches.l2Bytes) : context.tableCache;
    this.l2 = new Tables(file, l2Cache, caches.sliceBytes);
    this.l1 = new Tables(file, context.tableCache, Math.min(L1_SLICE_BYTES, clusterBytes));
    this.entry = new L2Entry(header);

    const l1Bytes = root.l1Size * POINTER_BYTES;
    if (l1Bytes > 0) {
      const { l1TableOffset: hostOffset } = root;
      if (l1Bytes > LARGEST_L1_BYTES || hostOffset === 0 || hostOffset % clusterBytes !== 0) {
        throw corrupt(file, `it has an L1 table of ${l1Bytes} bytes at byte ${hostOffset}`);
      }
    }
    this.guard = new MetadataGuard(file, header, root, snapshotTableBytes);
  }

  trustEntries(): void {
    this.guard = undefined;
  }

  forgetAll(): void {
    this.l1.forgetAll();
    this.l2.forgetAll();
    this.selected = -1;
  }

  /** Finds the L2 table of a guest offset, and returns where its entry is, or 0. */
  select(guestOffset: number): number {
    const { tableSpan, clusterBytes, l2EntryBytes } = this.header;
    const index = Math.floor(guestOffset / tableSpan);
    if (index !== this.selected) this.loadL1Entry(index);
    if (this.tableOffset === 0) return 0;
    const inSpan = guestOffset - index * tableSpan;
    return this.tableOffset + Math.floor(inSpan / clusterBytes) * l2EntryBytes;
  }

  /** Links a table that is durable, and that nothing else refers to. */
  link(guestOffset: number, tableOffset: number): void {
    const index = Math.floor(guestOffset / this.header.tableSpan);
    this.selected = -1;
    this.l2.forget(tableOffset, this.header.clusterBytes);
    this.l1.write(
      this.root.l1TableOffset + index * POINTER_BYTES,
      encodePointer(tableOffset, true),
    );
  }

  /** How many clusters a range touches, as far as one call goes. */
  clustersFor(guestOffset: number, length: number): number {
    const { tableSpan, clusterBytes } = this.header;
    const inTable = Math.min(length, tableSpan - (guestOffset % tableSpan));
    const count = Math.ceil(((guestOffset % clusterBytes) + inTable) / clusterBytes);
    return Math.min(count, MOST_CLUSTERS_AT_ONCE);
  }

  map(guestOffset: number, length: number): Run {
    let entryOffset = this.select(guestOffset);
    if (entryOffset === 0) return this.mapWithoutTable(guestOffset, length);
    const { clusterBytes, l2EntryBytes } = this.header;
    const entry = this.entry.load(this.l2, entryOffset);
    const clusterStart = alignDown(guestOffset, clusterBytes);
    const intoCluster = guestOffset - clusterStart;
    const defect = entry.defect(clusterStart);
    if (defect) throw corrupt(this.file, `the entry for guest offset ${clusterStart} ${defect}`);
    if (entry.compressed) return this.mapCompressed(intoCluster, length);

    const { hostOffset, hasCluster, copied } = entry;
    const subclusterBytes = clusterBytes / SUBCLUSTERS;
    const first = Math.floor(intoCluster / subclusterBytes);
    const kind =
      (entry.data >>> first) & 1 ? 'data' : (entry.zeros >>> first) & 1 ? 'zero' : 'absent';
    let reach = (first + onesFrom(maskOf(entry, kind), first)) * subclusterBytes;
    if (reach < intoCluster + length) {
      const end = this.clustersFor(guestOffset, length) * clusterBytes;
      for (let next = clusterBytes; reach === next && next < end; next += clusterBytes) {
        entry.load(this.l2, (entryOffset += l2EntryBytes));
        if (entry.compressed || entry.hasCluster !== hasCluster) break;
        if (kind === 'data' && (entry.hostOffset !== hostOffset + next || entry.copied !== copied))
          break;
        if (entry.defect(clusterStart + next)) break;
        reach += onesFrom(maskOf(entry, kind), 0) * subclusterBytes;
      }
    }
    length = Math.min(length, reach - intoCluster);
    if (kind !== 'data') return { kind, length, keepsSpace: hasCluster };
    return {
      kind,
      length: this.usableData(hostOffset + intoCluster, length, intoCluster),
      file: this.guestFile,
      hostOffset: hostOffset + intoCluster,
      inPlace: this.header.hasDataFile || (copied && this.tableCopied),
    };
  }

  private loadL1Entry(index: number): void {
    const { file, guard, root } = this;
    this.selected = -1;
    this.tableOffset = 0;
    // A snapshot's table may be shorter than its disk needs.
    if (index < root.l1Size) {
      const pointer = loadPointer(this.l1, root.l1TableOffset + index * POINTER_BYTES);
      this.tableOffset = pointer.hostOffset;
      this.tableCopied = pointer.copied;
    }
    const { tableOffset } = this;
    if (guard && tableOffset !== 0) {
      const { clusterBytes } = this.header;
      const what = (): string => `the L2 table at byte ${tableOffset}`;
      if (tableOffset % clusterBytes !== 0) throw corrupt(file, `${what()} is unaligned`);
      if (tableOffset + clusterBytes > file.size) throw truncated(file, what());
      const other = guard.underTable(tableOffset, this.tableCopied);
      if (other) throw corrupt(file, `${what()} overlaps ${other}`);
    }
    this.selected = index;
  }

  private mapWithoutTable(guestOffset: number, length: number): Run {
    const { tableSpan } = this.header;
    const { l1TableOffset, l1Size } = this.root;
    const end = Math.min(Math.ceil((guestOffset + length) / tableSpan), l1Size);
    const inFile = l1EntriesInFile(this.file, this.root);
    for (let index = this.selected + 1; index < end; index++) {
      if (
        index >= inFile ||
        loadPointer(this.l1, l1TableOffset + index * POINTER_BYTES).hostOffset !== 0
      ) {
        return { kind: 'absent', length: index * tableSpan - guestOffset };
      }
    }
    return { kind: 'absent', length };
  }

  private mapCompressed(offsetInCluster: number, length: number): Run {
    const { file } = this;
    const cluster = this.entry.compressedIn(file);
    const { hostOffset, storedBytes, clusterBytes } = cluster;
    if (storedBytes <= 0) throw truncated(file, `the compressed data at byte ${hostOffset}`);
    const metadata = this.guard?.layout.overlap(hostOffset, storedBytes);
    if (metadata) throw corrupt(file, `a table puts data at byte ${hostOffset}, on ${metadata}`);
    length = Math.min(length, clusterBytes - offsetInCluster);
    return { kind: 'compressed', length, cluster, offsetInCluster };
  }

  private usableData(hostOffset: number, length: number, intoCluster: number): number {
    const { guard, header, guestFile } = this;
    if (guard && !header.hasDataFile) {
      return guard.layout.usableData(hostOffset, length, intoCluster, header.clusterBytes);
    }
    const available = guestFile.size - hostOffset;
    if (available <= 0) throw truncated(guestFile, `the data at byte ${hostOffset}`);
    return Math.min(length, available);
  }
}

function maskOf(entry: L2Entry, kind: 'data' | 'zero' | 'absent'): number {
  return kind === 'data' ? entry.data : kind === 'zero' ? entry.zeros : ~(entry.data | entry.zeros);
}
