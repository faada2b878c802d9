import { crc32 } from 'node:zlib';
import { readBytes, type Disk } from '../../disk/disk.js';
import { causeOf, hasCode } from '../../errors.js';
import { guidText } from '../../guid.js';
import { bytes, padding, struct, text, u32, u64 } from '../../struct.js';
import { MiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { LAST_NUMBER, type Partition } from '../partitions.js';
import type { VolumeContext } from '../volume.js';

const HEADER = struct('le', {
  signature: text(8),
  revision: u32,
  headerSize: u32,
  headerCrc32: u32,
  reserved: padding(4),
  myLba: u64,
  alternateLba: u64,
  firstUsableLba: u64,
  lastUsableLba: u64,
  diskGuid: padding(16),
  partitionEntryLba: u64,
  numberOfPartitionEntries: u32,
  sizeOfPartitionEntry: u32,
  partitionEntryArrayCrc32: u32,
});
const ENTRY = struct('le', {
  typeGuid: bytes(16),
  uniqueGuid: bytes(16),
  startingLba: u64,
  endingLba: u64,
  attributes: padding(8),
  name: bytes(72),
});
const SIGNATURE = 'EFI PART';
const LARGEST_ARRAY = 4 * MiB;

type Reader = (offset: number, length: number) => Buffer | undefined;

interface Copy {
  /** Undefined if the entries fail their checksum. */
  readonly partitions: Partition[] | undefined;
  readonly alternateLba: number;
}

/** The partitions of whichever copy of the GPT is whole, if one is. */
export function readGpt(
  disk: Disk,
  sectorBytes: number,
  context: VolumeContext,
): { partitions: Partition[]; flaws: string[] } | undefined {
  const read: Reader = (offset, length) => readIfPossible(disk, offset, length, context);
  const lastLba = Math.floor(disk.size / sectorBytes) - 1;
  const primary = readCopy(read, 1, sectorBytes);
  // After the disk has grown, the backup is no longer in its last sector.
  const backup = readCopy(read, primary?.alternateLba ?? lastLba, sectorBytes);
  const flaws: string[] = [];
  if (!backup?.partitions) flaws.push('the backup GPT is damaged or missing');
  if (!primary?.partitions) flaws.push('the primary GPT is damaged, so its backup is used');
  const partitions = primary?.partitions ?? backup?.partitions;
  return partitions && { partitions, flaws };
}

function readIfPossible(
  disk: Disk,
  offset: number,
  length: number,
  context: VolumeContext,
): Buffer | undefined {
  try {
    return readBytes(disk, offset, length);
  } catch (error) {
    if (hasCode(error, 'out-of-range')) return undefined;
    if (!hasCode(error, 'corrupt', 'truncated')) throw error;
    context.warn(`the GPT cannot be read: ${causeOf(error)}`);
    return undefined;
  }
}

function readCopy(read: Reader, lba: number, sectorBytes: number): Copy | undefined {
  const sector = read(lba * sectorBytes, sectorBytes);
  if (!sector) return undefined;
  const header = HEADER.decode(sector);
  const { headerSize, numberOfPartitionEntries: count, sizeOfPartitionEntry: entryBytes } = header;
  if (header.signature !== SIGNATURE || header.myLba !== lba) return undefined;
  if (headerSize < HEADER.bytes || headerSize > sectorBytes) return undefined;
  if (
    crc32(HEADER.patch(sector, { headerCrc32: 0 }).subarray(0, headerSize)) !== header.headerCrc32
  )
    return undefined;
  if (entryBytes < ENTRY.bytes || count * entryBytes > LARGEST_ARRAY) return undefined;
  const array = read(header.partitionEntryLba * sectorBytes, count * entryBytes);
  const { alternateLba } = header;
  if (!array || crc32(array) !== header.partitionEntryArrayCrc32)
    return { partitions: undefined, alternateLba };
  const partitions: Partition[] = [];
  for (let index = 0; index < Math.min(count, LAST_NUMBER); index++) {
    const { typeGuid, uniqueGuid, startingLba, endingLba, name } = ENTRY.decode(
      array,
      index * entryBytes,
    );
    if (isAllZeros(typeGuid)) continue;
    partitions.push({
      number: index + 1,
      offset: startingLba * sectorBytes,
      size: (endingLba - startingLba + 1) * sectorBytes,
      type: guidText(typeGuid),
      name: name.toString('utf16le').split('\0')[0] || undefined,
      partUuid: isAllZeros(uniqueGuid) ? undefined : guidText(uniqueGuid),
    });
  }
  return { partitions, alternateLba };
}
