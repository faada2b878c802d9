import { wholeUnits, type Allocation, type Clearing, type Run } from '../../disk/driver.js';
import { TailSpace } from '../../disk/tail-space.js';
import { corrupt } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp } from '../../units.js';
import { Findings } from '../contract/findings.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, Resizing } from '../contract/layer.js';
import { dropDanglingEntries } from './check.js';
import { ENTRY_BYTES, HEADER, readHeader, setNeedCheck, type Header } from './header.js';
import { survey } from './survey.js';
import { QedTables, UNALLOCATED, ZERO_CLUSTER } from './tables.js';

/** Bounds the work of one call, as a table may have millions of entries. */
const MOST_CLUSTERS_AT_ONCE = 8192;

export class QedLayer implements Layer {
  size: number;
  readonly clusterBytes: number;
  readonly granuleBytes: number;
  private readonly header: Header;
  private readonly tables: QedTables;
  private readonly space: TailSpace;
  private needCheck: 'clear' | 'maybe set' | 'durably set';
  private usedEnd: number | undefined;

  constructor(
    private readonly file: HostFile,
    private readonly context: OpenContext,
  ) {
    this.header = readHeader(file);
    this.size = this.header.fields.imageSize;
    this.granuleBytes = this.clusterBytes = this.header.clusterBytes;
    this.tables = new QedTables(file, this.header, context.tableCache);
    this.space = new TailSpace(file, { findEnd: () => this.findEnd() });
    this.needCheck = this.header.needsCheck ? 'maybe set' : 'clear';
    if (this.header.needsCheck) this.reportUncleanClose();
  }

  map(guestOffset: number, length: number): Run {
    const { clusterBytes, tables, file } = this;
    const entryOffset = tables.l2EntryOffset(guestOffset);
    if (entryOffset === undefined) {
      return { kind: 'absent', length: Math.min(length, this.leftInTable(guestOffset)) };
    }
    const intoCluster = guestOffset % clusterBytes;
    const first = tables.entry(entryOffset);
    const step = first > ZERO_CLUSTER ? clusterBytes : 0;
    const wanted = this.clustersFor(guestOffset, length);
    let count = 1;
    while (
      count < wanted &&
      tables.entry(entryOffset + count * ENTRY_BYTES) === first + count * step
    )
      count++;
    length = Math.min(length, count * clusterBytes - intoCluster);
    if (first === UNALLOCATED) return { kind: 'absent', length };
    if (first === ZERO_CLUSTER) return { kind: 'zero', length };
    if (first % clusterBytes !== 0)
      throw corrupt(file, `a data cluster is at the unaligned byte ${first}`);
    const hostOffset = first + intoCluster;
    length = tables.layout.usableData(hostOffset, length, intoCluster, clusterBytes);
    return { kind: 'data', length, file, hostOffset, inPlace: true };
  }

  allocate(guestOffset: number, length: number): Allocation {
    const { clusterBytes, tables, space } = this;
    const entryOffset = this.entryForWriting(guestOffset);
    const taken = space.take(clusterBytes, this.clustersFor(guestOffset, length));
    const offsetOf = (index: number): number => taken.hostOffset + index * clusterBytes;
    return {
      ...taken,
      guestOffset: alignDown(guestOffset, clusterBytes),
      file: this.file,
      publish: () => tables.setEntries(entryOffset, taken.length / clusterBytes, offsetOf),
      abandon: () => space.free(taken.hostOffset, taken.length),
    };
  }

  clear(guestOffset: number, length: number): Clearing {
    const { clusterBytes } = this;
    const run = this.map(guestOffset, length);
    // There is no free list, so replacing an entry would leak its cluster: it is zeroed in place.
    if (run.kind === 'data') return { done: false, length: run.length };
    if (run.kind === 'zero') return { done: true, length: run.length };
    const most = this.clustersFor(guestOffset, run.length) * clusterBytes;
    const clearing = wholeUnits(guestOffset, Math.min(run.length, most), clusterBytes, this.size);
    if (clearing.done) {
      const count = Math.ceil(clearing.length / clusterBytes);
      this.tables.setEntries(this.entryForWriting(guestOffset), count, () => ZERO_CLUSTER);
    }
    return clearing;
  }

