import { HostLayout, type Regions } from '../../disk/host-layout.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import { corrupt } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { u64 } from '../../struct.js';
import { alignDown } from '../../units.js';
import { ENTRY_BYTES, type Header } from './header.js';

export const UNALLOCATED = 0;
export const ZERO_CLUSTER = 1;

/** The L1 and L2 tables. Both hold plain host offsets. */
export class QedTables {
  readonly layout: HostLayout;
  readonly l2Tables: Regions;
  private readonly tables: Tables;

  constructor(
    private readonly file: HostFile,
    private readonly header: Header,
    cache: TableCache,
  ) {
    this.tables = new Tables(file, cache);
    this.layout = new HostLayout(file);
    this.layout.add('the header', header.headerBytes, [0]);
    this.layout.add('the L1 table', header.tableBytes, [header.fields.l1TableOffset]);
    const offsets = [...this.linkedTables()].map(({ hostOffset }) => hostOffset);
    const aligned = offsets.filter((hostOffset) => hostOffset % header.clusterBytes === 0);
    this.l2Tables = this.layout.add('an L2 table', header.tableBytes, aligned);
  }

  /** Less than a table only in a file that is cut off. */
  get l1BytesInFile(): number {
    const { fields, tableBytes } = this.header;
    const inFile = alignDown(this.file.size - fields.l1TableOffset, ENTRY_BYTES);
    return Math.min(Math.max(inFile, 0), tableBytes);
  }

  /** Every L1 entry that is set, unchecked. An interrupted resize leaves some past the size. */
  linkedTables(): Generator<Entry> {
    return this.entriesSet(
      this.header.fields.l1TableOffset,
      this.l1BytesInFile,
      0,
      this.header.tableSpan,
    );
  }

  /** Every L2 entry of one table that points at data, unchecked. */
  *dataEntries(table: Entry): Generator<Entry> {
    for (const entry of this.entriesSet(
      table.hostOffset,
      this.header.tableBytes,
      table.guestOffset,
      this.header.clusterBytes,
    )) {
      if (entry.hostOffset !== ZERO_CLUSTER) yield entry;
    }
  }

  private *entriesSet(
    tableOffset: number,
    tableBytes: number,
    guestStart: number,
    span: number,
  ): Generator<Entry> {
    for (const { start, bytes } of scanTable(this.file, tableOffset, tableBytes)) {
      for (let at = 0; at < bytes.length; at += ENTRY_BYTES) {
        const hostOffset = u64.read(bytes, at, 'le');
        if (hostOffset === UNALLOCATED) continue;
        const guestOffset = guestStart + ((start + at) / ENTRY_BYTES) * span;
        yield { entryOffset: tableOffset + start + at, guestOffset, hostOffset };
      }
    }
  }

  private l1EntryOffset(guestOffset: number): number {
    const { fields, tableSpan } = this.header;
    return fields.l1TableOffset + Math.floor(guestOffset / tableSpan) * ENTRY_BYTES;
  }

  /** Where the L2 entry of a guest offset is, or undefined if its table does not exist. */
  l2EntryOffset(guestOffset: number): number | undefined {
    const { tableSpan, clusterBytes } = this.header;
    const tableOffset = this.entry(this.l1EntryOffset(guestOffset));
    if (tableOffset === UNALLOCATED) return undefined;
    this.checkTable(tableOffset);
    return tableOffset + Math.floor((guestOffset % tableSpan) / clusterBytes) * ENTRY_BYTES;
  }

  checkTable(tableOffset: number): void {
    if (tableOffset % this.header.clusterBytes !== 0) {
      throw corrupt(this.file, `an L2 table is at the unaligned byte ${tableOffset}`);
    }
    this.layout.checkTable(this.l2Tables, tableOffset);
  }

  /** Links a table that holds zeros durably. */
  link(guestOffset: number, tableOffset: number): void {
    this.tables.forget(tableOffset, this.header.tableBytes);
    this.setEntries(this.l1EntryOffset(guestOffset), 1, () => tableOffset);
    this.l2Tables.add(tableOffset);
  }

  entry(entryOffset: number): number {
    return this.tables.u64le(entryOffset);
  }

  setEntries(entryOffset: number, count: number, valueAt: (index: number) => number): void {
    const bytes = Buffer.allocUnsafe(count * ENTRY_BYTES);
    for (let index = 0; index < count; index++) {
      bytes.writeBigUInt64LE(BigInt(valueAt(index)), index * ENTRY_BYTES);
    }
    this.tables.write(entryOffset, bytes);
  }
}

export interface Entry {
  readonly entryOffset: number;
  readonly guestOffset: number;
  readonly hostOffset: number;
}
