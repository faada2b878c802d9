import { alignDown, alignUp, SECTOR, TiB } from '../../units.js';
import type { Findings, GuestRange } from '../contract/findings.js';
import { clustersOf, readBitmaps, tableSizeFor } from './bitmaps.js';
import { Census, MARK } from './census.js';
import { PACKED } from './contests.js';
import { doubtOnLuksArea } from './encryption.js';
import { ALL, encodePointer, pointersIn, visitL2Table, type L2Entry } from './entries.js';
import { FileEnd } from './file-end.js';
import { LARGEST_L1_BYTES, POINTER_BYTES } from './header.js';
import { l1EntriesInFile, type Root } from './metadata-guard.js';
import { ShownDisk, type Doubts, type Stretch } from './shown-disk.js';
import { readSnapshots, type Snapshot, type SnapshotList } from './snapshot-table.js';
import type { Subject } from './subject.js';

/** What an earlier walk has settled about clusters that two things claim. */
export interface Verdicts {
  /** Host offsets that an L1 entry gives, but that hold no L2 table. */
  readonly notTables: Set<number>;
  /** Clusters that do hold refcounts. */
  readonly refcountClusters: Set<number>;
  readonly doubts?: Doubts;
}

export interface L2Use {
  /** How many L1 entries lead to it, and so to each of its clusters. */
  references: number;
  readonly guestOffset: number;
  /** Of the largest disk that uses it. */
  diskSize: number;
  /** The guest offsets at which the shown disk has it: as a rule one, or none. */
  readonly shownAt: number[];
  /** The first that uses it; undefined if the active disk does. */
  readonly snapshot: Snapshot | undefined;
}

/** An entry that points this far past the end is garbage, not the trace of a cut-off file. */
const IMPLAUSIBLE_DISTANCE = 16 * TiB;

/** Counts every reference that the header, the tables, the snapshots and the bitmaps hold. */
export class References {
  readonly census = new Census();
  readonly l2Tables = new Map<number, L2Use>();
  /** Entries that cannot be followed. */
  badEntries = 0;
  readonly lostSnapshots: Snapshot[] = [];
  lostSnapshotTable = false;
  lostBitmaps = false;
  /** Damage that a repair could make worse. */
  unmendable: string | undefined;
  allocatedClusters = 0;
  compressedClusters = 0;
  /** For each table that has no more sensible entries than others, the difference. */
  private readonly weakTables = new Map<number, number>();
  /** Tables with several entries, none of which is sensible. */
  private readonly garbageTables = new Set<number>();
  /** The offsets of metadata clusters that an entry says hold data. */
  private readonly disputed = new Set<number>();
  private readonly fileEnd: FileEnd;
  private readonly shown: ShownDisk;

  /** With `mend`, it also drops the bad entries and clears stray bits. */
  constructor(
    private readonly subject: Subject,
    private readonly findings: Findings,
    private readonly verdicts?: Verdicts,
    private readonly mend = false,
  ) {
    const { file, header } = subject;
    const { fields } = header;
    const list = readSnapshots(file, header);
    this.shown = new ShownDisk(subject, list, verdicts?.doubts);
    this.fileEnd = new FileEnd(subject);
    this.census.add(0, 1, MARK.metadata);
    for (const cluster of verdicts?.refcountClusters ?? [])
      this.census.add(cluster, 0, MARK.metadata);
    this.claimLuksArea();
    const active = this.claimActiveL1();
    const snapshots = this.claimSnapshots(list);
    this.claimBitmaps();
    this.followL1(active, fields.size, undefined);
    for (const snapshot of snapshots) this.followL1(snapshot, snapshot.info.size, snapshot);
    let done = 0;
    for (const [tableOffset, use] of this.l2Tables) {
      subject.progress?.(done++, this.l2Tables.size);
      this.followL2(tableOffset, use);
    }
  }

  /** Tables that are mostly nonsense, and that an entry takes for data. */
  get notTables(): Set<number> {
    return this.disputedTables((sense) => sense < 0);
  }

  /** Tables that could as well be data, so that even their blank entries say nothing. */
  get doubtfulTables(): Set<number> {
    return new Set([...this.disputedTables((sense) => sense === 0), ...this.garbageTables]);
  }

  private disputedTables(fits: (sense: number) => boolean): Set<number> {
    return new Set([...this.disputed].filter((table) => fits(this.weakTables.get(table) ?? 1)));
  }

