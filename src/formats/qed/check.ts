import type { HostFile } from '../../host/host-file.js';
import { alignUp } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { Findings } from '../contract/findings.js';
import type { OpenContext } from '../contract/format.js';
import { readHeader, setNeedCheck } from './header.js';
import { survey, type Survey } from './survey.js';
import { QedTables, UNALLOCATED } from './tables.js';

export function check(file: HostFile, context: CheckContext, findings: Findings): void {
  const header = readHeader(file);
  const tables = new QedTables(file, header, context.tableCache);
  const { census } = survey(file, header, tables, findings, (done, total) =>
    context.progress(done, total),
  );
  census.reportLeaks(findings, header.clusterBytes);
}

/** The need-check repair: drops entries that outran the file's growth when a writer crashed. */
export function dropDanglingEntries(
  file: HostFile,
  tables: QedTables,
  { danglingEntries }: Survey,
  context: OpenContext,
): void {
  for (const entryOffset of danglingEntries) {
    const hostOffset = tables.entry(entryOffset);
    tables.setEntries(entryOffset, 1, () => UNALLOCATED);
    tables.l2Tables.remove(hostOffset);
  }
  // The file may grow only once no entry can come back to point into the new space.
  file.sync();
  if (danglingEntries.length > 0) {
    context.notice(
      `${file.path}: dropped ${danglingEntries.length} entries that pointed past the end of the ` +
        'file. Their data is lost; those ranges now show the parent, or zeros.',
    );
  }
}

export function repair(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const header = readHeader(file);
  const tables = new QedTables(file, header, context.tableCache);
  if (level === 'all' && tables.l1BytesInFile === header.tableBytes) {
    dropDanglingEntries(file, tables, survey(file, header, tables, new Findings()), context);
    const left = new Findings();
    // With other damage, a longer file could show zeros where a read must fail.
    if (survey(file, header, tables, left).lacksPadding && left.corruptions === 1)
      file.truncate(alignUp(file.size, header.clusterBytes));
  }
  const findings = new Findings();
  const { census } = survey(file, header, tables, findings);
  // What looks unused may belong to a table that could not be read.
  if (findings.corruptions > 0) return;
  census.releaseLeaks();
  if (header.needsCheck) setNeedCheck(file, false);
  file.sync();
}
