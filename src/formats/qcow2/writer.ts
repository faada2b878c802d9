import { wholeUnits, type Allocation, type Clearing } from '../../disk/driver.js';
import type { ZeroMode } from '../../host/file-io.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp } from '../../units.js';
import { ALL, L2Entry, subclusterMask } from './entries.js';
import { SUBCLUSTERS, type Header } from './header.js';
import type { ClusterSpace } from './space.js';
import type { ClusterTables } from './tables.js';

interface HostRange {
  readonly hostOffset: number;
  length: number;
}

function appendRange(ranges: HostRange[], hostOffset: number, length: number): void {
  const last = ranges.at(-1);
  if (last && last.hostOffset + last.length === hostOffset) last.length += length;
  else ranges.push({ hostOffset, length });
}

/** Changes the L2 entries of the active disk, in an image that a survey has found sound. */
export class TableWriter {
  private readonly entry: L2Entry;
  private readonly granuleBytes: number;
  /** The data file's barrier count when assigned space was last punched, zeroed or abandoned. */
  private unsettledAt = -1;

  constructor(
    private readonly file: HostFile,
    private readonly dataFile: HostFile,
    private readonly guestFile: HostFile,
    private readonly header: Header,
    private readonly tables: ClusterTables,
    readonly space: ClusterSpace,
  ) {
    this.entry = new L2Entry(header);
    this.granuleBytes = header.clusterBytes / (header.extendedL2 ? SUBCLUSTERS : 1);
  }

  allocate(guestOffset: number, length: number, diskSize: number): Allocation {
    const { header, tables, entry, space, dataFile } = this;
    const { clusterBytes, hasDataFile, extendedL2 } = header;
    const clusterStart = alignDown(guestOffset, clusterBytes);
    entry.load(tables.l2, this.ownEntryOffset(guestOffset));
    // Its own cluster is filled where it is; a shared or compressed one moves whole.
    const stays = hasDataFile || (entry.hasCluster && entry.copied);
    const moves = !stays && entry.hostBytes > 0;
    let clusterOffset = hasDataFile ? clusterStart : entry.hostOffset;
    let count = this.countAlike(guestOffset, length, (distance) => {
      if (hasDataFile) return true;
      if (!entry.hasCluster || !entry.copied) return !stays && entry.hostBytes > 0 === moves;
      return stays && entry.hostOffset === clusterOffset + distance;
    });
    const fresh = stays ? undefined : space.take(count);
    if (fresh) {
      clusterOffset = fresh.hostOffset;
      count = fresh.length / clusterBytes;
    }
    const unitBytes = moves ? clusterBytes : this.granuleBytes;
    const start = alignDown(guestOffset, unitBytes);
    const end = Math.min(
      alignUp(guestOffset + length, unitBytes),
      clusterStart + count * clusterBytes,
    );
    const hostOffset = clusterOffset + start - clusterStart;
    const filledBytes = (hasDataFile ? Math.min(end, diskSize) : end) - start;
    if (hasDataFile) this.extendDataFile(start + filledBytes, diskSize);

    const assign = (showsData: boolean): void =>
      this.edit(start, end, (mask, distance) => {
        entry.setCluster(clusterOffset + distance);
        if (!showsData) return;
        entry.data |= mask;
        entry.zeros &= ~mask;
      });
    // Further allocations in these clusters must find them, even before this one is published.
    const linksNow = extendedL2 && !moves;
    if (linksNow && (fresh || hasDataFile)) assign(false);
    return {
      guestOffset: start,
      length: filledBytes,
      file: this.guestFile,
      hostOffset,
      // Zeros in the file do not decrypt to zeros.
      zeroed: !header.luksArea && (fresh?.zeroed ?? this.isDurableHole(hostOffset, filledBytes)),
      publish: () => assign(true),
      abandon: () => {
        this.unsettledAt = dataFile.barriers;
        if (fresh && !linksNow) space.release(fresh.hostOffset, fresh.length);
      },
    };
  }

