import type { GuestRange } from '../contract/findings.js';
import type { Contests } from './contests.js';
import type { Pointer } from './entries.js';
import { MetadataGuard } from './metadata-guard.js';
import { findSnapshot, type Snapshot, type SnapshotList } from './snapshot-table.js';
import type { Subject } from './subject.js';

/** What an earlier walk found to be in doubt. It is reported, but stays in a repair. */
export interface Doubts {
  readonly contests: Contests;
  /** The host offsets of L2 tables that could as well be data. */
  readonly tables: Set<number>;
}

/** A part of a guest cluster. */
export type Stretch = [start: number, end: number];

/** The disk whose guest ranges the findings give, and what damage costs a reader of it. */
export class ShownDisk {
  /** Undefined for the active disk. */
  readonly snapshot: Snapshot | undefined;
  private readonly size: number;
  private lazyGuard: MetadataGuard | undefined;

  constructor(
    private readonly subject: Subject,
    private readonly list: SnapshotList,
    private readonly doubts: Doubts | undefined,
  ) {
    const { file, header, shownSnapshot: name } = subject;
    this.snapshot = name === undefined ? undefined : findSnapshot(file, list, name);
    this.size = this.snapshot?.info.size ?? header.fields.size;
  }

  /** As much of a range as lies in this disk, if it is the one that `snapshot` stands for. */
  rangeIn(
    snapshot: Snapshot | undefined,
    offset: number,
    length = Infinity,
  ): GuestRange | undefined {
    if (snapshot !== this.snapshot || offset >= this.size) return undefined;
    return { offset, length: Math.min(length, this.size - offset) };
  }

  /** Where the `lost` stretches of one entry are, in a table that this disk has at `shownAt`. */
  rangesOf(shownAt: number[], offsetInSpan: number, lost: Stretch[]): GuestRange[] {
    const { tableSpan } = this.subject.header;
    const stretches = lost.filter(([start, end]) => start < end);
    const rangeAt = (offset: number, length: number): GuestRange | [] =>
      this.rangeIn(this.snapshot, offset, length) ?? [];
    // A table that is shown many times is given whole and once, or the work would multiply.
    if (shownAt.length > 1 && stretches.length > 0)
      return shownAt.splice(0).flatMap((offset) => rangeAt(offset, tableSpan));
    return shownAt.flatMap((offset) =>
      stretches.flatMap(([start, end]) => rangeAt(offset + offsetInSpan + start, end - start)),
    );
  }

  /** Why a table that can be followed may still be the wrong one. Ask this of every table. */
  doubtOnTable(pointer: Pointer, guestOffset: number, isShown: boolean): string | undefined {
    const { hostOffset, copied } = pointer;
    const cluster = hostOffset / this.subject.header.clusterBytes;
    const contest = this.contestOver(cluster, guestOffset, isShown);
    if (contest || !isShown || !this.doubts) return contest;
    if (this.doubts.tables.has(hostOffset)) return 'may hold data instead';
    const other = this.guard.underTable(hostOffset, copied);
    return other && `overlaps ${other}`;
  }

  /** The same for an entry, whose host range is the clusters from `first` up to `end`. */
  doubtOnData(
    first: number,
    end: number,
    guestOffset: number,
    isShown: boolean,
  ): string | undefined {
    const { clusterBytes } = this.subject.header;
    let doubt: string | undefined;
    for (let cluster = first; this.doubts && cluster < end; cluster++) {
      const other = isShown && this.guard.layout.overlap(cluster * clusterBytes, clusterBytes);
      if (other) doubt = `lies on ${other}`;
      doubt = this.contestOver(cluster, guestOffset, isShown) ?? doubt;
    }
    return doubt;
  }

  /** What a reader refuses. It is first needed once the disk's L1 table has been vetted. */
  private get guard(): MetadataGuard {
    const { file, header } = this.subject;
    const root = this.snapshot ?? header.fields;
    return (this.lazyGuard ??= new MetadataGuard(file, header, root, this.list.tableBytes));
  }

  private contestOver(cluster: number, guestOffset: number, isShown: boolean): string | undefined {
    const contests = this.doubts?.contests;
    if (!contests?.has(cluster)) return undefined;
    if (contests.isMappedTwice(cluster, guestOffset)) return 'is mapped twice';
    // The flag let the active disk write in place, which is right for that disk alone.
    const isStale = this.snapshot && isShown && contests.isWrittenInPlace(cluster);
    return isStale ? 'may have been written since the snapshot' : undefined;
  }
}
