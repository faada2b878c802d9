import { SECTOR } from '../../units.js';
import { readDisklabel, trustedPartitions } from '../disklabel.js';
import { partitionKind } from '../partitions.js';

/** Where Alpha machines keep it. Linux reads only this one, and numbers it by letter. */
const OSF_OFFSET = 64;
const MOST_OSF_ENTRIES = 18;
/** Where PCs and SPARC machines keep it. `partx` numbers the entries that are in use. */
const OTHER_OFFSETS = [SECTOR, 128];
const MOST_OTHER_ENTRIES = 16;

/** A BSD disklabel on a disk without an MBR. One inside an MBR partition is part of that table. */
export const bsd = partitionKind(({ disk }, context) => {
  for (const offset of [OSF_OFFSET, ...OTHER_OFFSETS]) {
    // parted writes its label at this place, and does not keep the checksum right.
    const label = readDisklabel(disk, offset, offset !== OSF_OFFSET);
    if (!label) continue;
    if (offset !== OSF_OFFSET && label.start > 0) {
      context.warn(
        'the BSD disklabel counts from the start of a larger disk, so its partitions are left out',
      );
      return undefined;
    }
    const counted =
      offset === OSF_OFFSET
        ? label.entries.slice(0, MOST_OSF_ENTRIES)
        : label.entries.slice(0, MOST_OTHER_ENTRIES).filter(({ type }) => type !== 'unused');
    const numbered = counted.map((entry, index) => ({ ...entry, number: index + 1 }));
    const partitions = trustedPartitions(label, numbered, (message) => context.warn(message));
    return label.fault
      ? undefined
      : { kind: 'bsd', sectorBytes: disk.sectorBytes ?? SECTOR, partitions };
  }
  return undefined;
});
