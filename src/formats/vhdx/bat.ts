import { HostLayout, type Regions } from '../../disk/host-layout.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import { corrupt } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, MiB } from '../../units.js';
import { SectorBitmaps } from '../shared/sector-bitmap.js';
import type { Span } from './fields.js';
import { BAT_ENTRY_BYTES, BITMAP_BYTES, type Geometry } from './geometry.js';
import type { Headers } from './header.js';
import { Journal } from './journal.js';
import { withBatAt, writeRegionTables, type RegionTable } from './regions.js';
import { partsOf, type Part, type Structure } from './structure.js';

/** A bitmap's entry is either `notPresent` or `present`, for which `partlyPresent` may stand. */
export const STATE = {
  notPresent: 0,
  undefined: 1,
  zero: 2,
  unmapped: 3,
  present: 6,
  partlyPresent: 7,
} as const;

// An entry is held as one number: a host offset in whole MiB, plus a state.
export const stateOf = (entry: number): number => entry % 8;
export const offsetOf = (entry: number): number => alignDown(entry, MiB);

/** Without its reserved bits. An offset past 2^53 would lose the state, and is as far out of reach. */
function entryFrom(low: number, high: number): number {
  return Math.min(high, 2 ** 20) * 2 ** 32 + ((low & ~(MiB - 8)) >>> 0);
}

export function encodeEntries(count: number, entryAt: (index: number) => number): Buffer {
  const bytes = Buffer.allocUnsafe(count * BAT_ENTRY_BYTES);
  for (let index = 0; index < count; index++) {
    const entry = entryAt(index);
    bytes.writeUInt32LE(entry % 2 ** 32, index * BAT_ENTRY_BYTES);
    bytes.writeUInt32LE(Math.floor(entry / 2 ** 32), index * BAT_ENTRY_BYTES + 4);
  }
  return bytes;
}

/** Whether a block that is no longer present still names its old space. */
export function keepsSpace(entry: number): boolean {
  const state = stateOf(entry);
  return entry >= MiB && (state === STATE.undefined || state === STATE.unmapped);
}

/** Bounds the work of one call, and the size of one log entry. */
export const MOST_ENTRIES_AT_ONCE = 8192;

/** The block allocation table and the sector bitmaps, changed only through the log. */
export class Bat {
  geometry: Geometry;
  readonly journal: Journal;
  readonly bitmaps: SectorBitmaps;
  private regions: RegionTable;
  private places: { layout: HostLayout; bitmaps: Regions };
  private readonly headers: Headers;
  private readonly tables: Tables;
  /** Nothing in the file speaks of a parent, so no damaged flag can be hiding one. */
  private readonly standsAlone: boolean;

  constructor(
    readonly file: HostFile,
    { headers, replay, regions, metadata, geometry }: Structure,
    cache: TableCache,
  ) {
    this.headers = headers;
    this.regions = regions;
    this.geometry = geometry;
    this.standsAlone = geometry.kind !== 'differencing' && !metadata.has('parent locator');
    this.journal = new Journal(file, headers, replay);
    this.tables = new Tables(this.journal, cache);
    this.bitmaps = new SectorBitmaps(this.tables, 'lsb-first');
    this.places = this.findPlaces();
  }

  get layout(): HostLayout {
    return this.places.layout;
  }

  get region(): Span {
    return this.regions.bat;
  }

  get parts(): Part[] {
    return partsOf(this.headers, this.regions);
  }

  /** As `Journal.start`. It leaves both headers and both region tables valid. */
  startWriting(): void {
    this.journal.start();
    if (this.regions.damagedAt !== undefined) writeRegionTables(this.journal, this.regions.bytes);
  }

  /** Fewer than the disk needs, if the file ends inside the BAT. */
  get storedEntries(): number {
    const stored = Math.max(this.journal.source.size - this.region.hostOffset, 0);
    return Math.floor(Math.min(stored, this.geometry.batBytes) / BAT_ENTRY_BYTES);
  }

  get isCutOff(): boolean {
    return this.storedEntries * BAT_ENTRY_BYTES < this.geometry.batBytes;
  }

