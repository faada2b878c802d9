import { SECTOR } from '../../units.js';
import { isPlainMbr, isProtective, readBootRecord } from '../boot-record.js';
import { partitionKind } from '../partitions.js';
import { gptPartitions } from './entries.js';

export const gpt = partitionKind(({ disk, isWholeDisk, signature }, context) => {
  if (!isWholeDisk) return undefined;
  const record = readBootRecord(disk, 0);
  if (isPlainMbr(record) || (signature && !isProtective(record))) return undefined;
  for (const sectorBytes of new Set([disk.sectorBytes ?? SECTOR, SECTOR, 4096])) {
    const partitions = gptPartitions(disk, sectorBytes, context);
    if (!partitions) continue;
    if (!isProtective(record)) context.warn("the GPT's protective MBR is missing");
    return { kind: 'gpt', sectorBytes, partitions };
  }
  if (isProtective(record))
    context.warn('the partition table is damaged: neither copy of the GPT is whole');
  return undefined;
});
