import { add, say } from '../../advice.js';
import { readBytes, type Disk } from '../../disk/disk.js';
import { printable } from '../../printable.js';
import { bytes, padding, struct, text, u16, u32, u64 } from '../../struct.js';
import { KiB, SECTOR } from '../../units.js';
import { SECTOR_SIZES } from '../boot-record.js';
import type { Range } from '../signatures/probe.js';
import type { Volume } from '../volume.js';
import { damaged, isSound, orFailure } from './problems.js';

// A dynamic disk has a public region for the volumes, and a private one for the database. The
// private header says where both are, and a table of contents divides the private one.

const SEAL = struct('be', { magic: text(8), checksum: u32 });
const PRIVHEAD = struct('be', {
  seal: padding(SEAL.bytes),
  major: u16,
  minor: u16,
  time: padding(8),
  sequence: u64,
  primaryHeaderSector: u64,
  secondaryHeaderSector: u64,
  diskId: text(64),
  hostId: padding(64),
  groupId: text(64),
  groupName: text(31),
  sectorBytes: u32,
  flagsAndSlices: padding(8),
  publicStart: u64,
  publicSectors: u64,
  privateStart: u64,
  privateSectors: u64,
  primaryTocSector: u64,
  secondaryTocSector: u64,
});
const REGION = struct('be', {
  name: text(8),
  flags: padding(2),
  start: u64,
  sectors: u64,
  copy: padding(8),
});
const REGIONS = 2;
const TOCBLOCK = struct('be', {
  seal: padding(SEAL.bytes),
  sequence: padding(24),
  regions: bytes(REGIONS * REGION.bytes),
});

/** Windows 2000 to Server 2003, and Vista or later. */
const VERSIONS = ['2.11', '2.12'];
const MBR_HEADER_SECTOR = 6;
/** The secondary header lies this far before the end of the private region. */
const SECONDARY_FROM_END = 96 * KiB;
export const GPT_METADATA_TYPE = '5808c8aa-7e8f-42e0-85d2-e1e90434cfb3';

type Table = NonNullable<Volume['table']>;
type Stored = ReturnType<typeof PRIVHEAD.decode>;

/** Its ranges are bytes of the whole disk. */
export interface PrivateHeader {
  readonly diskId: string;
  readonly groupId: string;
  readonly groupName: string;
  readonly sectorBytes: number;
  /** Where the offsets of extents count from. */
  readonly publicOffset: number;
  /** What an extent may take. No metadata lies in here. */
  readonly usable: Range;
  readonly privateRegion: Range;
  readonly tocOffsets: readonly number[];
}

export const endOf = ({ offset, size }: Range): number => offset + size;

export const overlap = (a: Range, b: Range): boolean => a.offset < endOf(b) && b.offset < endOf(a);

export const contains = (outer: Range, inner: Range): boolean =>
  inner.offset >= outer.offset && endOf(inner) <= endOf(outer);

/** The 512 bytes at `offset`, if they have this magic and the right sum. */
function sealedAt(disk: Disk, offset: number, magic: string): Buffer | undefined {
  const sector = orFailure(() => readBytes(disk, offset, SECTOR));
  if (!isSound(sector)) return undefined;
  const seal = SEAL.decode(sector);
  const sum = SEAL.patch(sector, { checksum: 0 }).reduce((total, byte) => total + byte, 0);
  return seal.magic === magic && seal.checksum === sum ? sector : undefined;
}

/** The sound copies of the header, the most trusted first. */
function copiesOn(disk: Disk, { kind, partitions }: Table, sectorBytes: number): Stored[] {
  const metadata = partitions.find(({ type }) => type === GPT_METADATA_TYPE);
  const end = metadata ? endOf(metadata) : disk.size - (disk.size % sectorBytes);
  const first = kind === 'mbr' ? [MBR_HEADER_SECTOR * sectorBytes] : [];
  return [...first, end - sectorBytes, end - SECONDARY_FROM_END].flatMap((offset) => {
    const sector = sealedAt(disk, offset, 'PRIVHEAD');
    const copy = sector && PRIVHEAD.decode(sector);
    if (copy?.sectorBytes !== sectorBytes) return [];
    // One that was written for another place is a leftover, or lies in some volume's data.
    const ownPlaces = [copy.primaryHeaderSector, copy.secondaryHeaderSector].map(
      (inRegion) => (copy.privateStart + inRegion) * sectorBytes,
    );
    return [...first, ...ownPlaces].includes(offset) ? copy : [];
  });
}

