import type { Run } from '../../disk/driver.js';
import { HostLayout } from '../../disk/host-layout.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import { ContestedSpace } from './contested-space.js';
import { SpaceCensus } from './space-census.js';

export const ENTRY_BYTES = 4;
/** A table of 1 GiB, which maps 256 TiB in blocks of the usual size. */
export const MOST_ENTRIES = 2 ** 28;
/** The two values above it have meanings of their own in VDI. */
const LARGEST_ENTRY = 2 ** 32 - 3;
/** Bounds the work of one call. */
const MOST_AT_ONCE = 2 ** 18;
const LONG_RUN = 4096;

/** A file with one flat table of little-endian 32-bit entries, and then blocks in equal slots. */
export interface BlockGeometry {
  readonly size: number;
  readonly blockBytes: number;
  readonly tableOffset: number;
  readonly entries: number;
  /** Where the first slot starts. */
  readonly dataOffset: number;
  /** A block fills the end of its slot. */
  readonly slotBytes: number;
  /** An entry means the slot at `entryOrigin + entry * entryUnit`. */
  readonly entryOrigin: number;
  readonly entryUnit: number;
  readonly absentEntry: number;
  readonly zeroEntry?: number;
  /** How many slots the file may have. */
  readonly mostSlots?: number;
  /** Writes the number of slots to a header that keeps it. */
  recordSlots?(slots: number): void;
  /** Claims the slots that hold something other than guest data. */
  claimOthers?(census: SpaceCensus): void;
}

/** Neighbouring entries of one value. */
export interface EntryRun {
  readonly index: number;
  readonly count: number;
  readonly entry: number;
}

export interface Survey {
  readonly census: SpaceCensus;
  /** Where the last slot in use ends. */
  readonly end: number;
}

export interface SurveyHooks {
  progress?(done: number, total: number): void;
  onDamage?(run: EntryRun): void;
}

/** The table of VDI and of Parallels. */
export class BlockMap {
  readonly layout: HostLayout;
  private readonly tables: Tables;

  constructor(
    readonly file: HostFile,
    readonly geometry: BlockGeometry,
    cache: TableCache,
  ) {
    this.tables = new Tables(file, cache);
    this.layout = new HostLayout(file);
    this.layout.add('the header or the table', geometry.dataOffset, [0]);
  }

  /** As `Driver.map`. */
  map(guestOffset: number, length: number): Run {
    const { file, tables, geometry } = this;
    const { blockBytes, slotBytes } = geometry;
    const intoBlock = guestOffset % blockBytes;
    const at = geometry.tableOffset + Math.floor(guestOffset / blockBytes) * ENTRY_BYTES;
    const first = tables.u32le(at);
    const isData = this.isData(first);
    const step = isData ? slotBytes / geometry.entryUnit : 0;
    const wanted = isData && slotBytes > blockBytes ? 1 : this.blocksFor(guestOffset, length);
    const most = wanted > 1 ? Math.min(wanted, Math.floor((file.size - at) / ENTRY_BYTES)) : 1;
    let count = 1;
    while (count < most && tables.u32le(at + count * ENTRY_BYTES) === first + count * step) {
      if (++count === LONG_RUN && !isData) count = this.skipEqual(at, count, most);
    }
    length = Math.min(length, count * blockBytes - intoBlock);
    if (!isData) return { kind: first === geometry.absentEntry ? 'absent' : 'zero', length };
    const slot = this.slotOf(first);
    if (!this.isAligned(slot)) throw corrupt(file, `a block is at the unaligned byte ${slot}`);
    const hostOffset = slot + slotBytes - blockBytes + intoBlock;
    length = this.layout.usableData(hostOffset, length, intoBlock, blockBytes);
    return { kind: 'data', length, file, hostOffset, inPlace: true };
  }

  /** How many blocks a range touches, as far as one call goes. */
  blocksFor(guestOffset: number, length: number): number {
    const { blockBytes } = this.geometry;
    return Math.min(Math.ceil(((guestOffset % blockBytes) + length) / blockBytes), MOST_AT_ONCE);
  }

  isData(entry: number): boolean {
    return entry !== this.geometry.absentEntry && entry !== this.geometry.zeroEntry;
  }