  clear(guestOffset: number, length: number, mode: ZeroMode, diskSize: number): Clearing {
    const { header, tables, entry } = this;
    const { clusterBytes } = header;
    const hasParent = header.backingName !== undefined;
    const hasZeroFlag = header.fields.version > 2;
    if (header.rawDataFile || (hasParent && !hasZeroFlag)) return { done: false, length };
    if (!hasParent && (tables.select(guestOffset) === 0 || !hasZeroFlag)) {
      const run = tables.map(guestOffset, length);
      if (run.kind === 'absent') return { done: true, length: run.length };
      if (mode === 'keep') {
        if (run.kind === 'data' && run.inPlace) return { done: false, length: run.length };
        // Version 2 cannot keep a cluster that it shares.
        [length, mode] = [run.length, 'punch'];
      }
    }
    const clusterStart = alignDown(guestOffset, clusterBytes);
    const reach = clusterStart + tables.clustersFor(guestOffset, length) * clusterBytes;
    length = Math.min(length, reach - guestOffset);
    const whole = wholeUnits(guestOffset, length, this.granuleBytes, diskSize);
    if (!whole.done) return whole;
    let end = guestOffset + whole.length;
    if (end === diskSize) end = alignUp(end, clusterBytes);

    // A compressed cluster has no subclusters, so a part of one is zeroed by copying it.
    const isCompressed = (at: number): boolean =>
      tables.select(at) !== 0 && entry.load(tables.l2, tables.select(at)).compressed;
    const firstEnd = clusterStart + clusterBytes;
    if ((guestOffset > clusterStart || end < firstEnd) && isCompressed(guestOffset)) {
      return { done: false, length: Math.min(length, firstEnd - guestOffset) };
    }
    if (end % clusterBytes !== 0 && isCompressed(end)) end = alignDown(end, clusterBytes);
    this.zeroEntries(guestOffset, end, mode, hasParent || mode === 'keep');
    return { done: true, length: Math.min(end, diskSize) - guestOffset };
  }

  /** Makes whole clusters absent, all in one table. What they held need not stay readable. */
  drop(guestOffset: number, end: number): void {
    if (this.tables.select(guestOffset) !== 0) this.zeroEntries(guestOffset, end, 'punch', false);
  }

  /** For a cluster that is absent. The caller has counted the reference. */
  linkCompressed(guestOffset: number, hostOffset: number, storedBytes: number): void {
    this.edit(guestOffset, guestOffset + this.header.clusterBytes, () =>
      this.entry.setCompressed(hostOffset, storedBytes),
    );
  }

  private zeroEntries(start: number, end: number, mode: ZeroMode, flagged: boolean): void {
    const { entry, header, space } = this;
    const { clusterBytes, hasDataFile } = header;
    const subclusterBytes = clusterBytes / SUBCLUSTERS;
    const holes: HostRange[] = [];
    const freed: HostRange[] = [];
    this.unsettledAt = this.dataFile.barriers;
    this.edit(start, end, (mask) => {
      const { hostOffset } = entry;
      if (entry.compressed) entry.dropCluster();
      entry.data &= ~mask;
      entry.zeros = flagged ? entry.zeros | mask : entry.zeros & ~mask;
      if (mode === 'keep' || !entry.hasCluster) return undefined;
      const isOwn = hasDataFile || entry.copied;
      if (entry.data !== 0) {
        const first = SUBCLUSTERS - 1 - Math.clz32(mask & -mask);
        const length = (SUBCLUSTERS - Math.clz32(mask) - first) * subclusterBytes;
        if (isOwn) appendRange(holes, hostOffset + first * subclusterBytes, length);
        return undefined;
      }
      entry.dropCluster();
      if (!isOwn) return undefined;
      appendRange(hasDataFile ? holes : freed, hostOffset, clusterBytes);
      return 'released by caller';
    });
    // Holes need no barrier: should a crash bring the entries back, they lead to the new zeros.
    // Under a cipher they would lead to garbage. There, `space` punches after the next barrier,
    // and what stays assigned, and so may be written again at any time, gets one now.
    const isPlain = !header.luksArea;
    if (!isPlain && holes.length > 0) this.file.sync();
    for (const { hostOffset, length } of holes) this.dataFile.release(hostOffset, length);
    for (const { hostOffset, length } of freed) {
      const isInside = hostOffset + length <= this.file.size;
      const isPunched = isPlain && this.file.release(hostOffset, length);
      space.release(hostOffset, length, isPunched && isInside);
    }
  }

