import type { HostFile } from '../../host/host-file.js';
import { formatSize } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import { extentsToCheck, hasStaleSize } from './check.js';
import { readDiskFile, sizeOf } from './disk-file.js';
import { sharedFile } from './extents.js';
import { hasStrayTables, rebuildTables } from './grow-tables.js';
import {
  areDirectoriesInPlace,
  findDirectories,
  relinkTables,
  unlinkWrongTables,
} from './repair-directories.js';
import { hasContestedTable, mendEntries } from './repair-entries.js';
import { recordSizeInPlace } from './resized-descriptor.js';
import { SparseExtent } from './sparse-extent.js';
import { censusFor, survey, tablePairs } from './survey.js';
import { TableWriter } from './table-writer.js';

export function repair(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const disk = readDiskFile(file);
  const size = sizeOf(disk);
  const extents = [...extentsToCheck(disk, context, new Findings())];
  const shared = sharedFile(extents);
  for (const { driver, line, guestStart } of extents) {
    context.progress(guestStart, size);
    if (!(driver instanceof SparseExtent) || line.access !== 'RW' || driver.file === shared)
      continue;
    const notice = (message: string): void => context.notice(`${driver.file.path}: ${message}`);
    if (level === 'all' && isDamaged(driver)) mend(driver, guestStart, notice);
    // What looks unused may belong to a table that could not be read.
    if (!isDamaged(driver)) tidy(driver);
    driver.reload();
  }
  if (hasStaleSize(disk)) recordSizeInPlace(file, size);
}

function isDamaged(extent: SparseExtent): boolean {
  const findings = new Findings();
  survey(extent.tables, findings);
  return findings.corruptions > 0;
}

function mend(extent: SparseExtent, guestStart: number, notice: (message: string) => void): void {
  const { file, kind } = extent;
  findDirectories(extent);
  if (!areDirectoriesInPlace(extent) || extent.geometry.overheadBytes > 2 * largestOverhead(extent))
    return notice('its header does not lead to its tables, so they were left as they are.');
  const lostTables = new Set(unlinkWrongTables(extent));
  relinkTables(extent, lostTables);
  const losses = new Losses(guestStart);
  for (const { table } of tablePairs(extent.tables)) lostTables.delete(table);
  for (const table of lostTables) losses.add(extent.tables.guestRange(table));
  if (hasContestedTable(extent.tables)) {
    losses.report(notice);
    return notice(
      'a grain and a grain table claim the same bytes, and both were left as they are.',
    );
  }
  const end = mendEntries(extent.tables, (range) => losses.add(range));
  losses.report(notice);
  // Only now: no entry can come back to point into the new space.
  if (end > file.size) file.truncate(end);
  // With the mark, a table that only one directory has counts, and the writer copies it.
  kind.setUnclean(file, true);
  file.sync();
  extent.reload();

  const { tables, geometry } = extent;
  const writer = new TableWriter(tables, kind, survey(tables, new Findings()));
  const census = censusFor(tables);
  writer.begin();
  // A grain that is mapped twice is copied, so that a write to one place spares the other.
  writer.moveGrains((hostOffset) => !census.claim(hostOffset, geometry.grainBytes));
  writer.finish();
  file.sync();
  extent.reload();
}

/** What the metadata could take at most. A header that claims far more is damaged itself. */
function largestOverhead({ file, geometry }: SparseExtent): number {
  return file.size + 2 * geometry.tableCount * geometry.tableBytes + geometry.grainBytes;
}

/** Ends what a crash left unfinished, and frees unused space. */
function tidy(extent: SparseExtent): void {
  const { file, kind, geometry } = extent;
  if (geometry.unclean || survey(extent.tables, new Findings()).outOfStep.length > 0) {
    extent.beginWriting();
    extent.finishWriting();
  }
  if (hasStrayTables(geometry)) rebuildTables(extent, geometry);
  const { census } = survey(extent.tables, new Findings());
  if (geometry.freeOffset !== census.end) kind.setFreeOffset?.(file, census.end);
  census.releaseLeaks();
  file.sync();
}

/** The guest ranges that could not be saved. */
class Losses {
  private bytes = 0;
  private first = Infinity;
  private end = 0;

  constructor(private readonly guestStart: number) {}

  add({ offset, length }: GuestRange): void {
    this.bytes += length;
    this.first = Math.min(this.first, this.guestStart + offset);
    this.end = Math.max(this.end, this.guestStart + offset + length);
  }

  report(notice: (message: string) => void): void {
    if (this.bytes === 0) return;
    notice(
      `up to ${formatSize(this.bytes)} between guest offsets ${this.first} and ${this.end} ` +
        'could not be saved. Those ranges now show the parent, or zeros.',
    );
  }
}
