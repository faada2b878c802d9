// Xen's block map: a bit for each block whose bitmap is full. Xen then skips that bitmap, so a
// clear bit is always safe, and a bit that is wrongly set shows zeros in place of the parent.
import type { HostFile } from '../../host/host-file.js';
import { padding, struct, text, u32, u64, u8, type Decoded } from '../../struct.js';
import { alignUp, SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import type { Footers } from './footers.js';
import { ENTRY_BYTES, type Header } from './header.js';

/** It lies in the sector after the block table; nothing points to it. */
const BATMAP_HEADER = struct('be', {
  cookie: text(8),
  mapOffset: u64,
  mapSectors: u32,
  version: u32,
  /** Of the map, not of this header. */
  checksum: u32,
  marker: u8,
  hasKeyHash: u8,
  keyHashAndReserved: padding(482),
});

const COOKIE = 'tdbatmap';
const SIGNED_SUM_VERSION = 0x00010001;
const NEWEST_VERSION = 0x00010002;

export class Batmap {
  readonly fields: Decoded<typeof BATMAP_HEADER>;
  /** How much of the map Xen reads and sums, which follows from the size of the disk. */
  readonly liveBytes: number;
  private stored: { bits: Buffer | undefined } | undefined;

  private constructor(
    private readonly file: HostFile,
    private readonly footers: Footers,
    private readonly header: Header,
    readonly hostOffset: number,
    private readonly bytes: Buffer,
  ) {
    this.fields = BATMAP_HEADER.decode(bytes);
    const { blockSize, maxTableEntries } = header.fields;
    const blockCount = Math.min(footers.fields.currentSize / blockSize, maxTableEntries);
    this.liveBytes = mapBytesFor(Math.floor(blockCount / 8) * 8);
  }

  /** Reads only its header. */
  static find(file: HostFile, footers: Footers, header: Header): Batmap | undefined {
    const { tableOffset, maxTableEntries } = header.fields;
    const hostOffset = alignUp(tableOffset + maxTableEntries * ENTRY_BYTES, SECTOR);
    if (hostOffset + BATMAP_HEADER.bytes > footers.dataEnd) return undefined;
    const bytes = file.readBytes(hostOffset, BATMAP_HEADER.bytes);
    if (BATMAP_HEADER.decode(bytes).cookie !== COOKIE) return undefined;
    return new Batmap(file, footers, header, hostOffset, bytes);
  }

  get isEncrypted(): boolean {
    return this.fields.hasKeyHash !== 0;
  }

  get isKnown(): boolean {
    return this.fields.version <= NEWEST_VERSION;
  }

  /** Whether the map lies after its header and inside the file, with a bit for each entry. */
  get isInPlace(): boolean {
    const { mapOffset, mapSectors } = this.fields;
    return (
      mapOffset > this.hostOffset &&
      mapOffset % SECTOR === 0 &&
      mapSectors * SECTOR >= this.mapBytes &&
      mapOffset + mapSectors * SECTOR <= this.footers.dataEnd
    );
  }

  /** As it does in every file that Xen made and did not resize. */
  get followsHeader(): boolean {
    return this.fields.mapOffset === this.hostOffset + BATMAP_HEADER.bytes;
  }

  /** The bits that Xen heeds, or undefined if it would find the map damaged. */
  get bits(): Buffer | undefined {
    this.stored ??= { bits: this.readBits() };
    return this.stored.bits;
  }

  /** Whether the map stays right, checksum included, when the disk grows within its table. */
  get isReadyToGrow(): boolean {
    if (!this.bits) return false;
    const { liveBytes, mapBytes } = this;
    return isAllZeros(this.file.readBytes(this.fields.mapOffset + liveBytes, mapBytes - liveBytes));
  }

  /** The blocks that it calls full. */
  *fullBlocks(): Generator<number> {
    const { bits } = this;
    const count = Math.min((bits?.length ?? 0) * 8, this.header.fields.maxTableEntries);
    for (let index = 0; bits && index < count; index++) {
      if (bits.readUInt8(index >> 3) & maskOf(index)) yield index;
    }
  }

  /** Its header and then its map, as they would lie at `hostOffset` for a table of `entries`. */
  encode(hostOffset: number, entries: number, fullBlocks: Iterable<number>): Buffer {
    const map = mapOf(fullBlocks, mapBytesFor(entries));
    const header = BATMAP_HEADER.patch(Buffer.from(this.bytes), {
      mapOffset: hostOffset + BATMAP_HEADER.bytes,
      mapSectors: map.length / SECTOR,
      checksum: this.checksumOf(map),
    });
    return Buffer.concat([header, map]);
  }

  /** Not atomic: a crash leaves a wrong checksum, for which Xen ignores the map until a repair. */
  overwrite(fullBlocks: Iterable<number>): void {
    const map = mapOf(fullBlocks, this.mapBytes);
    this.stored = undefined;
    this.file.writeBytes(this.fields.mapOffset, map);
    this.fields.checksum = this.checksumOf(map);
    BATMAP_HEADER.updateIn(this.file, this.hostOffset, { checksum: this.fields.checksum });
    this.file.sync();
  }

  private get mapBytes(): number {
    return mapBytesFor(this.header.fields.maxTableEntries);
  }

  private readBits(): Buffer | undefined {
    if (!this.isInPlace) return undefined;
    const bits = this.file.readBytes(this.fields.mapOffset, this.liveBytes);
    return this.checksumOf(bits) === this.fields.checksum ? bits : undefined;
  }

  private checksumOf(map: Buffer): number {
    const isSigned = this.fields.version === SIGNED_SUM_VERSION;
    return ~map.reduce((sum, byte) => sum + (isSigned && byte > 127 ? byte - 256 : byte), 0) >>> 0;
  }
}

function mapBytesFor(entries: number): number {
  return Math.max(alignUp(entries / 8, SECTOR), SECTOR);
}

function maskOf(index: number): number {
  return 0x80 >> (index & 7);
}

function mapOf(fullBlocks: Iterable<number>, length: number): Buffer {
  const map = Buffer.alloc(length);
  for (const index of fullBlocks) {
    map.writeUInt8(map.readUInt8(index >> 3) | maskOf(index), index >> 3);
  }
  return map;
}
