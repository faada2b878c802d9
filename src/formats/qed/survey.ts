import type { HostFile } from '../../host/host-file.js';
import type { CheckContext } from '../contract/checkable.js';
import type { Findings, GuestRange } from '../contract/findings.js';
import { SpaceCensus } from '../shared/space-census.js';
import { ENTRY_BYTES, type Header } from './header.js';
import type { Entry, QedTables } from './tables.js';

export interface Survey {
  readonly census: SpaceCensus;
  /** Where the entries are that point outside the file. */
  readonly danglingEntries: number[];
  /** The file ends inside a cluster, past the disk's last byte. QEMU cannot read that cluster. */
  readonly lacksPadding: boolean;
}

/** Walks every table. */
export function survey(
  file: HostFile,
  header: Header,
  tables: QedTables,
  findings: Findings,
  progress?: CheckContext['progress'],
): Survey {
  const { clusterBytes, tableBytes, tableSpan, fields } = header;
  const census = new SpaceCensus(file, clusterBytes);
  const danglingEntries: number[] = [];
  const readable: Entry[] = [];
  let lacksPadding = false;
  census.claim(0, header.headerBytes);
  census.claim(fields.l1TableOffset, tableBytes);
  if (tables.l1BytesInFile < tableBytes) {
    const firstLost = (tables.l1BytesInFile / ENTRY_BYTES) * tableSpan;
    findings.pastEnd('the L1 table', inDisk(header, firstLost, Infinity));
  }
  let allocated = 0;
  for (const table of tables.linkedTables()) {
    progress?.(table.guestOffset, fields.imageSize);
    if (table.hostOffset >= file.size) danglingEntries.push(table.entryOffset);
    if (!vetTable(file, header, tables, table, findings)) continue;
    readable.push(table);
    census.claim(table.hostOffset, tableBytes);
    let [aligned, unaligned] = [0, 0];
    for (const entry of tables.dataEntries(table)) {
      const { guestOffset, hostOffset } = entry;
      allocated++;
      if (hostOffset >= file.size) danglingEntries.push(entry.entryOffset);
      const isAligned = Number.isSafeInteger(hostOffset) && hostOffset % clusterBytes === 0;
      if (isAligned) census.claim(hostOffset, clusterBytes);
      if (isAligned) aligned++;
      else unaligned++;
      const inFile = Math.max(file.size - hostOffset, 0);
      const problem = misplacement(header, tables, entry);
      if (problem) {
        findings.corruption(
          `${dataOf(entry)} ${problem}`,
          inDisk(header, guestOffset, clusterBytes),
        );
      } else if (inFile < clusterBytes) {
        const lost = inDisk(header, guestOffset + inFile, clusterBytes - inFile);
        findings.pastEnd(dataOf(entry), lost);
        lacksPadding ||= inFile > 0 && !lost;
      }
    }
    if (aligned === 0 && unaligned > 1) doubtTable(header, table, findings);
  }
  if (census.hasContests) {
    for (const table of readable) reportContests(file, header, tables, table, census, findings);
  }
  findings.figures['total-clusters'] = Math.ceil(fields.imageSize / clusterBytes);
  findings.figures['allocated-clusters'] = allocated;
  findings.figures['image-end-offset'] = census.end;
  return { census, danglingEntries, lacksPadding };
}

/** Whether `QedTables.checkTable` passes. It is not called: a throw for each entry would be slow. */
function vetTable(
  file: HostFile,
  header: Header,
  tables: QedTables,
  table: Entry,
  findings: Findings,
): boolean {
  const { layout, l2Tables } = tables;
  const { hostOffset } = table;
  const isAligned = hostOffset % header.clusterBytes === 0;
  const isInside = hostOffset + header.tableBytes <= file.size;
  const overlaps = (): boolean =>
    l2Tables.collides(hostOffset) ||
    layout.overlap(hostOffset, header.tableBytes, l2Tables) !== undefined;
  if (isAligned && isInside && !overlaps()) return true;
  const what = `the L2 table at byte ${hostOffset}`;
  const guest = inDisk(header, table.guestOffset, header.tableSpan);
  if (isAligned && !isInside) findings.pastEnd(what, guest);
  else findings.corruption(`${what} is unaligned or overlaps other metadata`, guest);
  return false;
}

function misplacement(header: Header, tables: QedTables, entry: Entry): string | undefined {
  if (entry.hostOffset % header.clusterBytes !== 0) return 'is unaligned';
  const metadata = tables.layout.overlap(entry.hostOffset, header.clusterBytes);
  return metadata && `lies on ${metadata}`;
}

/** Nothing tells which of two entries for one cluster is right, so both are in doubt. */
function reportContests(
  file: HostFile,
  header: Header,
  tables: QedTables,
  table: Entry,
  census: SpaceCensus,
  findings: Findings,
): void {
  const { clusterBytes, tableBytes } = header;
  let sense = 0;
  for (const entry of tables.dataEntries(table)) {
    const isPlaced = !misplacement(header, tables, entry) && entry.hostOffset < file.size;
    sense += isPlaced ? 1 : -1;
    if (!isPlaced || !census.isContested(entry.hostOffset, clusterBytes)) continue;
    const guest = inDisk(header, entry.guestOffset, clusterBytes);
    findings.corruption(`${dataOf(entry)} is mapped twice`, guest);
  }
  // A table that an entry takes for data is trusted only if its own entries speak for it.
  if (sense <= 0 && census.isContested(table.hostOffset, tableBytes))
    doubtTable(header, table, findings);
}

/** Even the blank entries of such a table say nothing. */
function doubtTable(header: Header, table: Entry, findings: Findings): void {
  const guest = inDisk(header, table.guestOffset, header.tableSpan);
  findings.corruption(`the L2 table at byte ${table.hostOffset} may hold data instead`, guest);
}

function dataOf({ guestOffset, hostOffset }: Entry): string {
  return `the data for guest offset ${guestOffset}, at byte ${hostOffset},`;
}

function inDisk({ fields }: Header, offset: number, length: number): GuestRange | undefined {
  const { imageSize } = fields;
  return offset < imageSize ? { offset, length: Math.min(length, imageSize - offset) } : undefined;
}
