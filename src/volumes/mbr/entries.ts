import type { Disk } from '../../disk/disk.js';
import { readBootRecord, type MbrEntry } from '../boot-record.js';
import type { Partition } from '../partitions.js';
import type { VolumeContext } from '../volume.js';

const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
/** Linux gives a disk no more partitions than this. */
const LAST_NUMBER = 255;

function isExtended({ type, sectors }: MbrEntry): boolean {
  return sectors > 0 && EXTENDED_TYPES.includes(type);
}

/** Primary partitions are 1 to 4 by slot, logical ones count from 5; the container is left out. */
export function mbrPartitions(
  disk: Disk,
  primaries: readonly MbrEntry[],
  sectorBytes: number,
  context: VolumeContext,
): Partition[] {
  const partitions: Partition[] = [];
  const add = (number: number, entry: MbrEntry, baseSector: number): void => {
    partitions.push({
      number,
      offset: (baseSector + entry.firstSector) * sectorBytes,
      size: entry.sectors * sectorBytes,
      type: entry.type.toString(16).padStart(2, '0'),
    });
  };
  primaries.forEach((entry, slot) => {
    if (entry.sectors > 0 && !isExtended(entry)) add(slot + 1, entry, 0);
  });
  let number = 5;
  for (const container of primaries.filter(isExtended)) {
    const visited = new Set<number>();
    for (let sector: number | undefined = container.firstSector; sector !== undefined;) {
      const entries = readBootRecord(disk, sector * sectorBytes);
      if (!entries || visited.has(sector) || visited.size > LAST_NUMBER) {
        context.warn(`the chain of logical partitions is broken at sector ${sector}`);
        break;
      }
      visited.add(sector);
      for (const [slot, entry] of entries.entries()) {
        // The last two slots often hold garbage, which shows by not fitting the container.
        const fits =
          sector + entry.firstSector + entry.sectors <= container.firstSector + container.sectors;
        if (entry.sectors > 0 && !isExtended(entry) && (slot < 2 || fits) && number <= LAST_NUMBER)
          add(number++, entry, sector);
      }
      const link = entries.find(isExtended);
      sector = link && container.firstSector + link.firstSector;
    }
  }
  return partitions;
}
