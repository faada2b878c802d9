import type { Disk } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import { SECTOR } from '../../units.js';
import {
  isPartitionTable,
  isPlainMbr,
  isProtective,
  readBootRecord,
  type MbrEntry,
} from '../boot-record.js';
import { partitionKind } from '../partitions.js';
import { signatureOf } from '../signatures/index.js';
import { mbrPartitions } from './entries.js';

const SECTOR_SIZES = [SECTOR, 4096];

export const mbr = partitionKind(({ disk, isWholeDisk, signature }, context) => {
  const record = isWholeDisk ? readBootRecord(disk, 0) : undefined;
  if (!record || isProtective(record)) return undefined;
  if (isPlainMbr(record)) {
    const sectorBytes = disk.sectorBytes ?? guessSectorBytes(disk, record);
    return {
      kind: 'mbr',
      sectorBytes,
      partitions: mbrPartitions(disk, record, sectorBytes, context),
    };
  }
  if (!signature && !isPartitionTable(record))
    context.warn('the partition table is damaged: the MBR has invalid entries');
  return undefined;
});

/** An MBR does not say, so 4096 is taken only where that alone makes filesystems appear. */
function guessSectorBytes(disk: Disk, entries: readonly MbrEntry[]): number {
  const showsFilesystem = (sectorBytes: number): boolean =>
    entries.some(
      ({ firstSector, sectors }) =>
        firstSector > 0 &&
        (firstSector + sectors) * sectorBytes <= disk.size &&
        signatureOf(
          new Slice(disk, 'the partition', firstSector * sectorBytes, sectors * sectorBytes),
        ),
    );
  return SECTOR_SIZES.find(showsFilesystem) ?? SECTOR;
}
