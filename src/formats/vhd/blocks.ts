import { HostLayout } from '../../disk/host-layout.js';
import { Tables, type TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, KiB, SECTOR } from '../../units.js';
import type { GuestRange } from '../contract/findings.js';
import { SectorBitmaps, type BitOrder } from '../shared/sector-bitmap.js';
import { Batmap } from './batmap.js';
import { diskSize } from './disk-size.js';
import { refuseIfEncrypted } from './encryption.js';
import { DISK_TYPE, FOOTER, XEN, type FooterFields } from './footer.js';
import type { Footers } from './footers.js';
import { ENTRY_BYTES, HEADER, readHeader, UNUSED, type Header } from './header.js';
import { locatorsOf, reservedBytes } from './locators.js';
import { slotsOf, type Slots } from './slots.js';

/** Entries are sector numbers. */
export const LARGEST_HOST_OFFSET = (UNUSED - 1) * SECTOR;

const CHUNK_BYTES = 256 * KiB;
const UNUSED_STRETCH = Buffer.alloc(16 * KiB, 0xff);

export interface HostRange {
  readonly hostOffset: number;
  readonly length: number;
}

export interface Block {
  readonly index: number;
  /** Of its bitmap, which its data follows. */
  readonly hostOffset: number;
}

export interface Move {
  readonly block: Block;
  readonly to: number;
}

/** The block allocation table and the sector bitmaps of a dynamic or differencing disk. */
export class Blocks {
  readonly header: Header;
  readonly layout: HostLayout;
  /** All but the blocks and the last footer, with the room that each may grow into. */
  readonly metadata: HostRange[] = [];
  /** A block from here on cannot touch any of `metadata`. */
  readonly metadataEnd: number;
  readonly batmap: Batmap | undefined;
  readonly slots: Slots;
  /** As the guest sees it. */
  readonly size: number;
  readonly bitmaps: SectorBitmaps;
  private readonly entries: Tables;
  private readonly bitmapSectors: Tables;

  constructor(
    readonly file: HostFile,
    readonly footers: Footers,
    cache: TableCache,
  ) {
    this.header = readHeader(file, footers.fields);
    this.batmap = Batmap.find(file, footers, this.header);
    refuseIfEncrypted(file, this.batmap);
    this.slots = slotsOf(this.header, this.batmap !== undefined);
    this.size = diskSize(file, footers, this.header);
    this.entries = new Tables(file, cache);
    // A larger slice would be mostly guest data.
    this.bitmapSectors = new Tables(file, cache, SECTOR);
    this.bitmaps = new SectorBitmaps(this.bitmapSectors, bitOrderOf(footers.fields));
    this.layout = new HostLayout(file);
    const { tableOffset, maxTableEntries } = this.header.fields;
    this.declare("the footer's copy", 0, FOOTER.bytes);
    this.declare('the header', this.header.hostOffset, HEADER.bytes);
    this.declare('the block table', tableOffset, maxTableEntries * ENTRY_BYTES);
    for (const locator of this.hasParent ? locatorsOf(file, this.header) : []) {
      const { dataOffset, dataLength } = locator;
      const room = Math.min(reservedBytes(locator), footers.dataEnd - dataOffset);
      if (room > 0) this.declare('a parent locator', dataOffset, dataLength, room);
    }
    if (this.batmap) this.declareBatmap(this.batmap);
    this.metadataEnd = Math.max(...this.metadata.map(endOf));
  }

  get hasParent(): boolean {
    return this.footers.fields.diskType === DISK_TYPE.differencing;
  }

  /** How many entries lie inside the file. */
  get storedEntries(): number {
    const { tableOffset, maxTableEntries } = this.header.fields;
    const room = Math.floor((this.footers.dataEnd - tableOffset) / ENTRY_BYTES);
    return Math.max(Math.min(maxTableEntries, room), 0);
  }

  /** A sector number, unchecked, or `UNUSED`. */
  entry(index: number): number {
    return this.entries.u32be(this.entryOffset(index));
  }

  entryOffset(index: number): number {
    return this.header.fields.tableOffset + index * ENTRY_BYTES;
  }

  /** Unchecked. Undefined also where the table is cut off. */
  at(index: number): Block | undefined {
    const sector = index < this.storedEntries ? this.entry(index) : UNUSED;
    return sector === UNUSED ? undefined : { index, hostOffset: sector * SECTOR };
  }

  /** Whether its bitmap is in the file, and no part of it lies on metadata. */
  isUsable({ index, hostOffset }: Block): boolean {
    return (
      hostOffset + this.header.bitmapBytes <= this.footers.dataEnd &&
      (hostOffset >= this.metadataEnd || !this.layout.overlap(hostOffset, this.neededBytes(index)))
    );
  }