function newestCopy(disk: Disk, table: Table): Stored {
  const copies = copiesOn(disk, table, table.sectorBytes);
  const [newest] = copies
    .filter(({ diskId }) => diskId === copies[0]?.diskId)
    .sort((a, b) => b.sequence - a.sequence);
  if (newest) return newest;
  const other = SECTOR_SIZES.find((size) => copiesOn(disk, table, size).length > 0);
  if (other === undefined) throw damaged('its private header is damaged or missing');
  throw damaged(
    `its private header is for sectors of ${other} bytes`,
    say`Use ${add('sectorSize', String(other))}.`,
  );
}

/** What the partition table itself does not need. */
function spaceBesideTable(disk: Disk, { kind, sectorBytes, partitions }: Table): [number, number] {
  if (kind === 'mbr') return [(MBR_HEADER_SECTOR + 1) * sectorBytes, disk.size];
  const offsets = partitions.map(({ offset }) => offset);
  return [Math.min(...offsets), Math.min(Math.max(...partitions.map(endOf)), disk.size)];
}

export function readPrivateHeader(disk: Disk, table: Table): PrivateHeader {
  const stored = newestCopy(disk, table);
  const { sectorBytes } = stored;
  const version = `${stored.major}.${stored.minor}`;
  if (!VERSIONS.includes(version))
    throw damaged(`its private header has the unknown version ${version}`);
  const rangeOf = (start: number, sectors: number): Range => ({
    offset: start * sectorBytes,
    size: sectors * sectorBytes,
  });
  const publicRegion = rangeOf(stored.publicStart, stored.publicSectors);
  const privateRegion = rangeOf(stored.privateStart, stored.privateSectors);
  if (overlap(publicRegion, privateRegion))
    throw damaged('its private header puts the volumes on the database');
  const [least, most] = spaceBesideTable(disk, table);
  const offset = Math.max(publicRegion.offset, least);
  return {
    diskId: stored.diskId.toLowerCase(),
    groupId: stored.groupId.toLowerCase(),
    groupName: printable(stored.groupName),
    sectorBytes,
    publicOffset: publicRegion.offset,
    usable: { offset, size: Math.min(endOf(publicRegion), most) - offset },
    privateRegion,
    tocOffsets: [stored.primaryTocSector, stored.secondaryTocSector].map(
      (sector) => privateRegion.offset + sector * sectorBytes,
    ),
  };
}

/** Where the database and the kernel's log lie. */
export function readRegions(disk: Disk, header: PrivateHeader): { config: Range; log: Range } {
  const { privateRegion, sectorBytes, tocOffsets } = header;
  if (endOf(privateRegion) > disk.size) throw damaged('it lies past the end of the disk');
  const sector = tocOffsets.map((offset) => sealedAt(disk, offset, 'TOCBLOCK')).find(Boolean);
  if (!sector) throw damaged('its table of contents is damaged');
  const { regions } = TOCBLOCK.decode(sector);
  const named = (wanted: string): Range => {
    for (let index = 0; index < REGIONS; index++) {
      const { name, start, sectors } = REGION.decode(regions, index * REGION.bytes);
      const offset = privateRegion.offset + start * sectorBytes;
      const range = { offset, size: sectors * sectorBytes };
      if (name === wanted && sectors > 0 && contains(privateRegion, range)) return range;
    }
    throw damaged(`its table of contents has no place for the ${wanted}`);
  };
  return { config: named('config'), log: named('log') };
}
