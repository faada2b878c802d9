import { isPartitionTable, isPlainMbr, isProtective, readBootRecord } from '../boot-record.js';
import { partitionKind } from '../partitions.js';
import { readMbr } from './entries.js';
import { likeliestReading } from './sector-size.js';

export const mbr = partitionKind(({ disk, signature }, context) => {
  const record = readBootRecord(disk, 0);
  if (!record || isProtective(record)) return undefined;
  if (isPlainMbr(record)) {
    const { sectorBytes, primary, logical, nested, warnings } = disk.sectorBytes
      ? readMbr(disk, record, disk.sectorBytes)
      : likeliestReading(disk, record);
    for (const warning of warnings) context.warn(warning);
    return { kind: 'mbr', sectorBytes, partitions: [...primary, ...logical, ...nested] };
  }
  if (!signature && !isPartitionTable(record))
    context.warn('the partition table is damaged: the MBR has invalid entries');
  return undefined;
});