  entry(index: number): number {
    const at = this.regions.bat.hostOffset + index * BAT_ENTRY_BYTES;
    return this.decode(this.tables.u32le(at), this.tables.u32le(at + 4));
  }

  /** The entries that are not zero, as they were at the last `sync`. */
  *entriesSet(): Generator<{ index: number; entry: number }> {
    const { journal, region } = this;
    for (const { start, bytes } of scanTable(
      journal.source,
      region.hostOffset,
      this.storedEntries * BAT_ENTRY_BYTES,
    )) {
      for (let at = 0; at < bytes.length; at += BAT_ENTRY_BYTES) {
        const entry = this.decode(bytes.readUInt32LE(at), bytes.readUInt32LE(at + 4));
        if (entry !== 0) yield { index: (start + at) / BAT_ENTRY_BYTES, entry };
      }
    }
  }

  set(index: number, count: number, entryAt: (index: number) => number): void {
    this.tables.write(
      this.region.hostOffset + index * BAT_ENTRY_BYTES,
      encodeEntries(count, entryAt),
    );
  }

  /** Where a chunk's bitmap is, checked, or undefined if it has none. */
  bitmapOffset(chunk: number): number | undefined {
    const entry = this.entry(this.geometry.bitmapIndex(chunk));
    const state = stateOf(entry);
    if (state === STATE.notPresent) return undefined;
    if (state < STATE.present) throw corrupt(this.file, `a sector bitmap has the state ${state}`);
    this.layout.checkTable(this.places.bitmaps, offsetOf(entry));
    return offsetOf(entry);
  }

  /** Links a bitmap that holds zeros durably. */
  linkBitmap(chunk: number, hostOffset: number): void {
    this.tables.forget(hostOffset, BITMAP_BYTES);
    this.set(this.geometry.bitmapIndex(chunk), 1, () => hostOffset + STATE.present);
    this.places.bitmaps.add(hostOffset);
  }

  /** Microsoft's writer relies on this for a block that is not present; we do not. */
  clearBits(block: number): void {
    const { geometry } = this;
    const bitmapOffset = this.bitmapOffset(geometry.chunkOf(block));
    if (bitmapOffset === undefined) return;
    const first = geometry.bitOf(block * geometry.blockBytes);
    this.bitmaps.fill(bitmapOffset, first, geometry.blockSectors, false);
  }

  /** Switches to a durable copy of the BAT. */
  moveTo(region: Span): void {
    const regions = withBatAt(this.regions, region);
    writeRegionTables(this.journal, regions.bytes);
    this.regions = regions;
    this.reload();
  }

  /** Call after bitmaps were unlinked. */
  reload(): void {
    this.tables.forgetAll();
    this.places = this.findPlaces();
  }

  /** As the journal's method of that name, with a cache that forgets what did not happen. */
  grouped(how: 'atomically' | 'batch', changes: () => void): void {
    try {
      this.journal[how](changes);
    } catch (error) {
      this.tables.forgetAll();
      throw error;
    }
  }

  /** As in OpenVMM, a partly present block with no parent to show is fully present. */
  private decode(low: number, high: number): number {
    const entry = entryFrom(low, high);
    const isWhole = this.standsAlone && stateOf(entry) === STATE.partlyPresent;
    return isWhole ? offsetOf(entry) + STATE.present : entry;
  }

  private findPlaces(): Bat['places'] {
    const { geometry, journal } = this;
    const layout = new HostLayout({
      path: journal.path,
      get size() {
        return journal.source.size;
      },
    });
    for (const { name, hostOffset, length } of this.parts) layout.add(name, length, [hostOffset]);
    const offsets = [];
    for (let chunk = 0; geometry.kind === 'differencing' && chunk < geometry.chunks; chunk++) {
      if (geometry.bitmapIndex(chunk) >= this.storedEntries) break;
      const entry = this.entry(geometry.bitmapIndex(chunk));
      if (stateOf(entry) >= STATE.present) offsets.push(offsetOf(entry));
    }
    return { layout, bitmaps: layout.add('a sector bitmap', BITMAP_BYTES, offsets) };
  }
}
