import { scanTable } from '../../disk/table-scan.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, SECTOR } from '../../units.js';
import type { Footers } from './footers.js';
import { bytesOf, leastSize } from './geometry.js';
import { ENTRY_BYTES, UNUSED, type Header } from './header.js';

/**
 * The size that the disk's last user showed its guest. Virtual PC and QEMU go by the geometry, but
 * VirtualBox and Hyper-V go by the size field, and keep the creator when they enlarge or fill a disk.
 */
export function diskSize(file: HostFile, footers: Footers, header?: Header): number {
  const { fields } = footers;
  const stated = alignDown(fields.currentSize, SECTOR);
  const byGeometry = leastSize(fields);
  const mappable = header ? header.fields.maxTableEntries * header.fields.blockSize : Infinity;
  if (byGeometry === stated || mappable < stated) return byGeometry;
  const isRounding = stated - byGeometry < bytesOf({ ...fields, cylinders: 1 });
  const wasEnlarged = fields.originalSize > 0n && fields.originalSize < fields.currentSize;
  if (!isRounding || wasEnlarged) return stated;
  const isUsed = header
    ? blocksUse(file, footers, header, byGeometry, stated)
    : holdsData(file, footers, byGeometry, stated);
  return isUsed ? stated : byGeometry;
}

/** Bitmaps tell nothing here, as many writers set all of a block's bits at once. */
function blocksUse(
  file: HostFile,
  footers: Footers,
  { fields: { blockSize, tableOffset }, bitmapBytes }: Header,
  guestStart: number,
  guestEnd: number,
): boolean {
  for (let index = Math.floor(guestStart / blockSize); index * blockSize < guestEnd; index++) {
    const entryOffset = tableOffset + index * ENTRY_BYTES;
    if (entryOffset + ENTRY_BYTES > footers.dataEnd) return false;
    const sector = file.readBytes(entryOffset, ENTRY_BYTES).readUInt32BE();
    if (sector === UNUSED) continue;
    const blockStart = index * blockSize;
    if (blockStart >= guestStart) return true;
    const shift = sector * SECTOR + bitmapBytes - blockStart;
    const end = Math.min(guestEnd, blockStart + blockSize);
    if (holdsData(file, footers, guestStart + shift, end + shift)) return true;
  }
  return false;
}

function holdsData(file: HostFile, footers: Footers, hostStart: number, hostEnd: number): boolean {
  const length = Math.min(hostEnd, footers.dataEnd) - hostStart;
  return length > 0 && !scanTable(file, hostStart, length).next().done;
}
