import type { Disk } from '../../disk/disk.js';
import { causeOf, hasCode } from '../../errors.js';
import { readBootRecord, type BootRecord, type MbrEntry } from '../boot-record.js';
import { LAST_NUMBER, type Partition } from '../partitions.js';
import { hex32 } from '../signatures/text.js';
import { nestedPartitions } from './nested.js';

const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const FIRST_LOGICAL = 5;

/** What an MBR says, if its sectors have a certain size. */
export interface Reading {
  readonly sectorBytes: number;
  readonly primary: readonly Partition[];
  readonly logical: readonly Partition[];
  /** BSD partitions. */
  readonly nested: readonly Partition[];
  readonly warnings: readonly string[];
}

function isExtended({ type, sectors }: MbrEntry): boolean {
  return sectors > 0 && EXTENDED_TYPES.includes(type);
}

function hexByte(value: number): string {
  return value.toString(16).padStart(2, '0');
}

/** The logical partitions of a container, with their first sectors counted from the disk's start. */
function* logicalEntries(
  disk: Disk,
  container: MbrEntry,
  sectorBytes: number,
  warn: (message: string) => void,
): Generator<MbrEntry> {
  const visited = new Set<number>();
  const end = container.firstSector + container.sectors;
  for (let link: MbrEntry | undefined = { ...container, firstSector: 0 }; link;) {
    const sector: number = container.firstSector + link.firstSector;
    const entries: readonly MbrEntry[] | undefined = readBootRecord(
      disk,
      sector * sectorBytes,
    )?.entries;
    if (!entries || visited.has(sector) || visited.size > LAST_NUMBER)
      return warn(`the chain of logical partitions is broken at sector ${sector}`);
    visited.add(sector);
    for (const [slot, entry] of entries.entries()) {
      // The last two slots often hold garbage, which shows by not fitting.
      const reach = entry.firstSector + entry.sectors;
      const fits = reach <= link.sectors && sector + reach <= end;
      if (entry.sectors > 0 && !isExtended(entry) && (slot < 2 || fits))
        yield { ...entry, firstSector: sector + entry.firstSector };
    }
    link = entries.find(isExtended);
  }
}

/**
 * Primary partitions are 1 to 4 by slot. Logical ones count from 5, and BSD partitions follow them.
 * The container of the logical ones is left out.
 */
export function readMbr(disk: Disk, record: BootRecord, sectorBytes: number): Reading {
  const warnings: string[] = [];
  const warn = (message: string): void => void warnings.push(message);
  const partitionFor = (number: number, entry: MbrEntry): Partition => ({
    number,
    offset: entry.firstSector * sectorBytes,
    size: entry.sectors * sectorBytes,
    type: hexByte(entry.type),
    partUuid: record.diskId ? `${hex32(record.diskId)}-${hexByte(number)}` : undefined,
  });
  const primary = record.entries.flatMap((entry, slot) =>
    entry.sectors > 0 && !isExtended(entry) ? partitionFor(slot + 1, entry) : [],
  );
  const logical: Partition[] = [];
  let nested: Partition[] = [];
  let number = FIRST_LOGICAL;
  try {
    for (const container of record.entries.filter(isExtended))
      for (const entry of logicalEntries(disk, container, sectorBytes, warn))
        if (number <= LAST_NUMBER) logical.push(partitionFor(number++, entry));
    nested = nestedPartitions(disk, record.entries, sectorBytes, number, warn);
  } catch (error) {
    // The numbers of any later partitions would be a guess.
    if (!hasCode(error, 'corrupt', 'truncated')) throw error;
    warn(`the partitions from number ${number} on cannot be read: ${causeOf(error)}`);
  }
  return { sectorBytes, primary, logical, nested, warnings };
}
