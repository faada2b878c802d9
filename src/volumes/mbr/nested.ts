import { readBytes, type Disk } from '../../disk/disk.js';
import { bytes, padding, struct, u16, u32 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { readBootRecord, type MbrEntry } from '../boot-record.js';
import { readDisklabel, trustedPartitions } from '../disklabel.js';
import { LAST_NUMBER, type Partition } from '../partitions.js';

const FREEBSD = 0xa5;
const BSD_TYPES = [FREEBSD, 0xa6, 0xa9];
const MOST_BSD_ENTRIES = 16;

const VTOC_MAGIC = 0x600ddeee;
const VTOC_SLICES = 16;
const VTOC_SLICE = struct('le', { tag: u16, flags: u16, firstSector: u32, sectors: u32 });
const SOLARIS_TYPES = [0x82, 0xbf];
const SOLARIS = struct('le', {
  before: padding(SECTOR + 12),
  magic: u32,
  version: u32,
  nameAndSectorSize: padding(10),
  sliceCount: u16,
  reserved: padding(40),
  slices: bytes(VTOC_SLICES * VTOC_SLICE.bytes),
});
const OLD_SOLARIS_SLICES = 8;
const UNIXWARE_TYPE = 0x63;
const UNIXWARE_MAGIC = 0xca5e600d;
const UNIXWARE = struct('le', {
  before: padding(29 * SECTOR + 4),
  labelMagic: u32,
  geometry: padding(148),
  magic: u32,
  between: padding(56),
  slices: bytes(VTOC_SLICES * VTOC_SLICE.bytes),
});
const MINIX_TYPE = 0x81;

/** How many numbers Linux gives to the parts of a Solaris, UnixWare or Minix partition. */
function foreignCount(disk: Disk, type: number, offset: number): number {
  const slicesIn = (stored: Buffer, count: number): ReturnType<typeof VTOC_SLICE.decode>[] =>
    Array.from({ length: count }, (_, index) =>
      VTOC_SLICE.decode(stored, index * VTOC_SLICE.bytes),
    );
  if (SOLARIS_TYPES.includes(type) && offset + SOLARIS.bytes <= disk.size) {
    const vtoc = SOLARIS.decode(readBytes(disk, offset, SOLARIS.bytes));
    if (vtoc.magic !== VTOC_MAGIC || vtoc.version !== 1) return 0;
    const count = vtoc.sliceCount > OLD_SOLARIS_SLICES ? VTOC_SLICES : OLD_SOLARIS_SLICES;
    return slicesIn(vtoc.slices, count).filter(({ sectors }) => sectors > 0).length;
  }
  if (type === UNIXWARE_TYPE && offset + UNIXWARE.bytes <= disk.size) {
    const { labelMagic, magic, slices } = UNIXWARE.decode(readBytes(disk, offset, UNIXWARE.bytes));
    if (labelMagic !== UNIXWARE_MAGIC || magic !== VTOC_MAGIC) return 0;
    return slicesIn(slices, VTOC_SLICES).filter(({ tag }, index) => index > 0 && tag > 0).length;
  }
  const entries = type === MINIX_TYPE ? readBootRecord(disk, offset)?.entries : undefined;
  return entries?.[0]?.type === type ? entries.filter((entry) => entry.type === type).length : 0;
}

/** The BSD partitions inside the primary ones. They count on from `number`. */
export function nestedPartitions(
  disk: Disk,
  primaries: readonly MbrEntry[],
  sectorBytes: number,
  number: number,
  warn: (message: string) => void,
): Partition[] {
  const used = primaries.filter(({ sectors }) => sectors > 0);
  const last = used.findLastIndex(({ type }) => BSD_TYPES.includes(type));
  return used.slice(0, last + 1).flatMap(({ type, firstSector, sectors }) => {
    const [start, length] = [firstSector * sectorBytes, sectors * sectorBytes];
    number += foreignCount(disk, type, start);
    const label = BSD_TYPES.includes(type) ? readDisklabel(disk, start + SECTOR) : undefined;
    if (!label) return [];
    const base = type === FREEBSD && label.start === 0 ? start : 0;
    // NetBSD and OpenBSD also list the disk's other partitions, which have their numbers already.
    const numbered = label.entries
      .slice(0, MOST_BSD_ENTRIES)
      .map((entry) => ({ ...entry, offset: base + entry.offset }))
      .filter((entry) => entry.type !== 'unused' && entry.size !== length)
      .filter(({ offset, size }) => offset >= start && offset + size <= start + length)
      .map((entry) => ({ ...entry, number: number++ }))
      .filter((entry) => entry.number <= LAST_NUMBER);
    return trustedPartitions(label, numbered, warn);
  });
}
