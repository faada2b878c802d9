import { alignUp } from '../../units.js';
import { storeResizedBitmaps } from './bitmap-resize.js';
import { encodePointer, pointersIn } from './entries.js';
import { l1EntriesFor, POINTER_BYTES, switchHeader } from './header.js';
import { freeLeaks, resurvey, switchTables } from './reconcile.js';
import type { Volume } from './volume.js';

/** Moves the L1 table to a larger place, if a disk of `size` needs that. */
export function growL1(volume: Volume, size: number): void {
  const { file, header } = volume;
  const { l1TableOffset: oldOffset, l1Size: oldSize } = header.fields;
  const l1Size = l1EntriesFor(header, size);
  if (l1Size <= oldSize) return;
  const { space } = volume.writer();
  const oldBytes = oldSize * POINTER_BYTES;
  const table = Buffer.alloc(l1Size * POINTER_BYTES);
  if (oldSize > 0) file.read(table, 0, oldBytes, oldOffset);
  const l1TableOffset = space.store(table);
  switchHeader(file, { l1TableOffset, l1Size });
  if (oldSize > 0) space.release(oldOffset, oldBytes);
}

/**
 * Gives host clusters to a range that has none, and calls `fill` for each run. The range still
 * reads as before: clusters with subclusters show none, and the others must not hide a parent.
 */
export function preallocate(
  volume: Volume,
  start: number,
  end: number,
  fill?: (hostOffset: number, length: number) => void,
): void {
  const { extendedL2, rawDataFile } = volume.header;
  for (let at = start; at < end;) {
    const allocation = volume.writer().allocate(at, end - at, end);
    const { file, hostOffset, length } = allocation;
    if (!allocation.zeroed) {
      file.zero(hostOffset, length, 'punch');
      file.sync();
    }
    fill?.(hostOffset, length);
    if (!extendedL2 || rawDataFile) allocation.publish();
    at = allocation.guestOffset + length;
  }
}

/** A file may end with the disk's last byte, inside a cluster that a larger disk reads on. */
export function growFiles(volume: Volume, size: number): void {
  const { dataFile, header } = volume;
  const fileBytes = header.hasDataFile ? size : alignUp(dataFile.size, header.clusterBytes);
  if (dataFile.regular && dataFile.size < fileBytes) dataFile.truncate(fileBytes);
  // Under a cipher a hole is no use. `preallocate` and the caller write encrypted zeros there.
  if (header.rawDataFile && !header.luksArea)
    dataFile.zero(volume.size, size - volume.size, 'punch');
  dataFile.sync();
  // Other programs may write to a raw data file, so all of it is mapped.
  if (header.rawDataFile) preallocate(volume, alignUp(volume.size, header.clusterBytes), size);
}

/** Gives the header its new size, and in the same step the bitmaps that fit it. */
export function switchSize(volume: Volume, size: number): void {
  const extensions = storeResizedBitmaps(volume, size);
  volume.finish();
  if (extensions) switchTables(volume.subject, { size }, extensions);
  else switchHeader(volume.file, { size });
}

/** Makes every cluster from `guestOffset` on absent, and frees it. */
export function dropFrom(volume: Volume, guestOffset: number): void {
  const { file, header, tables } = volume;
  const { clusterBytes, tableSpan, fields } = header;
  const writer = volume.writer();
  const tableEnd = alignUp(guestOffset, tableSpan);
  for (let at = alignUp(guestOffset, clusterBytes), end; at < tableEnd; at = end) {
    end = at + tables.clustersFor(at, tableEnd - at) * clusterBytes;
    writer.drop(at, end);
  }
  volume.finish();
  for (const [index] of pointersIn(file, fields.l1TableOffset, fields.l1Size)) {
    if (index * tableSpan < tableEnd) continue;
    file.writeBytes(fields.l1TableOffset + index * POINTER_BYTES, encodePointer(0));
  }
  // The entries must be gone for good before the space that they pointed to is.
  file.sync();
  freeLeaks(resurvey(volume.subject));
}
