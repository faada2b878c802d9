import { SECTOR } from '../../units.js';
import { isPlainMbr, isProtective, readBootRecord, SECTOR_SIZES } from '../boot-record.js';
import { contentIn, partitionKind, signatureBeside } from '../partitions.js';
import { isRaidMember, typesIn } from '../signatures/index.js';
import { readGpt } from './entries.js';

export const gpt = partitionKind((volume, context) => {
  const { disk, signature } = volume;
  const record = readBootRecord(disk, 0);
  if (isPlainMbr(record)) return undefined;
  // A GPT shows its sector size by where it lies, whatever the image states.
  for (const sectorBytes of new Set([disk.sectorBytes ?? SECTOR, ...SECTOR_SIZES])) {
    const found = readGpt(disk, sectorBytes, context);
    if (!found) continue;
    const { partitions, flaws } = found;
    if (!isProtective(record)) {
      // mkfs leaves an old GPT's backup in place, and Linux ignores it.
      if (contentIn(signatureBeside(volume, partitions))) return undefined;
      flaws.push("the GPT's protective MBR is missing");
    }
    return { kind: 'gpt', sectorBytes, partitions, flaws };
  }
  if (!isProtective(record) || isRaidMember(signature)) return undefined;
  context.warn(
    signature && !signature.isDamaged
      ? `the disk has ${typesIn(signature)} on all of it, and the remains of a GPT. ` +
          `Writing a partition table would destroy the ${typesIn(signature)}`
      : 'the partition table is damaged: neither copy of the GPT is whole',
  );
  return undefined;
});
