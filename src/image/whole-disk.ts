import type { Sample } from '../formats/contract/format.js';
import { bytes, padding, struct, u16, u32, u8 } from '../struct.js';
import { KiB, SECTOR } from '../units.js';
import { packingIn, signedFormat } from './probe.js';

const PARTITION = struct('le', {
  flagAndFirstChs: padding(4),
  type: u8,
  lastChs: padding(3),
  firstSector: u32,
  sectors: u32,
});
const MBR = struct('le', { code: padding(446), table: bytes(4 * PARTITION.bytes), magic: u16 });
const MBR_MAGIC = 0xaa55;

const EXT_START = struct('le', {
  bootCodeAndInodes: padding(KiB + 4),
  blocks: u32,
  counts: padding(16),
  logBlockKiB: u32,
  groupsAndTimes: padding(28),
  magic: u16,
});
const EXT_MAGIC = 0xef53;

/** Whether a file starts as an image or an archive does, or is a raw disk that lacks nothing. */
export function startsAsAWhole(sample: Sample): boolean {
  const signed = signedFormat({ ...sample, tail: Buffer.alloc(0) }) ?? packingIn(sample);
  return signed !== undefined || holdsItsPartitions(sample) || holdsItsFilesystem(sample);
}

/** GPT's protective entry covers the whole disk, so the MBR is enough. */
function holdsItsPartitions({ head, size }: Sample): boolean {
  if (head.length < MBR.bytes) return false;
  const { table, magic } = MBR.decode(head);
  const used = [0, 1, 2, 3]
    .map((index) => PARTITION.decode(table.subarray(index * PARTITION.bytes)))
    .filter(({ type }) => type !== 0);
  return (
    magic === MBR_MAGIC &&
    used.length > 0 &&
    used.every(
      ({ firstSector, sectors }) => sectors > 0 && (firstSector + sectors) * SECTOR <= size,
    )
  );
}

function holdsItsFilesystem({ head, size }: Sample): boolean {
  if (head.length < EXT_START.bytes) return false;
  const { blocks, logBlockKiB, magic } = EXT_START.decode(head);
  return magic === EXT_MAGIC && blocks > 0 && blocks * KiB * 2 ** logBlockKiB <= size;
}