  slotOf(entry: number): number {
    return this.geometry.entryOrigin + entry * this.geometry.entryUnit;
  }

  /** Sets `count` entries to `entry`, each `step` more than the one before. */
  set(index: number, count: number, entry: number, step = 0): void {
    for (let done = 0; done < count; done += MOST_AT_ONCE) {
      const bytes = Buffer.allocUnsafe(Math.min(count - done, MOST_AT_ONCE) * ENTRY_BYTES);
      const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
      for (let at = 0, next = entry + done * step; at < bytes.length; at += ENTRY_BYTES) {
        view.setUint32(at, next, true);
        next += step;
      }
      this.tables.write(this.geometry.tableOffset + (index + done) * ENTRY_BYTES, bytes);
    }
  }

  /** Points `count` entries at as many neighbouring slots. */
  link(index: number, count: number, slot: number): void {
    const { entryOrigin, entryUnit, slotBytes } = this.geometry;
    const entry = (slot - entryOrigin) / entryUnit;
    const step = slotBytes / entryUnit;
    if (entry + (count - 1) * step > LARGEST_ENTRY) {
      throw fileError('no-space', this.file, 'its table cannot reach further. Convert it.');
    }
    this.set(index, count, entry, step);
  }

  /** Fewer than the table should have, if the file ends inside it. */
  get storedEntries(): number {
    const { tableOffset, entries } = this.geometry;
    return Math.min(entries, Math.floor(Math.max(this.file.size - tableOffset, 0) / ENTRY_BYTES));
  }

  /** The part of the disk that some entries map, less its first bytes. Undefined if that is none. */
  guestRange(index: number, count = 1, skippedBytes = 0): GuestRange | undefined {
    const { size, blockBytes } = this.geometry;
    const offset = index * blockBytes + skippedBytes;
    const length = Math.min((index + count) * blockBytes, size) - offset;
    return length > 0 ? { offset, length } : undefined;
  }

  /** The first `entries` of the table, unchecked, read past the cache. */
  *runs(entries = this.geometry.entries): Generator<EntryRun> {
    const { tableOffset } = this.geometry;
    let index = 0;
    for (const { start, bytes } of scanTable(this.file, tableOffset, entries * ENTRY_BYTES)) {
      const skipped = start / ENTRY_BYTES - index;
      if (skipped > 0) yield { index, count: skipped, entry: 0 };
      index += skipped;
      const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
      for (let at = 0; at < bytes.length;) {
        const entry = view.getUint32(at, true);
        let count = 1;
        while ((at += ENTRY_BYTES) < bytes.length && view.getUint32(at, true) === entry) count++;
        yield { index, count, entry };
        index += count;
      }
    }
    if (index < entries) yield { index, count: entries - index, entry: 0 };
  }

  /** Checks every entry, and finds which slots are in use. */
  survey(findings: Findings, hooks: SurveyHooks = {}): Survey {
    const { size, blockBytes, slotBytes, dataOffset, entries } = this.geometry;
    const { storedEntries } = this;
    const census = new SpaceCensus(this.file, slotBytes, dataOffset);
    const contested = new ContestedSpace(slotBytes);
    let allocated = 0;
    for (const { index, count, entry } of this.runs(storedEntries)) {
      if (!this.isData(entry)) continue;
      if (allocated % LONG_RUN === 0) hooks.progress?.(index, entries);
      allocated += count;
      const slot = this.slotOf(entry);
      const fault = this.claimSlot(index, slot, census, findings);
      if (fault) hooks.onDamage?.({ index, count: 1, entry });
      if (fault === 'shared') contested.add(index, slot);
      if (count === 1) continue;
      const message = `the slot at byte ${slot} is mapped ${count} times in a row`;
      findings.corruption(message, this.guestRange(index, count));
      hooks.onDamage?.({ index: index + 1, count: count - 1, entry });
    }
    this.reportRivals(contested, findings);
    if (storedEntries < entries) {
      findings.pastEnd('some of its table', this.guestRange(storedEntries, entries));
    }
    this.geometry.claimOthers?.(census);
    const end = Math.max(census.end, dataOffset);
    findings.figures['total-clusters'] = Math.ceil(size / blockBytes);
    findings.figures['allocated-clusters'] = allocated;
    findings.figures['image-end-offset'] = end;
    return { census, end };
  }

