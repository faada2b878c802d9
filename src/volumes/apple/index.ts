import { readBytes, type Disk } from '../../disk/disk.js';
import { bytes, padding, struct, text, u16, u32, type Decoded } from '../../struct.js';
import { isPowerOfTwo, SECTOR } from '../../units.js';
import { LAST_NUMBER, partitionKind, type Partition } from '../partitions.js';
import { labelOf } from '../signatures/text.js';

const DRIVER_DESCRIPTOR = struct('be', { signature: text(2), blockBytes: u16 });
const ENTRY = struct('be', {
  signature: text(2),
  reserved: padding(2),
  mapEntries: u32,
  firstBlock: u32,
  blocks: u32,
  name: bytes(32),
  type: bytes(32),
});
const MAP_TYPE = 'Apple_partition_map';

function entryAt(disk: Disk, offset: number): Decoded<typeof ENTRY> | undefined {
  if (offset + ENTRY.bytes > disk.size) return undefined;
  const entry = ENTRY.decode(readBytes(disk, offset, ENTRY.bytes));
  return entry.signature === 'PM' ? entry : undefined;
}

/** An Apple partition map. As for Linux, every entry counts: the map itself and free space too. */
export const apple = partitionKind(({ disk }, context) => {
  if (disk.size < SECTOR) return undefined;
  const { signature, blockBytes } = DRIVER_DESCRIPTOR.decode(
    readBytes(disk, 0, DRIVER_DESCRIPTOR.bytes),
  );
  if (signature !== 'ER' || blockBytes < SECTOR || !isPowerOfTwo(blockBytes)) return undefined;
  const count = entryAt(disk, blockBytes)?.mapEntries;
  if (count === undefined) return undefined;
  if (count > LAST_NUMBER) {
    context.warn(`the Apple partition map is damaged: it claims ${count} entries`);
    return undefined;
  }
  const partitions: Partition[] = [];
  for (let number = 1; number <= count; number++) {
    const entry = entryAt(disk, number * blockBytes);
    if (!entry) {
      context.warn(`the Apple partition map breaks off at entry ${number} of ${count}`);
      break;
    }
    if (entry.blocks === 0) continue;
    partitions.push({
      number,
      offset: entry.firstBlock * blockBytes,
      size: entry.blocks * blockBytes,
      type: labelOf(entry.type) ?? '',
      name: labelOf(entry.name),
    });
  }
  // Some discs state large blocks, but count in sectors. Every fourth entry then looks like a map.
  if (
    blockBytes > SECTOR &&
    entryAt(disk, SECTOR) &&
    !partitions.some(({ type }) => type === MAP_TYPE)
  ) {
    context.warn(
      `the Apple partition map does not count in the ${blockBytes}-byte blocks that it states, and is left out`,
    );
    return undefined;
  }
  return { kind: 'apm', sectorBytes: disk.sectorBytes ?? SECTOR, partitions };
});
