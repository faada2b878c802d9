import { fileError, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import { Blocks, type Move } from './blocks.js';
import { diskSize } from './disk-size.js';
import { DISK_TYPE, XEN, type FooterFields } from './footer.js';
import { Footers } from './footers.js';
import {
  bytesOf,
  geometryHolding,
  LARGEST_GEOMETRY,
  leastSize,
  SIZED_BY_FIELD,
  standardGeometry,
  VIRTUAL_PC,
  type Geometry,
} from './geometry.js';
import { ENTRY_BYTES, updateHeader } from './header.js';
import { vetFixedSize, vetSparseSize } from './limits.js';
import { planRoom } from './room.js';
import { planRewrite, rewriteMetadata } from './xen-metadata.js';

/** The footer's fields for a new size, such that every product shows exactly that size. */
export function sizeFields(footer: FooterFields, size: number): Partial<FooterFields> {
  // The original size is meant only to inform, but libvhdi takes it for the disk's.
  return { currentSize: size, originalSize: BigInt(size), ...geometryFor(footer, size) };
}

/** Xen's check rejects the largest geometry on a smaller disk, so it is the last resort. */
function geometryFor(footer: FooterFields, size: number): Geometry {
  if (SIZED_BY_FIELD.includes(footer.creator)) return standardGeometry(size / SECTOR);
  const geometry = geometryHolding(size);
  return !isMarked(footer) && bytesOf(geometry) === size ? geometry : LARGEST_GEOMETRY;
}

function isMarked(geometry: Geometry): boolean {
  return bytesOf(geometry) === bytesOf(LARGEST_GEOMETRY);
}

/** A disk that is larger than its geometry is no longer Virtual PC's to show. */
function vetCylinders(file: HostFile, footer: FooterFields, oldSize: number, size: number): void {
  const isVirtualPcs =
    footer.creator === VIRTUAL_PC && !isMarked(footer) && oldSize === leastSize(footer);
  const next = bytesOf(geometryHolding(size));
  if (!isVirtualPcs || next <= size) return;
  throw fileError(
    'invalid-argument',
    file,
    'Virtual PC made it, and shows only sizes that are whole cylinders. ' +
      `The next such size is ${next} bytes.`,
  );
}

export function vetResize(file: HostFile, context: OpenContext, size: number): void {
  const footers = new Footers(file);
  const { fields } = footers;
  const refusal = [
    size < fields.currentSize &&
      `a VHD can only grow, and its footer states ${fields.currentSize} bytes. ` +
        'To shrink it, convert it to qcow2 or raw first.',
    // Xen enlarges a child alone; Microsoft's products then refuse it.
    fields.diskType === DISK_TYPE.differencing &&
      fields.creator !== XEN &&
      'a differencing VHD has the size of its parent. Commit or convert it first.',
    !file.regular && 'it is on a block device. Convert it to a file first.',
  ].find(Boolean);
  if (refusal) throw fileError('unsupported', file, refusal);
  if (footers.isFixed) {
    const oldSize = diskSize(file, footers);
    vetCylinders(file, fields, oldSize, size);
    if (footers.dataEnd < oldSize) throw truncated(file, 'the end of its disk');
    return vetFixedSize(file.path, size, (message) => context.notice(message));
  }
  const blocks = new Blocks(file, footers, context.tableCache);
  vetCylinders(file, fields, blocks.size, size);
  vetSparseSize(file.path, size, blocks.header.fields.blockSize);
  if (blocks.batmap) planRewrite(blocks, blocks.batmap, { entries: entriesFor(blocks, size) });
  else planGrowth(blocks, size);
}

function entriesFor({ header: { fields } }: Blocks, size: number): number {
  return Math.max(Math.ceil(size / fields.blockSize), fields.maxTableEntries);
}

interface Growth {
  readonly tableEnd: number;
  readonly moves: Move[];
  readonly footerOffset: number;
}

/** The table grows where it is, as every reader expects, and the blocks in its way move. */
function planGrowth(blocks: Blocks, size: number): Growth {
  const { tableOffset } = blocks.header.fields;
  const tableEnd = alignUp(blocks.entryOffset(entriesFor(blocks, size)), SECTOR);
  const { moves, end } = planRoom(blocks, {
    hostOffset: tableOffset,
    length: tableEnd - tableOffset,
  });
  if (blocks.metadata.some(({ hostOffset }) => hostOffset > tableOffset && hostOffset < tableEnd)) {
    throw fileError(
      'unsupported',
      blocks.file,
      'other metadata follows its table, so the table cannot grow. Convert it to a new VHD first.',
    );
  }
  return { tableEnd, moves, footerOffset: end };
}

/** Gives a disk the entries for `size`. Interrupted, it leaves only unused space. */
export function growTable(blocks: Blocks, size: number): void {
  const { file, footers, header, batmap } = blocks;
  const { maxTableEntries } = header.fields;
  const entries = entriesFor(blocks, size);
  if (batmap) {
    // XenServer makes both large enough in advance.
    if (entries === maxTableEntries && batmap.isReadyToGrow) return;
    return rewriteMetadata(blocks, batmap, { entries });
  }
  const { tableEnd, moves, footerOffset } = planGrowth(blocks, size);
  if (footerOffset !== footers.dataEnd) footers.moveTo(footerOffset);
  if (entries === maxTableEntries) return;
  blocks.move(moves);
  blocks.unlink(maxTableEntries, (tableEnd - blocks.entryOffset(maxTableEntries)) / ENTRY_BYTES);
  // The new entries must be durable before the header counts them.
  file.sync();
  updateHeader(file, header, { maxTableEntries: entries });
}
