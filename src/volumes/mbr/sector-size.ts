import type { Disk } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import { MiB, SECTOR } from '../../units.js';
import { SECTOR_SIZES, type BootRecord } from '../boot-record.js';
import type { Partition } from '../partitions.js';
import { claimedSizeOf } from '../signatures/index.js';
import { readMbr, type Reading } from './entries.js';

const MOST_PARTITIONS_WEIGHED = 16;

/**
 * How much a partition speaks for a sector size. With a wrong size, one partition can start exactly
 * where another one really does, but then the filesystem there has the wrong length.
 */
const WEIGHTS = { filled: 4, signed: 2, blank: 0, outside: -1, innerTable: 2 };

function weightOf(disk: Disk, { offset, size }: Partition, sectorBytes: number): number {
  if (offset >= disk.size) return WEIGHTS.outside;
  const length = Math.min(size, disk.size - offset);
  const claimed = claimedSizeOf(new Slice(disk, 'the partition', offset, length));
  if (claimed === undefined) return length < size ? WEIGHTS.outside : WEIGHTS.blank;
  if (claimed !== 'unknown') {
    if (claimed > size) return WEIGHTS.blank;
    if (claimed > size / 2) return WEIGHTS.filled;
    // This fills the partition as 512-byte sectors have it, and so is a backup superblock in there.
    if (Math.abs(claimed - (size * SECTOR) / sectorBytes) < MiB) return WEIGHTS.blank;
  }
  // What starts at sector 0 is there for any size, and what is cut off may be anything.
  return offset === 0 || length < size ? WEIGHTS.blank : WEIGHTS.signed;
}

/** An MBR does not state its sector size. This is the reading under which its partitions make sense. */
export function likeliestReading(disk: Disk, record: BootRecord): Reading {
  const scored: { reading: Reading; score: number }[] = [];
  for (const sectorBytes of SECTOR_SIZES) {
    const reading = readMbr(disk, record, sectorBytes);
    // A BSD disklabel that can be read counts in 512-byte sectors, so it speaks for no other size.
    const inner = [...reading.logical, ...(sectorBytes === SECTOR ? reading.nested : [])];
    const weights = [...reading.primary, ...inner]
      .slice(0, MOST_PARTITIONS_WEIGHED)
      .map((partition) => weightOf(disk, partition, sectorBytes));
    const isSure = weights.includes(WEIGHTS.filled) && Math.min(...weights) >= WEIGHTS.signed;
    if (sectorBytes === SECTOR && isSure) return reading;
    const tables = Math.min(inner.length, MOST_PARTITIONS_WEIGHED) * WEIGHTS.innerTable;
    const score = weights.reduce((sum, weight) => sum + weight, tables);
    // A larger size needs evidence. The usual one needs none.
    if (score > 0 || sectorBytes === SECTOR) scored.push({ reading, score });
  }
  const best = Math.max(...scored.map(({ score }) => score));
  const tied = scored.filter(({ score }) => score === best).map(({ reading }) => reading);
  const chosen = tied[0] as Reading;
  if (tied.length === 1) return chosen;
  const sizes = tied.map(({ sectorBytes }) => sectorBytes).join(' and of ');
  const doubt = `the MBR makes sense with sectors of ${sizes} bytes. It is read with ${chosen.sectorBytes}; if that is wrong, state the sector size`;
  return { ...chosen, warnings: [...chosen.warnings, doubt] };
}
