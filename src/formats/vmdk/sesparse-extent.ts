import type { Run } from '../../disk/driver.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import { corrupt, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import { SpaceCensus } from '../shared/space-census.js';
import { ClosedExtent } from './closed-extent.js';
import { reportIfCut, reportOverlaps, type Walk } from './overlaps.js';
import {
  SE_ENTRY_BYTES,
  SE_GRAIN_BYTES,
  SE_TABLE_BYTES,
  SE_TABLE_ENTRIES,
  SE_TABLE_SPAN,
  type SeSparseHeader,
} from './sesparse-header.js';

const HALF_BYTES = SE_ENTRY_BYTES / 2;
/** The high half of a directory entry that is in use. */
const TABLE_IN_USE = 0x10000000;
/** The top four bits of a table entry. */
const STATE = { parent: 0, unmapped: 1, zeros: 2, allocated: 3 };

// What an entry says, where that is not a host offset.
const ABSENT = -1;
const ZEROS = -2;
const INVALID = -3;

/** A seSparse extent. Its 64-bit entries are read as two halves, and hold indexes into areas. */
export class SeSparseExtent extends ClosedExtent {
  private readonly entries: Tables;

  constructor(
    private readonly file: HostFile,
    private readonly header: SeSparseHeader,
    size: number,
    cache: TableCache,
  ) {
    super(file.path, size, SE_GRAIN_BYTES);
    this.entries = new Tables(file, cache);
  }

  map(guestOffset: number, length: number): Run {
    const { file, entries } = this;
    const intoTable = guestOffset % SE_TABLE_SPAN;
    const slot =
      this.header.directory.hostOffset + Math.floor(guestOffset / SE_TABLE_SPAN) * SE_ENTRY_BYTES;
    const table = this.tableOffset(entries.u32le(slot), entries.u32le(slot + HALF_BYTES));
    length = Math.min(length, SE_TABLE_SPAN - intoTable);
    if (table === ABSENT) return { kind: 'absent', length };
    const entryOffset = table + Math.floor(intoTable / SE_GRAIN_BYTES) * SE_ENTRY_BYTES;
    const first = table === INVALID ? INVALID : this.grainAt(entryOffset);
    if (first === INVALID) throw corrupt(file, invalidEntry(guestOffset));

    const intoGrain = guestOffset % SE_GRAIN_BYTES;
    const wanted = Math.ceil((intoGrain + length) / SE_GRAIN_BYTES);
    const most = Math.min(wanted, Math.floor((file.size - entryOffset) / SE_ENTRY_BYTES));
    const step = first < 0 ? 0 : SE_GRAIN_BYTES;
    let count = 1;
    while (
      count < most &&
      this.grainAt(entryOffset + count * SE_ENTRY_BYTES) === first + count * step
    )
      count++;
    length = Math.min(length, count * SE_GRAIN_BYTES - intoGrain);
    if (first < 0) return { kind: first === ABSENT ? 'absent' : 'zero', length };
    const hostOffset = first + intoGrain;
    if (hostOffset >= file.size) throw truncated(file, `the data at byte ${hostOffset}`);
    length = Math.min(length, file.size - hostOffset);
    return { kind: 'data', length, file, hostOffset, inPlace: false };
  }

  /** Returns how many grains are allocated. Free ones are in a bitmap, so none is a leak. */
  check(findings: Findings, progress: (guestOffset: number) => void): number {
    const { file, header } = this;
    const newCensus = (): SpaceCensus =>
      new SpaceCensus(file, SE_GRAIN_BYTES, header.grains.hostOffset);
    const census = newCensus();
    let [allocated, overlapping] = [0, false];
    // The header's areas do not overlap, so a grain cannot lie on metadata.
    this.forEachGrain(findings, (hostOffset, guest) => {
      progress(guest.offset);
      allocated++;
      reportIfCut(file, hostOffset, guest, findings);
      if (!census.claim(hostOffset, SE_GRAIN_BYTES)) overlapping = true;
    });
    const grains: Walk = (visit) => this.forEachGrain(new Findings(), visit);
    if (overlapping) reportOverlaps('the data', SE_GRAIN_BYTES, grains, newCensus(), findings);
    const tables: Walk = (visit) => this.forEachTable(new Findings(), visit);
    reportOverlaps('the grain table', SE_TABLE_BYTES, tables, this.tableCensus(), findings);
    return allocated;
  }

