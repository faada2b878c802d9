import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, formatSize, SECTOR } from '../../units.js';
import type { CompressedWriter } from '../contract/creatable.js';
import { ENTRY_BYTES, LARGEST_FILE, type Shape } from './geometry.js';
import { DEFLATE, FLAG, GD_AT_END, HOSTED_HEADER, type HostedHeader } from './hosted-header.js';
import { GRAIN_MARKER, MARKER, METADATA_MARKER } from './stream-markers.js';

const STREAM_VERSION = 3;

/** Writes the order that an importer reads without seeking: grains, their table, and so on. */
export class StreamWriter implements CompressedWriter {
  readonly codec = 'zlib';
  readonly clusterBytes: number;
  private readonly header: Partial<HostedHeader>;
  private readonly directory: Buffer;
  private readonly entries: Buffer;
  /** The table that `entries` is for, once it has one. */
  private table: number | undefined;
  private end: number;

  /** The descriptor is in the file already, within its first grain. */
  constructor(
    private readonly file: HostFile,
    private readonly shape: Shape,
    fields: Partial<HostedHeader>,
  ) {
    this.end = this.clusterBytes = shape.grainBytes;
    this.directory = Buffer.alloc(shape.directoryBytes);
    this.entries = Buffer.alloc(shape.tableBytes);
    this.header = {
      ...fields,
      version: STREAM_VERSION,
      flags: FLAG.lineEndTest | FLAG.compressed | FLAG.markers,
      overHead: this.end / SECTOR,
      compressAlgorithm: DEFLATE,
    };
    file.writeBytes(0, HOSTED_HEADER.encode({ ...this.header, gdOffset: GD_AT_END }));
  }

  append(guestOffset: number, _content: Buffer, compressed: Buffer): void {
    const { tableSpan, grainBytes } = this.shape;
    const table = Math.floor(guestOffset / tableSpan);
    if (table !== this.table) this.endTable();
    this.table = table;
    const marker = GRAIN_MARKER.encode({ lba: guestOffset / SECTOR, size: compressed.length });
    const index = (guestOffset % tableSpan) / grainBytes;
    this.entries.writeUInt32LE(this.add(marker, compressed), index * ENTRY_BYTES);
  }

  finish(): void {
    this.endTable();
    const gdOffset = BigInt(this.addMetadata(MARKER.directory, this.directory));
    this.addMetadata(MARKER.footer, HOSTED_HEADER.encode({ ...this.header, gdOffset }));
    this.add(METADATA_MARKER.encode({ type: MARKER.endOfStream }));
  }

  private endTable(): void {
    if (this.table === undefined) return;
    const sector = this.addMetadata(MARKER.table, this.entries);
    this.directory.writeUInt32LE(sector, this.table * ENTRY_BYTES);
    this.entries.fill(0);
  }

  private addMetadata(type: number, content: Buffer): number {
    this.add(METADATA_MARKER.encode({ numSectors: content.length / SECTOR, type }));
    return this.add(content);
  }

  /** Appends whole sectors, and returns the number of the first. */
  private add(...pieces: Buffer[]): number {
    const { file, end } = this;
    const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
    const sectors = Buffer.concat(pieces, alignUp(length, SECTOR));
    if (end + sectors.length >= LARGEST_FILE) {
      const limit = formatSize(LARGEST_FILE);
      throw fileError('no-space', file, `a stream cannot be longer than ${limit}. Use qcow2.`);
    }
    file.writeBytes(end, sectors);
    this.end += sectors.length;
    return end / SECTOR;
  }
}
