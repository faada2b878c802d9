import type { TableCache } from '../../disk/table-cache.js';
import { scanTable } from '../../disk/table-scan.js';
import { corrupt } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp, SECTOR } from '../../units.js';
import { Findings } from '../contract/findings.js';
import type { OpenContext } from '../contract/format.js';
import { BlockMap, ENTRY_BYTES, type BlockGeometry } from '../shared/block-map.js';
import { readExtension, replacementFor, type Extension } from './extension.js';
import { FLAG_EMPTY, HEADER, MAGIC, MARK, readHeader, type Header } from './header.js';

/** One expanding image file, as it was when it was loaded. */
export interface ExpandingImage {
  readonly file: HostFile;
  readonly header: Header;
  readonly extension: Extension;
  readonly blocks: BlockMap;
}

const UNALLOCATED = 0;
/** Bounds the clusters that a feature which we cannot read is taken to own. */
const MOST_FOREIGN_CLUSTERS = 2 ** 22;

/** `pending` is what a resize is about to put into the header. */
export function loadImage(
  file: HostFile,
  cache: TableCache,
  pending?: Pick<BlockGeometry, 'size' | 'entries'>,
): ExpandingImage {
  const header = readHeader(file);
  const extension = readExtension(file, header);
  const { clusterBytes } = header;
  const loadedBytes = file.size;
  if (extension.opaque && loadedBytes / clusterBytes > header.batEntries + MOST_FOREIGN_CLUSTERS) {
    throw corrupt(file, `its ${loadedBytes} bytes are far more than its disk could need`);
  }
  const own = extension.hostOffset === undefined ? [] : [extension.hostOffset];
  const blocks = new BlockMap(
    file,
    {
      size: header.size,
      blockBytes: clusterBytes,
      tableOffset: HEADER.bytes,
      entries: header.batEntries,
      dataOffset: firstCluster(file, header),
      slotBytes: clusterBytes,
      entryOrigin: 0,
      entryUnit: header.magic === MAGIC.extended ? clusterBytes : SECTOR,
      absentEntry: UNALLOCATED,
      ...pending,
      claimOthers(census) {
        for (const offset of [...own, ...extension.bitmapClusters])
          census.claim(offset, clusterBytes);
        if (extension.opaque) census.claim(0, loadedBytes);
      },
    },
    cache,
  );
  blocks.layout.add('the format extension', clusterBytes, own);
  return { file, header, extension, blocks };
}

function firstCluster(file: HostFile, { magic, dataSector, batEnd, clusterBytes }: Header): number {
  const start = dataSector * SECTOR || alignUp(batEnd, SECTOR);
  if (magic === MAGIC.extended) return alignUp(start, clusterBytes);
  if (dataSector > 0) return start;
  // Writers differ on where the data starts when the header does not say, so a cluster tells.
  const storedBytes = alignDown(Math.min(batEnd, file.size) - HEADER.bytes, ENTRY_BYTES);
  for (const { bytes } of scanTable(file, HEADER.bytes, storedBytes)) {
    const entry = bytes.readUInt32LE(alignDown(bytes.findIndex(Boolean), ENTRY_BYTES));
    return start + (Math.max(entry * SECTOR - start, 0) % clusterBytes);
  }
  return start;
}

/**
 * Marks the image as in use, and drops what a writer must not keep of its extension, durably. True
 * if the extension has changed. Load the image again afterwards.
 */
export function beginWriting(
  image: ExpandingImage,
  context: OpenContext,
  bitmaps: 'keep' | 'outdate',
): boolean {
  const { file, header, extension, blocks } = image;
  const replacement = replacementFor(extension, header.clusterBytes, bitmaps);
  const end = replacement ? blocks.surveyOrRefuse().end : 0;
  HEADER.updateIn(file, 0, {
    inUse: MARK.inUse,
    flags: (header.flags & ~FLAG_EMPTY) >>> 0,
    extensionSector: replacement === null ? 0 : header.extensionSector,
  });
  file.sync();
  if (replacement) linkExtension(file, end, replacement);
  if (replacement && bitmaps === 'outdate') tellOfOutdating(image, context);
  return replacement !== undefined;
}

/** Puts an extension into an unused cluster, and switches the header to it, durably. */
export function linkExtension(file: HostFile, hostOffset: number, cluster: Buffer): void {
  // A torn cluster would fail its checksum, so the new one is durable elsewhere first.
  file.writeBytes(hostOffset, cluster);
  file.sync();
  HEADER.updateIn(file, 0, { extensionSector: hostOffset / SECTOR });
  file.sync();
}

export function tellOfOutdating({ file, extension }: ExpandingImage, context: OpenContext): void {
  if (extension.bitmaps === 0) return;
  context.notice(
    `${file.path}: its dirty bitmaps now mark the whole disk as changed, so the next incremental ` +
      'backup copies all of it.',
  );
}

/** Gives the host back the clusters of extensions that were replaced. No allocation may be waiting. */
export function releaseUnused({ file, blocks }: ExpandingImage): void {
  const findings = new Findings();
  const { census } = blocks.survey(findings);
  if (findings.corruptions === 0) census.releaseLeaks();
  file.sync();
}

/** Replaces the in-use mark with `found`, the one from before. All changes must be durable. */
export function endChanges(file: HostFile, found: number): void {
  const hasExtension = HEADER.readFrom(file, 0).extensionSector > 0;
  const closed = hasExtension ? MARK.closed : MARK.closedWithoutExtension;
  HEADER.updateIn(file, 0, { inUse: found === MARK.inUse ? closed : found });
}
