import { readBytes, type Disk } from '../../disk/disk.js';
import { struct, text, u32, u64, type Decoded } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { lvmChecksum } from './checksums.js';
import { damaged } from './problems.js';

const LABEL_HEADER = struct('le', {
  id: text(8),
  sector: u64,
  /** Of the rest of the sector. */
  crc: u32,
  offset: u32,
  type: text(8),
});
/** Two lists of locations follow, of data areas and of metadata areas, and then the extension. */
const PV_HEADER = struct('le', { uuid: text(32), deviceSize: u64 });
const LOCATION = struct('le', { offset: u64, size: u64 });
const EXTENSION = struct('le', { version: u32, flags: u32 });
const EXTENSION_USED = 0x1;

const LABEL_SECTORS = 4;
export const LABEL_AREA = { offset: 0, size: LABEL_SECTORS * SECTOR };

export type Location = Decoded<typeof LOCATION>;

export interface Label {
  /** Without dashes. */
  readonly id: string;
  readonly metadataAreas: readonly Location[];
  /** It says that it belongs to a group. Labels from before 2016 never do. */
  readonly isUsed: boolean;
}

/** The label of a disk that has the signature of a physical volume. */
export function readLabel(disk: Disk): Label {
  const sectors = Math.min(LABEL_SECTORS, Math.floor(disk.size / SECTOR));
  const head = readBytes(disk, 0, sectors * SECTOR);
  for (let number = 0; number < sectors; number++) {
    const sector = head.subarray(number * SECTOR, (number + 1) * SECTOR);
    const header = LABEL_HEADER.decode(sector);
    if (header.id !== 'LABELONE' || header.type !== 'LVM2 001' || header.sector !== number)
      continue;
    if (header.crc === lvmChecksum(sector.subarray(LABEL_HEADER.offsets.offset)))
      return decodeContents(sector, header.offset);
  }
  throw damaged('its label has a wrong checksum or lies in the wrong sector');
}

function decodeContents(sector: Buffer, headerOffset: number): Label {
  let at = headerOffset + PV_HEADER.bytes;
  const nextList = (): Location[] => {
    for (const list: Location[] = []; at + LOCATION.bytes <= sector.length;) {
      const location = LOCATION.decode(sector, at);
      at += LOCATION.bytes;
      if (location.offset === 0) return list;
      list.push(location);
    }
    throw damaged('its label does not fit its sector');
  };
  // The group's metadata says where the data lies.
  nextList();
  const metadataAreas = nextList();
  const extension = at + EXTENSION.bytes <= sector.length && EXTENSION.decode(sector, at);
  return {
    id: PV_HEADER.decode(sector, headerOffset).uuid,
    metadataAreas,
    isUsed: extension && extension.version > 0 && (extension.flags & EXTENSION_USED) !== 0,
  };
}