  private claimLuksArea(): void {
    const { file, header } = this.subject;
    if (!header.luksArea) return;
    const { offset, length } = header.luksArea;
    const what = 'the LUKS header';
    const isInside = offset + length <= file.size;
    const doubt = isInside && doubtOnLuksArea(file, header.luksArea, header.clusterBytes);
    const isSound = doubt
      ? this.reject(`${what} at byte ${offset} ${doubt}`)
      : this.claim(what, offset, length, 0, this.shown.rangeIn(this.shown.snapshot, 0));
    if (!isSound) this.unmendable = 'its LUKS header is damaged or out of place';
  }

  /** Returns the part of the table that can be followed. */
  private claimActiveL1(): Root {
    const { file, header } = this.subject;
    const { l1TableOffset, l1Size } = header.fields;
    const inFile = l1EntriesInFile(file, header.fields);
    if (inFile < l1Size) {
      const guest = this.shown.rangeIn(undefined, inFile * header.tableSpan);
      this.findings.pastEnd(`the L1 table at byte ${l1TableOffset}`, guest);
    }
    const bytes = inFile * POINTER_BYTES;
    const isSound = this.claim(
      'the L1 table',
      l1TableOffset,
      bytes,
      0,
      this.shown.rangeIn(undefined, 0),
    );
    if (!isSound || inFile < l1Size) this.unmendable = 'its L1 table is lost';
    return { l1TableOffset, l1Size: isSound ? inFile : 0 };
  }

  /** Counts a table that has clusters of its own, or reports why it cannot be there. */
  private claim(
    what: string,
    hostOffset: number,
    bytes: number,
    marks: number,
    guest?: GuestRange,
  ): boolean {
    const { file, header } = this.subject;
    const first = hostOffset / header.clusterBytes;
    const end = first + Math.ceil(bytes / header.clusterBytes);
    if (bytes === 0) return true;
    what += ` at byte ${hostOffset}`;
    if (!Number.isInteger(first)) return this.reject(`${what} is unaligned`, guest);
    if (hostOffset + bytes > file.size) {
      this.findings.pastEnd(what, guest);
      return false;
    }
    for (let cluster = first; cluster < end; cluster++) {
      if (this.isMetadata(cluster, !(marks & MARK.inactive))) {
        return this.reject(`${what} overlaps other metadata`, guest);
      }
    }
    for (let cluster = first; cluster < end; cluster++) {
      this.census.add(cluster, 1, MARK.metadata | marks);
    }
    return true;
  }

  private reject(message: string, guest?: GuestRange): false {
    this.findings.corruption(message, guest);
    return false;
  }

  private isMetadata(cluster: number, isWantedByActiveDisk: boolean): boolean {
    const marks = this.census.marks(cluster);
    if (marks & MARK.inactive && isWantedByActiveDisk) {
      this.unmendable = 'the disk overlaps a snapshot or a bitmap, and either may be the right one';
    }
    return (marks & MARK.metadata) !== 0;
  }

  private claimSnapshots({ snapshots, tableBytes, damage }: SnapshotList): Snapshot[] {
    const { file, header } = this.subject;
    const { snapshotsOffset, version } = header.fields;
    if (damage?.code === 'truncated' && snapshotsOffset >= file.size) {
      this.findings.pastEnd('the snapshot table');
      this.lostSnapshotTable = true;
      return [];
    }
    if (damage) this.reject('the snapshot table is malformed');
    if (damage || !this.claim('the snapshot table', snapshotsOffset, tableBytes, MARK.inactive)) {
      this.unmendable = 'its snapshot table is damaged';
      const { snapshot } = this.shown;
      if (snapshot) this.reject('the snapshot is in doubt', this.shown.rangeIn(snapshot, 0));
      return [];
    }
    return snapshots.filter((snapshot) => {
      const name = `snapshot "${snapshot.info.name}"`;
      const bytes = snapshot.l1Size * POINTER_BYTES;
      const guest = this.shown.rangeIn(snapshot, 0);
      if (version > 2 && !snapshot.recordsSize) this.reject(`${name} does not record its size`);
      const isSound =
        bytes > LARGEST_L1_BYTES
          ? this.reject(`the L1 table of ${name} is too large`, guest)
          : this.claim(
              `the L1 table of ${name}`,
              snapshot.l1TableOffset,
              bytes,
              MARK.inactive,
              guest,
            );
      if (!isSound) this.lostSnapshots.push(snapshot);
      return isSound;
    });
  }