  private tableCensus(): SpaceCensus {
    return new SpaceCensus(this.file, SE_TABLE_BYTES, this.header.tables.hostOffset);
  }

  private forEachTable(findings: Findings, visit: Parameters<Walk>[0]): void {
    const { file, header } = this;
    const tableCount = Math.ceil(header.capacity / SE_TABLE_SPAN);
    for (const [table, low, high] of this.entriesSet(header.directory.hostOffset, tableCount)) {
      const hostOffset = this.tableOffset(low, high);
      const span = this.guestRange(table * SE_TABLE_SPAN, SE_TABLE_SPAN);
      if (hostOffset === INVALID) findings.corruption(invalidEntry(span.offset), span);
      else if (hostOffset + SE_TABLE_BYTES > file.size)
        findings.pastEnd(`the grain table at byte ${hostOffset}`, span);
      else visit(hostOffset, span);
    }
  }

  /** A table that is mapped twice is walked once. */
  private forEachGrain(findings: Findings, visit: Parameters<Walk>[0]): void {
    const walked = this.tableCensus();
    this.forEachTable(findings, (table, span) => {
      if (!walked.claim(table, SE_TABLE_BYTES)) return;
      for (const [index, ...halves] of this.entriesSet(table, SE_TABLE_ENTRIES)) {
        const grain = this.grainOffset(...halves);
        const guest = this.guestRange(span.offset + index * SE_GRAIN_BYTES, SE_GRAIN_BYTES);
        if (guest.length <= 0) break;
        if (grain === INVALID) findings.corruption(invalidEntry(guest.offset), guest);
        if (grain >= 0) visit(grain, guest);
      }
    });
  }

  private guestRange(offset: number, mostBytes: number): GuestRange {
    return { offset, length: Math.min(mostBytes, this.header.capacity - offset) };
  }

  private *entriesSet(
    hostOffset: number,
    count: number,
  ): Generator<[index: number, low: number, high: number]> {
    for (const { start, bytes } of scanTable(this.file, hostOffset, count * SE_ENTRY_BYTES)) {
      for (let at = 0; at < bytes.length; at += SE_ENTRY_BYTES) {
        const [low, high] = [bytes.readUInt32LE(at), bytes.readUInt32LE(at + HALF_BYTES)];
        if (low !== 0 || high !== 0) yield [(start + at) / SE_ENTRY_BYTES, low, high];
      }
    }
  }

  private tableOffset(low: number, high: number): number {
    const { hostOffset, length } = this.header.tables;
    if (low === 0 && high === 0) return ABSENT;
    if (high !== TABLE_IN_USE || (low + 1) * SE_TABLE_BYTES > length) return INVALID;
    return hostOffset + low * SE_TABLE_BYTES;
  }

  private grainAt(entryOffset: number): number {
    const { entries } = this;
    return this.grainOffset(entries.u32le(entryOffset), entries.u32le(entryOffset + HALF_BYTES));
  }

  private grainOffset(low: number, high: number): number {
    switch (high >>> 28) {
      case STATE.parent:
        return low === 0 && high === 0 ? ABSENT : INVALID;
      case STATE.unmapped:
      case STATE.zeros:
        return ZEROS;
      case STATE.allocated: {
        // Bits 48 to 59 are the low 12 bits of the index, and bits 0 to 47 the rest.
        const index = ((high & 0xffff) * 2 ** 32 + low) * 2 ** 12 + ((high >>> 16) & 0xfff);
        const { hostOffset, length } = this.header.grains;
        return (index + 1) * SE_GRAIN_BYTES > length
          ? INVALID
          : hostOffset + index * SE_GRAIN_BYTES;
      }
      default:
        return INVALID;
    }
  }
}

function invalidEntry(guestOffset: number): string {
  return `the entry for guest offset ${guestOffset} is not valid`;
}
