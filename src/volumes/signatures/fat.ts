import { bytes, padding, struct, text, u16, u32, u8 } from '../../struct.js';
import { isPowerOfTwo, SECTOR } from '../../units.js';
import { entriesIn, entriesOfChain, ENTRY_BYTES } from './fat-directory.js';
import type { Probe } from './probe.js';
import type { Recogniser } from './signature.js';
import { labelOf, serialOf } from './text.js';

const PARAMETERS = struct('le', {
  jumpAndName: padding(11),
  sectorBytes: u16,
  clusterSectors: u8,
  reservedSectors: u16,
  fats: u8,
  rootEntries: u16,
  sectors16: u16,
  media: u8,
  fatSectors16: u16,
  geometry: padding(8),
  sectors32: u32,
});
/** In FAT32, this comes between the parameters and the volume's id. */
const FAT32 = struct('le', {
  fatSectors: u32,
  flagsAndVersion: padding(4),
  rootCluster: u32,
  infoSector: u16,
  rest: padding(14),
});
const VOLUME_ID = struct('le', {
  driveAndFlags: padding(2),
  bootSignature: u8,
  serial: u32,
  bootLabel: padding(11),
  filesystem: text(8),
});
const BOOT_SECTOR = struct('le', { code: padding(510), signature: u16 });
const INFO_SECTOR = struct('le', { lead: text(4), reserved: padding(480), middle: text(4) });
const ENTRY = struct('le', {
  name: bytes(11),
  attributes: u8,
  times: padding(8),
  clusterHigh: u16,
  modified: padding(4),
  clusterLow: u16,
});
const SIGNATURES_WITH_SERIAL = [0x28, 0x29];
const MOST_FAT16_CLUSTERS = 0xfff4;
const VOLUME_LABEL = 0x08;
const DIRECTORY = 0x10;
const LONG_NAME = 0x0f;
const DELETED = 0xe5;
/** Stands for 0xe5 as the first character of a name that is not deleted. */
const ESCAPED_E5 = 0x05;

/** Windows changes only this label, and leaves an old one in the boot sector. */
function labelAmong(entries: Iterable<Buffer>): string | undefined {
  for (const stored of entries) {
    const attributes = stored.readUInt8(ENTRY.offsets.attributes);
    if ((attributes & (VOLUME_LABEL | DIRECTORY)) !== VOLUME_LABEL) continue;
    if ((attributes & LONG_NAME) === LONG_NAME) continue;
    const { name, clusterHigh, clusterLow } = ENTRY.decode(stored);
    if (name[0] === DELETED || clusterHigh !== 0 || clusterLow !== 0) continue;
    if (name[0] === ESCAPED_E5) name[0] = DELETED;
    return labelOf(name);
  }
  return undefined;
}

function isInfoSector(probe: Probe, offset: number): boolean {
  const { lead, middle } = probe.decode(INFO_SECTOR, offset);
  return ['RRaA', 'RRdA', ''].includes(lead) && ['rrAa', ''].includes(middle);
}

export const fat: Recogniser = (probe) => {
  const boot = probe.decode(PARAMETERS);
  const { sectorBytes, clusterSectors, reservedSectors, fats, rootEntries, media } = boot;
  if (fats === 0 || reservedSectors === 0 || (media < 0xf8 && media !== 0xf0)) return undefined;
  if (!isPowerOfTwo(clusterSectors) || !isPowerOfTwo(sectorBytes)) return undefined;
  if (sectorBytes < SECTOR || sectorBytes > 4096) return undefined;
  const fat32 = boot.fatSectors16 === 0 ? probe.decode(FAT32, PARAMETERS.bytes) : undefined;
  const id = probe.decode(VOLUME_ID, PARAMETERS.bytes + (fat32 ? FAT32.bytes : 0));
  // OS/2 gives JFS and HPFS the parameters of FAT.
  if (/^(JFS|HPFS) /.test(id.filesystem)) return undefined;
  if (!/^(FAT|MSDOS|MSWIN)/.test(id.filesystem) && probe.decode(BOOT_SECTOR).signature !== 0xaa55)
    return undefined;

  const size = (boot.sectors16 || boot.sectors32) * sectorBytes;
  const fatOffset = reservedSectors * sectorBytes;
  const rootOffset = fatOffset + fats * (fat32?.fatSectors ?? boot.fatSectors16) * sectorBytes;
  const heapOffset = rootOffset + rootEntries * ENTRY_BYTES;
  const clusterBytes = clusterSectors * sectorBytes;
  const clusterCount = Math.floor((size - heapOffset) / clusterBytes);
  if (clusterCount < 0 || (!fat32 && clusterCount > MOST_FAT16_CLUSTERS)) return undefined;
  if (fat32?.infoSector && !isInfoSector(probe, fat32.infoSector * sectorBytes)) return undefined;

  const heap = { fatOffset, heapOffset, clusterBytes, clusterCount, linkMask: 0x0fffffff };
  const root = fat32
    ? entriesOfChain(probe, heap, fat32.rootCluster)
    : entriesIn(probe, rootOffset, rootEntries * ENTRY_BYTES);
  const hasSerial = fat32 !== undefined || SIGNATURES_WITH_SERIAL.includes(id.bootSignature);
  return {
    type: 'vfat',
    label: labelAmong(root),
    uuid: hasSerial ? serialOf(id.serial) : undefined,
    size,
    // Boot loaders keep the parameters of a filesystem that is long gone. A real table starts
    // with the media byte.
    isDamaged: probe.bytes(fatOffset, 1).readUInt8() < 0xf0,
  };
};