  startWriting(): void {
    const { file, header, tables } = this;
    if (header.needsCheck) {
      const findings = new Findings();
      const found = survey(file, header, tables, findings);
      if (findings.corruptions > found.danglingEntries.length) {
        throw corrupt(file, 'it was not closed cleanly, and its tables are inconsistent');
      }
      dropDanglingEntries(file, tables, found, this.context);
    }
    if (header.fields.autoclearFeatures === 0n) return;
    // This leaves the flag as it is, and clears the autoclear bits.
    setNeedCheck(file, header.needsCheck);
    file.sync();
  }

  sync(): void {
    this.file.sync();
  }

  finishWriting(): void {
    this.space.finish();
    if (this.needCheck !== 'clear') setNeedCheck(this.file, false);
    this.needCheck = 'clear';
  }

  markCorrupt(): void {
    setNeedCheck(this.file, true);
  }

  prepareResize(size: number): Resizing {
    this.size = size;
    return { commit: () => HEADER.updateIn(this.file, 0, { imageSize: size }) };
  }

  empty(): void {
    const { tables, file, header } = this;
    this.markNeedCheck();
    for (const { entryOffset, hostOffset } of tables.linkedTables()) {
      tables.setEntries(entryOffset, 1, () => UNALLOCATED);
      tables.l2Tables.remove(hostOffset);
    }
    // The entries must be gone for good before the space that they pointed to is.
    file.sync();
    survey(file, header, tables, new Findings()).census.releaseLeaks();
  }

  private entryForWriting(guestOffset: number): number {
    const { tables, space, header } = this;
    this.markNeedCheck();
    const existing = tables.l2EntryOffset(guestOffset);
    if (existing !== undefined) return existing;
    tables.link(guestOffset, space.takeZeroed(header.tableBytes));
    return this.entryForWriting(guestOffset);
  }

  /** The spec asks for the flag to be durable before an allocation changes any table. */
  private markNeedCheck(): void {
    if (this.needCheck === 'durably set') return;
    // After a crash, the flag would have the entries of a cut-off file dropped as a crash's work.
    this.vetTables();
    this.needCheck = 'maybe set';
    setNeedCheck(this.file, true);
    this.file.sync();
    this.needCheck = 'durably set';
  }

  /** Throws if any entry is damaged, and returns where the used space ended at the first call. */
  private vetTables(): number {
    if (this.usedEnd !== undefined) return this.usedEnd;
    const findings = new Findings();
    const { census } = survey(this.file, this.header, this.tables, findings);
    findings.refuseGrowthIfDamaged(this.file);
    return (this.usedEnd = census.end);
  }

  private findEnd(): number {
    const usedEnd = this.vetTables();
    return this.file.regular ? alignUp(this.file.size, this.clusterBytes) : usedEnd;
  }

  private reportUncleanClose(): void {
    const findings = new Findings();
    survey(this.file, this.header, this.tables, findings);
    if (findings.corruptions === 0) return;
    this.context.notice(
      `${this.file.path}: it was not closed cleanly, and ${findings.corruptions} entries are ` +
        'damaged. Their ranges cannot be read; "imgmount check" lists them.',
    );
  }

  private leftInTable(guestOffset: number): number {
    return this.header.tableSpan - (guestOffset % this.header.tableSpan);
  }

  /** How many clusters a range touches, as far as one call goes. */
  private clustersFor(guestOffset: number, length: number): number {
    const span =
      (guestOffset % this.clusterBytes) + Math.min(length, this.leftInTable(guestOffset));
    return Math.min(Math.ceil(span / this.clusterBytes), MOST_CLUSTERS_AT_ONCE);
  }
}