  private claimBitmaps(): void {
    const { file, header } = this.subject;
    const claim = (what: string, hostOffset: number, bytes: number): boolean =>
      this.claim(what, hostOffset, bytes, MARK.inactive);
    const { bitmaps, hostOffset, bytes, damage } = readBitmaps(file, header);
    const isSound =
      (damage
        ? this.reject('the bitmap directory cannot be read')
        : claim('the bitmap directory', hostOffset, bytes)) &&
      bitmaps.every((bitmap) => {
        const { name, granularity, inUse, tableOffset, tableSize } = bitmap;
        const what = `bitmap "${name}"`;
        if (!inUse && tableSize !== tableSizeFor(header, granularity, header.fields.size))
          return this.reject(`the table of ${what} does not fit the disk's size`);
        if (!claim(`the table of ${what}`, tableOffset, tableSize * POINTER_BYTES)) return false;
        for (const cluster of clustersOf(file, bitmap)) {
          if (cluster === undefined)
            return this.reject(`an entry of ${what} has reserved bits set`);
          if (!claim(`a cluster of ${what}`, cluster, header.clusterBytes)) return false;
        }
        return true;
      });
    this.lostBitmaps = !isSound;
  }

  private followL1(root: Root, diskSize: number, snapshot: Snapshot | undefined): void {
    const { file, header } = this.subject;
    const { clusterBytes, tableSpan } = header;
    const what = `an L2 table${ofSnapshot(snapshot)}`;
    const neededBytes = alignUp(Math.ceil(diskSize / tableSpan) * POINTER_BYTES, clusterBytes);
    for (const [index, pointer] of pointersIn(file, root.l1TableOffset, root.l1Size)) {
      const { hostOffset, copied } = pointer;
      const guestOffset = index * tableSpan;
      const guest = this.shown.rangeIn(snapshot, guestOffset, tableSpan);
      const known = this.l2Tables.get(hostOffset);
      const hasStrayBits = pointer.hasOtherBits || hostOffset === 0;
      let isSound = true;
      if (known) {
        known.references++;
        known.diskSize = Math.max(known.diskSize, diskSize);
        this.census.add(hostOffset / clusterBytes, 1, 0);
      } else if (this.verdicts?.notTables.has(hostOffset)) {
        isSound = this.reject(`${what} at byte ${hostOffset} holds something else`, guest);
      } else if (hostOffset > 0) {
        isSound = this.claim(what, hostOffset, clusterBytes, snapshot ? MARK.inactive : 0, guest);
        if (isSound)
          this.l2Tables.set(hostOffset, {
            references: 1,
            guestOffset,
            diskSize,
            snapshot,
            shownAt: [],
          });
      }
      if (!isSound) {
        this.badEntries++;
        if (index * POINTER_BYTES >= neededBytes && !snapshot) {
          this.unmendable = 'its L1 table is longer than the disk needs, and may cover other data';
        }
      } else if (hasStrayBits) this.reject(`L1 entry ${index} has reserved bits set`);
      if (isSound && hostOffset > 0) {
        if (guest) this.l2Tables.get(hostOffset)?.shownAt.push(guestOffset);
        if (!snapshot) this.census.add(hostOffset / clusterBytes, 0, flagMark(copied));
        const doubt = this.shown.doubtOnTable(pointer, guestOffset, guest !== undefined);
        if (doubt) this.reject(`${what} at byte ${hostOffset} ${doubt}`, guest);
      }
      if (this.mend && (!isSound || hasStrayBits)) {
        const mended =
          isSound && hostOffset > 0 ? encodePointer(hostOffset, copied) : encodePointer(0);
        file.writeBytes(root.l1TableOffset + index * POINTER_BYTES, mended);
      }
    }
  }

  private followL2(tableOffset: number, use: L2Use): void {
    const { file, header } = this.subject;
    let [sense, nonsense] = [0, 0];
    const wholeClusters = Math.floor(file.size / header.clusterBytes);
    // The short way for clusters inside the file. It leaves any trouble to `countEntry`.
    const takePlain = (first: number, count: number, copied: boolean): number => {
      const marks = use.snapshot ? 0 : flagMark(copied);
      const taken = this.census.addData(
        first,
        Math.min(count, wholeClusters - first),
        use.references,
        marks,
      );
      if (!use.snapshot) this.allocatedClusters += taken;
      sense += taken;
      return taken;
    };
    const visit = (entry: L2Entry, offsetInSpan: number): boolean => {
      const guestOffset = use.guestOffset + offsetInSpan;
      const defect = entry.defect(guestOffset);
      const { hasStrayBits } = entry;
      if (defect || this.isGarbage(entry)) nonsense++;
      else sense++;
      const isSound = defect
        ? this.rejectEntry(use, guestOffset, defect)
        : this.countEntry(entry, use, guestOffset);
      if (isSound && !hasStrayBits) return this.vetDataFileFlag(entry, guestOffset);
      if (isSound) {
        this.reject(`the entry for guest offset ${guestOffset} has reserved bits set`);
        entry.dropStrayBits();
      } else {
        this.badEntries++;
        // The parent's older bytes must not pass for what was lost.
        const zeros = defect || entry.compressed ? ALL : entry.zeros | entry.data;
        entry.dropCluster();
        entry.zeros = header.fields.version > 2 ? zeros : 0;
      }
      return this.mend;
    };
    visitL2Table(file, header, tableOffset, visit, this.verdicts?.doubts ? undefined : takePlain);
    if (sense <= nonsense) this.weakTables.set(tableOffset, sense - nonsense);
    if (sense === 0 && nonsense > 1) this.garbageTables.add(tableOffset);
  }

