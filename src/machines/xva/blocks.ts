import { fileError, type ImgmountError } from '../../errors.js';
import type { FileIo } from '../../host/file-io.js';
import { Column } from '../../sources/column.js';
import type { Series } from '../../sources/series.js';
import type { Place } from '../../sources/source.js';
import { SparseIo, SparseMap } from '../../sources/sparse-io.js';
import type { Piece } from '../../sources/spliced-io.js';
import { formatSize, KiB, MiB } from '../../units.js';
import { CHECKSUM_KINDS } from './checksums.js';

/** Every known exporter writes 1 MiB. */
const LARGEST_BLOCK = 16 * MiB;
/** A checksum that ends this close behind its block is read with it. */
const CHECKSUM_REACH = 4 * KiB;

interface Checksums {
  readonly series: Series;
  readonly hexDigits: number;
  readonly compute: (block: Buffer) => string;
}

const blockName = (number: number): string => `block ${String(number).padStart(8, '0')}`;

function badExport(folder: Place, cause: string): ImgmountError {
  return fileError('corrupt', folder, `${cause}.`, 'Copy or export the XVA again.');
}

/**
 * The disk whose blocks are in `folder`. A number that is left out stands for a block of zeros. An
 * empty block, which only keeps the exporter's connection alive, takes a number but no room. The
 * first and the last block are always there.
 */
export function diskIn(folder: Place, blocks: Series, size: number): FileIo {
  const blockBytes = blocks.pieceAt(0).length;
  if (blocks.numberAt(0) !== 0) throw badExport(folder, 'its first block is missing');
  if (blockBytes === 0 || blockBytes > LARGEST_BLOCK)
    throw badExport(folder, `its first block is empty or over ${formatSize(LARGEST_BLOCK)}`);
  const stored = new StoredBlocks(folder, blocks, blockBytes);
  const map = new SparseMap();
  let emptyBlocks = 0;
  for (let index = 0; index < blocks.count; index++) {
    const number = blocks.numberAt(index);
    const { length } = blocks.pieceAt(index);
    if (length === 0) {
      emptyBlocks++;
      continue;
    }
    const guestOffset = (number - emptyBlocks) * blockBytes;
    if (guestOffset >= size)
      throw badExport(folder, `${blockName(number)} lies past the disk's ${size} bytes`);
    const expected = Math.min(blockBytes, size - guestOffset);
    // Xen Orchestra fills the last block up.
    if (length < expected || length > blockBytes)
      throw badExport(folder, `${blockName(number)} has ${length} bytes, not ${expected}`);
    map.add(guestOffset, expected);
    stored.add(index);
  }
  if (map.end < size) throw badExport(folder, `its blocks end at byte ${map.end} of ${size}`);
  return new SparseIo(stored, map, size);
}

/** The blocks that hold data, end to end. Each is verified when it is first read. */
class StoredBlocks {
  private readonly indexes = new Column(Uint32Array);
  private readonly checksums: Checksums[];
  private readonly verified: Uint8Array;
  private readonly held: Buffer;
  private heldIndex = -1;

  constructor(
    private readonly folder: Place,
    private readonly blocks: Series,
    private readonly blockBytes: number,
  ) {
    this.verified = new Uint8Array(blocks.count);
    this.held = Buffer.alloc(blockBytes + CHECKSUM_REACH);
    this.checksums = CHECKSUM_KINDS.flatMap((kind) => {
      const series = folder.series?.(kind.ending);
      return series ? [{ series, hexDigits: kind.hexDigits, compute: kind.load(folder) }] : [];
    });
    // A block that was lost must not pass for one that was left out.
    for (const { series } of this.checksums) {
      for (let index = 0; index < series.count; index++) {
        const number = series.numberAt(index);
        if (blocks.numberAt(index) !== number && !blocks.find(number))
          throw badExport(folder, `${blockName(number)} is missing, though its checksum is there`);
      }
    }
  }

  add(index: number): void {
    this.indexes.push(index);
  }

  read(buffer: Uint8Array, start: number, length: number, storedOffset: number): void {
    const { blocks, blockBytes } = this;
    for (let done = 0; done < length;) {
      const index = this.indexes.at(Math.floor((storedOffset + done) / blockBytes));
      const within = (storedOffset + done) % blockBytes;
      const count = Math.min(length - done, blockBytes - within);
      if (!this.verified[index]) this.verify(index);
      if (index === this.heldIndex) this.held.copy(buffer, start + done, within, within + count);
      else
        blocks.archive.read(buffer, start + done, count, blocks.pieceAt(index).hostOffset + within);
      done += count;
    }
  }

  /** Leaves the block in `held`. */
  private verify(index: number): void {
    const { archive } = this.blocks;
    const number = this.blocks.numberAt(index);
    const block = this.blocks.pieceAt(index);
    const { piece, compute } = this.checksumOf(number);
    const from = piece.hostOffset - block.hostOffset;
    const isNear = from > 0 && from + piece.length <= block.length + CHECKSUM_REACH;
    this.heldIndex = -1;
    archive.read(this.held, 0, isNear ? from + piece.length : block.length, block.hostOffset);
    const stated = isNear
      ? this.held.subarray(from, from + piece.length)
      : archive.readBytes(piece.hostOffset, piece.length);
    if (stated.toString('latin1').toLowerCase() !== compute(this.held.subarray(0, block.length)))
      throw badExport(this.folder, `${blockName(number)} does not match its checksum`);
    this.verified[index] = 1;
    this.heldIndex = index;
  }

  private checksumOf(number: number): Pick<Checksums, 'compute'> & { piece: Piece } {
    for (const { series, hexDigits, compute } of this.checksums) {
      const piece = series.find(number);
      if (piece?.length === hexDigits) return { piece, compute };
    }
    throw badExport(this.folder, `${blockName(number)} has no valid checksum`);
  }
}
