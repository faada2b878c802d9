import type { TableCache } from '../../disk/table-cache.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, formatSize, isPowerOfTwo, KiB, SECTOR } from '../../units.js';
import { ENTRY_BYTES, MOST_ENTRIES } from '../shared/block-map.js';
import { entriesIn, moveBlocks } from '../shared/block-moves.js';
import { HEADER, MAGIC } from './header.js';
import { linkExtension, loadImage, type ExpandingImage } from './image.js';

/** ploop opens clusters of a power of two from this size on. */
const LEAST_PLOOP_CLUSTER = 32 * KiB;
const LARGEST_ORIGINAL = (2 ** 32 - 1) * SECTOR;
export const CONVERT = 'Convert it to qcow2, and resize that.';

/** What holds for a lone file and for a bundle. */
export function vetNewSize(
  file: HostFile,
  disk: { size: number; clusterBytes?: number; sectorBytes?: number },
  size: number,
): void {
  const { clusterBytes = 0, sectorBytes = SECTOR } = disk;
  if (size < disk.size) {
    throw fileError('unsupported', file, `a Parallels disk cannot shrink. ${CONVERT}`);
  }
  // ploop counts only whole clusters, so a disk that it can use must keep to them.
  const suitsPloop =
    isPowerOfTwo(clusterBytes) &&
    clusterBytes >= LEAST_PLOOP_CLUSTER &&
    disk.size % clusterBytes === 0;
  const [unit, name] = suitsPloop ? [clusterBytes, 'clusters'] : [sectorBytes, 'sectors'];
  if (size % unit === 0) return;
  throw fileError(
    'invalid-argument',
    file,
    `it holds whole ${name} of ${formatSize(unit)}, so it cannot have ${size} bytes. The next such size is ${alignUp(size, unit)}.`,
  );
}

/** Throws unless one expanding file can grow to `size`. */
export function vetGrowth(image: ExpandingImage, size: number): void {
  const { file, header, extension, blocks } = image;
  const largest = Math.min(
    MOST_ENTRIES * header.clusterBytes,
    header.magic === MAGIC.original ? LARGEST_ORIGINAL : Infinity,
  );
  if (size > largest) {
    throw fileError('unsupported', file, `it can hold at most ${largest} bytes. ${CONVERT}`);
  }
  if (extension.opaque && dataOffsetFor(image, size) > blocks.geometry.dataOffset) {
    throw fileError(
      'unsupported',
      file,
      `its BAT must grow over clusters that an unknown feature may own. Resize it in Parallels.`,
    );
  }
  blocks.surveyOrRefuse();
}

export function entriesFor({ header }: ExpandingImage, size: number): number {
  return Math.max(Math.ceil(size / header.clusterBytes), header.batEntries);
}

/** The BAT takes whole clusters off the start of the data, so that the others keep their places. */
function dataOffsetFor(image: ExpandingImage, size: number): number {
  const { dataOffset, slotBytes } = image.blocks.geometry;
  const batEnd = HEADER.bytes + entriesFor(image, size) * ENTRY_BYTES;
  return dataOffset + alignUp(Math.max(batEnd - dataOffset, 0), slotBytes);
}

/**
 * Gives the BAT empty entries up to `size`, which the header does not count yet. The disk is the
 * same before and after, and at every point between. No bitmap may have clusters of its own.
 */
export function extendBat(file: HostFile, cache: TableCache, size: number): void {
  const image = loadImage(file, cache);
  const { header, extension, blocks } = image;
  const { clusterBytes, batEnd } = header;
  const dataOffset = dataOffsetFor(image, size);
  const inTheWay = [...entriesIn(blocks, 0, dataOffset)];
  const { hostOffset: oldPlace = Infinity } = extension;
  const start = Math.max(blocks.surveyOrRefuse().end, dataOffset);
  const end = start + inTheWay.length * clusterBytes;
  // Also makes the last cluster whole, whose end may now become part of the disk.
  blocks.setEnd(end);
  let used = 0;
  moveBlocks(blocks, inTheWay, () => start + used++ * clusterBytes);
  if (oldPlace < dataOffset) linkExtension(file, end, file.readBytes(oldPlace, clusterBytes));
  // ploop takes all that lies before the data for entries, so it is empty before it becomes that.
  file.zero(batEnd, dataOffset - batEnd, 'punch');
  file.sync();
  HEADER.updateIn(file, 0, { dataSector: dataOffset / SECTOR });
  file.sync();
}