  private isGarbage(entry: L2Entry): boolean {
    const { file, header } = this.subject;
    const isOutside = entry.hostOffset >= file.size + IMPLAUSIBLE_DISTANCE && !header.hasDataFile;
    return entry.hasStrayBits || isOutside;
  }

  private vetDataFileFlag(entry: L2Entry, guestOffset: number): boolean {
    if (!this.subject.header.hasDataFile || !entry.hasCluster || entry.copied) return false;
    this.reject(`the entry for guest offset ${guestOffset} lacks its copied flag`);
    entry.copied = true;
    return this.mend;
  }

  /** Reports an entry, with the stretches that it costs. Without `problem`, it is past the end. */
  private rejectEntry(
    use: L2Use,
    guestOffset: number,
    problem?: string,
    lost: Stretch[] = [[0, this.subject.header.clusterBytes]],
  ): false {
    const what = `the cluster at guest offset ${guestOffset}${ofSnapshot(use.snapshot)}`;
    const ranges = this.shown.rangesOf(use.shownAt, guestOffset - use.guestOffset, lost);
    for (const guest of ranges.length > 0 ? ranges : [undefined]) {
      if (problem) this.reject(`${what} ${problem}`, guest);
      else this.findings.pastEnd(what, guest);
    }
    return false;
  }

  private countEntry(entry: L2Entry, use: L2Use, guestOffset: number): boolean {
    const { header, dataFile } = this.subject;
    const { clusterBytes } = header;
    const { hostOffset, hostBytes, compressed } = entry;
    if (hostBytes === 0) return true;
    if (
      hostOffset + hostBytes > dataFile.size &&
      this.fileEnd.cuts(entry, use.diskSize - guestOffset)
    ) {
      // A part of a sector cannot be decrypted.
      const unitBytes = header.luksArea ? SECTOR : 1;
      const inFile = compressed ? 0 : alignDown(dataFile.size - hostOffset, unitBytes);
      const lost = [...entry.storedStretches()].map(([start, end]): Stretch => [
        Math.max(start, inFile),
        end,
      ]);
      // In a file that is only cut off, the entry is right, and so is what it says of zeros.
      this.rejectEntry(use, guestOffset, undefined, this.isGarbage(entry) ? undefined : lost);
      if (compressed || hostOffset >= dataFile.size) return false;
      // Filling it up with zeros would not make the rest read as zeros.
      if (header.luksArea) this.unmendable = 'it ends inside an encrypted cluster';
      // The start of the cluster can still be read, so it stays.
      if (this.mend) dataFile.truncate(hostOffset + clusterBytes);
      this.badEntries++;
    }
    const first = Math.floor(hostOffset / clusterBytes);
    const end = header.hasDataFile ? first : Math.ceil((hostOffset + hostBytes) / clusterBytes);
    for (let cluster = first; cluster < end; cluster++) {
      if (this.isMetadata(cluster, !use.snapshot)) {
        this.disputed.add(cluster * clusterBytes);
        const problem = `lies on metadata, at byte ${hostOffset}`;
        return this.rejectEntry(use, guestOffset, problem);
      }
    }
    const isFlagged = !compressed && !use.snapshot;
    const marks = isFlagged ? flagMark(entry.copied) : 0;
    for (let cluster = first; cluster < end; cluster++)
      this.census.add(cluster, use.references, marks);
    const place = compressed ? PACKED : guestOffset;
    const doubt = this.shown.doubtOnData(first, end, place, use.shownAt.length > 0);
    if (doubt) this.rejectEntry(use, guestOffset, `${doubt}, at byte ${hostOffset}`);
    if (use.snapshot) return true;
    this.allocatedClusters++;
    if (compressed) this.compressedClusters++;
    return true;
  }
}

function ofSnapshot(snapshot: Snapshot | undefined): string {
  return snapshot ? ` of snapshot "${snapshot.info.name}"` : '';
}

function flagMark(copied: boolean): number {
  return copied ? MARK.copied : MARK.notCopied;
}