  /** For what frees or adds space, which would turn damage into wrong bytes. */
  surveyOrRefuse(): Survey {
    const findings = new Findings();
    const survey = this.survey(findings);
    findings.refuseGrowthIfDamaged(this.file);
    return survey;
  }

  /** Makes the slots end at `end`. No entry points past it. */
  setEnd(end: number): void {
    const { file, geometry } = this;
    if (end > file.size) file.truncate(end);
    if (geometry.recordSlots) {
      // The count never promises more than the file holds: VirtualBox could not read what it
      // then appended.
      file.sync();
      geometry.recordSlots((end - geometry.dataOffset) / geometry.slotBytes);
      file.sync();
    }
    if (end < file.size && file.regular) file.truncate(end);
  }

  /** The end of the last slot that an entry or the header's count can express. */
  get limit(): number {
    const { dataOffset, slotBytes, mostSlots = Infinity } = this.geometry;
    const reach = Math.min(this.slotOf(2 ** 32), Number.MAX_SAFE_INTEGER);
    return Math.min(dataOffset + mostSlots * slotBytes, reach);
  }

  /** Claims the slot of one entry, and reports what is wrong with it. */
  private claimSlot(
    index: number,
    slot: number,
    census: SpaceCensus,
    findings: Findings,
  ): 'shared' | 'misplaced' | undefined {
    const { blockBytes, slotBytes } = this.geometry;
    const guest = this.guestRange(index);
    if (!this.isAligned(slot)) {
      findings.corruption(`a block is at the unaligned byte ${slot}`, guest);
      return 'misplaced';
    }
    const hostOffset = slot + slotBytes - blockBytes;
    // The file may end with the disk, inside the last block.
    const neededBytes = guest?.length ?? 1;
    const storedBytes = Math.max(this.file.size - hostOffset, 0);
    const metadata = this.layout.overlap(hostOffset, neededBytes);
    const isShared = !census.claim(hostOffset, blockBytes);
    if (!metadata && !isShared && storedBytes >= neededBytes) return undefined;
    const what = `the data for guest offset ${index * blockBytes}, at byte ${hostOffset},`;
    if (storedBytes < neededBytes) {
      findings.pastEnd(what, metadata || isShared ? guest : this.guestRange(index, 1, storedBytes));
    } else
      findings.corruption(`${what} ${metadata ? `lies on ${metadata}` : 'is mapped twice'}`, guest);
    return isShared && !metadata ? 'shared' : 'misplaced';
  }

  private reportRivals(contested: ContestedSpace, findings: Findings): void {
    const { blockBytes, slotBytes, entries } = this.geometry;
    if (contested.isEmpty) return;
    if (contested.overflowed) {
      return findings.corruption('too many blocks are mapped twice', this.guestRange(0, entries));
    }
    for (const { index, count, entry } of this.runs(this.storedEntries)) {
      const slot = this.slotOf(entry);
      // Equal neighbours, and unaligned slots, have been reported whole.
      if (count > 1 || !this.isData(entry) || !this.isAligned(slot)) continue;
      if (!contested.rivals(index, slot, slotBytes)) continue;
      findings.corruption(
        `the data for guest offset ${index * blockBytes} has the slot at byte ${slot}, which a later block maps too`,
        this.guestRange(index),
      );
    }
  }

  /** Lengthens a run of `count` equal entries in large steps, and past the cache. */
  private skipEqual(at: number, count: number, most: number): number {
    const piece = Buffer.allocUnsafe((LONG_RUN + 1) * ENTRY_BYTES);
    for (; count + LONG_RUN <= most; count += LONG_RUN) {
      this.file.read(piece, 0, piece.length, at + (count - 1) * ENTRY_BYTES);
      if (!piece.subarray(ENTRY_BYTES).equals(piece.subarray(0, -ENTRY_BYTES))) break;
    }
    return count;
  }

  private isAligned(slot: number): boolean {
    return (slot - this.geometry.dataOffset) % this.geometry.slotBytes === 0;
  }
}
