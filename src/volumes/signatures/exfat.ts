import { bytes, padding, struct, text, u32, u64, u8 } from '../../struct.js';
import { entriesOfChain } from './fat-directory.js';
import type { Probe } from './probe.js';
import { damaged, type Recogniser } from './signature.js';
import { serialOf, wideLabelOf } from './text.js';

const BOOT_SECTOR = struct('le', {
  jump: padding(3),
  name: text(8),
  zerosAndPartitionOffset: padding(61),
  volumeLength: u64,
  fatOffset: u32,
  fatLength: u32,
  clusterHeapOffset: u32,
  clusterCount: u32,
  firstClusterOfRootDirectory: u32,
  serial: u32,
  revision: padding(2),
  volumeFlags: u8,
  moreVolumeFlags: u8,
  bytesPerSectorShift: u8,
  sectorsPerClusterShift: u8,
  fatsAndDrive: padding(2),
  percentInUse: u8,
});
const LABEL = struct('le', { entryType: u8, characterCount: u8, label: bytes(22) });
const LABEL_TYPE = 0x83;
const LARGEST_CLUSTER_SHIFT = 25;
/** The sector after these holds their checksum. */
const SUMMED_SECTORS = 11;

function hasRightChecksum(probe: Probe, sectorBytes: number): boolean {
  const { volumeFlags, moreVolumeFlags, percentInUse } = BOOT_SECTOR.offsets;
  const summed = probe.bytes(0, SUMMED_SECTORS * sectorBytes);
  let sum = 0;
  for (let at = 0; at < summed.length; at++) {
    if (at === volumeFlags || at === moreVolumeFlags || at === percentInUse) continue;
    sum = (((sum << 31) | (sum >>> 1)) + (summed[at] as number)) >>> 0;
  }
  return sum === probe.bytes(summed.length, u32.bytes).readUInt32LE();
}

function labelAmong(entries: Iterable<Buffer>): string | undefined {
  for (const entry of entries) {
    if (entry[LABEL.offsets.entryType] !== LABEL_TYPE) continue;
    const { characterCount, label } = LABEL.decode(entry);
    return wideLabelOf(label.subarray(0, characterCount * 2));
  }
  return undefined;
}

export const exfat: Recogniser = (probe) => {
  if (!probe.has('EXFAT   ', BOOT_SECTOR.offsets.name)) return undefined;
  const boot = probe.decode(BOOT_SECTOR);
  const sectorShift = boot.bytesPerSectorShift;
  const clusterShift = sectorShift + boot.sectorsPerClusterShift;
  const sectorBytes = 2 ** sectorShift;
  const isSane = sectorShift >= 9 && sectorShift <= 12 && clusterShift <= LARGEST_CLUSTER_SHIFT;
  if (!isSane || !hasRightChecksum(probe, sectorBytes)) return damaged('exfat');
  const heap = {
    fatOffset: boot.fatOffset * sectorBytes,
    heapOffset: boot.clusterHeapOffset * sectorBytes,
    clusterBytes: 2 ** clusterShift,
    clusterCount: boot.clusterCount,
    linkMask: 0xffffffff,
  };
  return {
    type: 'exfat',
    label: labelAmong(entriesOfChain(probe, heap, boot.firstClusterOfRootDirectory)),
    uuid: serialOf(boot.serial),
    size: boot.volumeLength * sectorBytes,
  };
};
