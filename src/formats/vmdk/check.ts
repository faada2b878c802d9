import { scanTable } from '../../disk/table-scan.js';
import { causeOf, hasCode } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp, KiB } from '../../units.js';
import type { CheckContext } from '../contract/checkable.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import type { SpaceCensus } from '../shared/space-census.js';
import { isFlat } from './descriptor.js';
import { readDiskFile, sizeOf, type DiskFile } from './disk-file.js';
import { ExtentOpener, sharedBytes, type Extent } from './extents.js';
import { hasStrayTables } from './grow-tables.js';
import { SeSparseExtent } from './sesparse-extent.js';
import { SparseExtent } from './sparse-extent.js';
import { StreamExtent } from './stream-extent.js';
import { survey } from './survey.js';

const HOST_PAGE = 4 * KiB;

/** Passes on what is found in one extent, with its file's name and its place in the disk. */
class ExtentFindings extends Findings {
  constructor(
    private readonly all: Findings,
    private readonly prefix: string,
    private readonly extent: GuestRange,
  ) {
    super();
  }

  override corruption(message: string, guest?: GuestRange): void {
    this.corruptions++;
    const { offset, length } = this.extent;
    // A file may hold more than its descriptor uses.
    const shown = guest ? Math.min(guest.length, length - guest.offset) : 0;
    const range = guest && shown > 0 ? { offset: offset + guest.offset, length: shown } : undefined;
    this.all.corruption(this.prefix + message, range);
  }

  override leak(message: string, clusters?: number): void {
    this.all.leak(this.prefix + message, clusters);
  }
}

/** Every extent that can be opened. The others go to `findings`. */
export function* extentsToCheck(
  disk: DiskFile,
  context: CheckContext,
  findings: Findings,
): Generator<Extent & { guestStart: number }> {
  const opener = new ExtentOpener(disk, { ...context, salvage: true });
  let guestStart = 0;
  for (const line of disk.extents) {
    let extent: Extent | undefined;
    try {
      extent = opener.open(line);
    } catch (error) {
      if (!hasCode(error, 'corrupt', 'truncated', 'not-found')) throw error;
      findings.corruption(causeOf(error), { offset: guestStart, length: line.size });
    }
    if (extent) yield { ...extent, guestStart };
    guestStart += line.size;
  }
}

export function check(file: HostFile, context: CheckContext, all: Findings): void {
  const disk = readDiskFile(file);
  const size = sizeOf(disk);
  const extents: (Extent & { guestStart: number })[] = [];
  const { figures } = all;
  for (const extent of extentsToCheck(disk, context, all)) {
    const { driver, line, guestStart } = extent;
    const prefix = extent.file === file ? '' : `${extent.file?.path}: `;
    const findings = new ExtentFindings(all, prefix, { offset: guestStart, length: line.size });
    const progress = (guestOffset: number): void =>
      context.progress(guestStart + guestOffset, size);
    extents.push(extent);
    progress(0);
    if (extent.file && isFlat(line)) {
      const offset = Math.max(extent.file.size - line.hostOffset, 0);
      const length = line.size - offset;
      if (length > 0) findings.pastEnd(`the last ${length} bytes of data`, { offset, length });
    }
    let grains: number;
    try {
      if (driver instanceof SparseExtent) grains = checkSparse(driver, findings, progress);
      else if (driver instanceof StreamExtent || driver instanceof SeSparseExtent)
        grains = driver.check(findings, progress);
      else continue;
    } catch (error) {
      if (!hasCode(error, 'corrupt', 'truncated')) throw error;
      all.corruption(causeOf(error), { offset: guestStart, length: line.size });
      continue;
    }
    figures['total-clusters'] =
      (figures['total-clusters'] ?? 0) + Math.ceil(line.size / driver.clusterBytes);
    figures['allocated-clusters'] = (figures['allocated-clusters'] ?? 0) + grains;
    if (driver instanceof StreamExtent)
      figures['compressed-clusters'] = (figures['compressed-clusters'] ?? 0) + grains;
  }
  reportSharedBytes(extents, all);
  if (hasStaleSize(disk))
    all.leak("its descriptor states another size than its header, and the header's counts");
}

/** One of two such lines is likely mistyped, and nothing tells which. */
function reportSharedBytes(
  extents: readonly (Extent & { guestStart: number })[],
  findings: Findings,
): void {
  for (const { pair, file, hostOffset, hostEnd } of sharedBytes(extents)) {
    for (const { line, guestStart } of pair) {
      const skipped = isFlat(line) ? hostOffset - line.hostOffset : 0;
      const length = isFlat(line) ? Math.min(hostEnd - hostOffset, line.size - skipped) : line.size;
      const guest = { offset: guestStart + skipped, length };
      findings.corruption(`two extents use the same bytes of ${file.path}`, guest);
    }
  }
}

/** What an interrupted resize leaves in a single-file disk. */
export function hasStaleSize({ descriptor, extents }: DiskFile): boolean {
  return (descriptor.extents[0]?.size ?? 0) < (extents[0]?.size ?? 0);
}

function checkSparse(
  extent: SparseExtent,
  findings: Findings,
  progress: (guestOffset: number) => void,
): number {
  const { geometry, file } = extent;
  const { census, outOfStep, grains } = survey(extent.tables, findings, progress);
  for (const table of outOfStep) {
    const message = `grain table ${table} and its redundant copy differ`;
    if (geometry.unclean) findings.leak(`${message}, as after a crash`);
    else findings.corruption(message);
  }
  // What looks unused may belong to a table that could not be read.
  if (findings.corruptions === 0) reportLeaks(extent, census, findings);
  if (geometry.freeOffset !== undefined && geometry.freeOffset < Math.min(census.end, file.size))
    findings.corruption('the next free sector in its header is in use, so ESXi would overwrite it');
  // A descriptor does not show that an extent is unclean, so only this leads to its repair.
  if (geometry.unclean) findings.leak('it was not closed cleanly');
  if (findings.corruptions === 0 && hasStrayTables(geometry))
    findings.leak("its tables do not follow its header, so VirtualBox's resize would damage it");
  extent.reload(geometry);
  return grains;
}

function reportLeaks(
  { file, geometry }: SparseExtent,
  census: SpaceCensus,
  findings: Findings,
): void {
  const end = Math.min(geometry.freeOffset ?? (file.regular ? Infinity : census.end), file.size);
  for (const { hostOffset, length } of census.unclaimed(end)) {
    const grains = Math.floor(length / geometry.grainBytes);
    if (grains === 0) continue;
    // Between grains, a hole is all that a repair could make of it.
    if (hostOffset >= census.end || !isPunched(file, hostOffset, length))
      findings.leak(`${length} bytes at byte ${hostOffset} are unused`, grains);
  }
}

/** A punch frees whole pages of the host, and leaves zeros in those that it only touches. */
function isPunched(file: HostFile, hostOffset: number, length: number): boolean {
  const start = alignUp(hostOffset, HOST_PAGE);
  const wholePages = alignDown(hostOffset + length, HOST_PAGE) - start;
  const inside = wholePages > 0 ? file.holeAt(start, wholePages) : undefined;
  if (inside && (!inside.hole || inside.length < wholePages)) return false;
  return scanTable(file, hostOffset, length).next().done === true;
}