  /** The part of a range that lies inside the disk, if any. */
  guestRange(offset: number, wanted: number): GuestRange | undefined {
    const length = Math.min(wanted, this.size - offset);
    return length > 0 ? { offset, length } : undefined;
  }

  /** Every block that the table lists, unchecked. A table that is mostly unused costs little. */
  *listed(): Generator<Block> {
    const stretchEntries = UNUSED_STRETCH.length / ENTRY_BYTES;
    for (let first = 0, count = this.storedEntries; first < count; first += stretchEntries) {
      const length = Math.min(stretchEntries, count - first) * ENTRY_BYTES;
      const stretch = this.file.readBytes(this.entryOffset(first), length);
      if (stretch.equals(UNUSED_STRETCH)) continue;
      for (let at = 0; at < length; at += ENTRY_BYTES) {
        const sector = stretch.readUInt32BE(at);
        if (sector !== UNUSED)
          yield { index: first + at / ENTRY_BYTES, hostOffset: sector * SECTOR };
      }
    }
  }

  /** How much of a block must be in the file: the disk may end inside its last one. */
  neededBytes(index: number): number {
    const { bitmapBytes, fields } = this.header;
    const left = this.footers.fields.currentSize - index * fields.blockSize;
    return bitmapBytes + Math.max(Math.min(fields.blockSize, left), 0);
  }

  /** The block's bitmap and data must be durable, or zeros that hide nothing. */
  link({ index, hostOffset }: Block): void {
    const entry = Buffer.allocUnsafe(ENTRY_BYTES);
    entry.writeUInt32BE(hostOffset / SECTOR);
    this.bitmapSectors.forget(hostOffset, this.header.bitmapBytes);
    this.entries.write(this.entryOffset(index), entry);
  }

  unlink(firstIndex: number, count: number): void {
    const end = this.entryOffset(firstIndex + count);
    for (let at = this.entryOffset(firstIndex); at < end; at += CHUNK_BYTES) {
      this.entries.write(at, Buffer.alloc(Math.min(CHUNK_BYTES, end - at), 0xff));
    }
  }

  /** Moves blocks into unused space, which is durably theirs on return. */
  move(moves: readonly Move[], onCopy?: (done: number) => void): void {
    const { file, header, footers } = this;
    for (const [done, { block, to }] of moves.entries()) {
      onCopy?.(done);
      file.zero(to, header.storedBlockBytes, 'punch');
      const length = Math.min(header.storedBlockBytes, footers.dataEnd - block.hostOffset);
      for (const { start, bytes } of scanTable(file, block.hostOffset, length)) {
        file.writeBytes(to + start, bytes);
      }
    }
    // Both places hold the same bytes while the entries change, so any of them may be lost.
    file.sync();
    for (const { block, to } of moves) this.link({ index: block.index, hostOffset: to });
    file.sync();
  }

  /** The data of a block that its bitmap says was never written. */
  *unwritten({ index, hostOffset }: Block): Generator<HostRange> {
    const { bitmapBytes } = this.header;
    const sectors = Math.floor((this.neededBytes(index) - bitmapBytes) / SECTOR);
    for (let sector = 0; sector < sectors;) {
      const { set, count } = this.bitmaps.run(hostOffset, sector, sectors - sector);
      const start = hostOffset + bitmapBytes + sector * SECTOR;
      if (!set) yield { hostOffset: start, length: count * SECTOR };
      sector += count;
    }
  }

  /** Those parts of `unwritten` that are not the zeros which the specification asks for. */
  *leftovers(block: Block): Generator<HostRange> {
    for (const range of this.unwritten(block)) {
      if (!scanTable(this.file, range.hostOffset, range.length).next().done) yield range;
    }
  }

  private declare(name: string, hostOffset: number, usedBytes: number, room = usedBytes): void {
    this.layout.add(name, usedBytes, [hostOffset]);
    this.metadata.push({ hostOffset, length: alignUp(hostOffset + room, SECTOR) - hostOffset });
  }

  private declareBatmap(batmap: Batmap): void {
    const { mapOffset, mapSectors } = batmap.fields;
    this.declare("Xen's block map", batmap.hostOffset, SECTOR);
    // Nothing sums the map's offset and length, and wrong ones must not make blocks unreadable.
    const usedBytes = batmap.followsHeader ? batmap.liveBytes : 0;
    if (batmap.isInPlace)
      this.declare("Xen's block map", mapOffset, usedBytes, mapSectors * SECTOR);
  }
}

/** Version 0.1 of Xen's tapdisk starts at the other end of a byte, as its successors know. */
function bitOrderOf({ creator, creatorVersion }: FooterFields): BitOrder {
  return creator === XEN && creatorVersion === 1 ? 'lsb-first' : 'msb-first';
}

export function endOf({ hostOffset, length }: HostRange): number {
  return hostOffset + length;
}