  /**
   * Loads each entry of a range into `entry` for `change`, writes them all at once, and releases
   * what they no longer point to. `mask` holds the subclusters inside the range.
   */
  private edit(
    start: number,
    end: number,
    change: (mask: number, distance: number) => 'released by caller' | void,
  ): void {
    const { entry, tables } = this;
    const { clusterBytes, l2EntryBytes, hasDataFile } = this.header;
    const subclusterBytes = clusterBytes / SUBCLUSTERS;
    const clusterStart = alignDown(start, clusterBytes);
    const count = Math.ceil((end - clusterStart) / clusterBytes);
    const entryOffset = this.ownEntryOffset(start);
    const bytes = tables.l2.read(entryOffset, count * l2EntryBytes);
    const replaced: HostRange[] = [];
    for (let index = 0; index < count; index++) {
      const at = clusterStart + index * clusterBytes;
      const mask =
        at >= start && at + clusterBytes <= end
          ? ALL
          : subclusterMask(
              Math.max(start - at, 0) / subclusterBytes,
              Math.min(end - at, clusterBytes) / subclusterBytes,
            );
      const { hostOffset, hostBytes } = entry.decode(bytes, index * l2EntryBytes);
      const isHandled = change(mask, index * clusterBytes) !== undefined || hasDataFile;
      if (hostBytes > 0 && entry.hostOffset !== hostOffset && !isHandled) {
        replaced.push({ hostOffset, length: hostBytes });
      }
      entry.encode(bytes, index * l2EntryBytes);
    }
    tables.l2.write(entryOffset, bytes);
    for (const { hostOffset, length } of replaced) this.space.release(hostOffset, length);
  }

  /** How many clusters at the start of a range have an `entry` that passes `isAlike`. */
  private countAlike(
    guestOffset: number,
    length: number,
    isAlike: (distance: number) => boolean,
  ): number {
    const { clusterBytes, l2EntryBytes } = this.header;
    const entryOffset = this.tables.select(guestOffset);
    const most = this.tables.clustersFor(guestOffset, length);
    let count = 1;
    for (; count < most; count++) {
      this.entry.load(this.tables.l2, entryOffset + count * l2EntryBytes);
      if (!isAlike(count * clusterBytes)) break;
    }
    return count;
  }

  /** Where the entry of a guest offset is, in a table that exists and may be changed. */
  private ownEntryOffset(guestOffset: number): number {
    const { tables, space } = this;
    const { clusterBytes } = this.header;
    const entryOffset = tables.select(guestOffset);
    if (entryOffset !== 0 && tables.tableCopied) return entryOffset;
    if (entryOffset === 0) {
      tables.link(guestOffset, space.takeZeroed());
      return tables.select(guestOffset);
    }
    // Data is counted once for each L1 table that leads to it, so the copy changes no such count.
    const shared = tables.tableOffset;
    const copy = tables.l2.read(shared, clusterBytes);
    const copyOffset = space.store(copy);
    // The copy must be durable first: the other order could point L1 at zeros.
    this.file.sync();
    tables.link(guestOffset, copyOffset);
    space.release(shared, clusterBytes);
    return tables.select(guestOffset);
  }

  private isDurableHole(hostOffset: number, length: number): boolean {
    if (this.dataFile.barriers === this.unsettledAt) return false;
    const found = this.dataFile.holeAt(hostOffset, length);
    return found.hole && found.length === length;
  }

  /** To the disk's size at once, so that one barrier serves all later allocations. */
  private extendDataFile(neededBytes: number, diskSize: number): void {
    const { dataFile } = this;
    if (dataFile.size >= neededBytes) return;
    dataFile.truncate(diskSize);
    dataFile.sync();
  }
}
