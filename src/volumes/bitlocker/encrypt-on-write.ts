// With encrypt-on-write, Windows converts a volume chunk by chunk, in any order. A map, of which
// there are two copies, lists the regions that these chunks lie in.

import type { Disk } from '../../disk/disk.js';
import { firstIndex } from '../../disk/sorted.js';
import { padding, struct, text, u16, u32 } from '../../struct.js';
import { alignUp, formatSize } from '../../units.js';
import { offsetList } from '../signatures/bitlocker.js';
import type { Coverage } from './coverage.js';
import { damaged } from './problems.js';
import { isSound, tryRead } from './read.js';
import { readRegions, type Region } from './regions.js';

/** The offsets of the regions' headers follow it. */
const MAP = struct('le', {
  signature: text(8),
  headerBytes: u16,
  size: u16,
  sectorSizes: padding(8),
  chunkBytes: u32,
  logBytes: u32,
  logEntryBytes: u32,
  regions: u32,
  crc: u32,
  mapOffsets: offsetList(2),
});

export function readEncryptOnWrite(
  disk: Disk,
  mapOffsets: readonly number[],
  sectorBytes: number,
  warn: (message: string) => void,
): Coverage {
  const [first, second] = mapOffsets.map((offset) => readMap(disk, offset));
  const bytes = first ?? second;
  if (!bytes) throw damaged('both maps of what is encrypted are lost');
  if (!first || !second)
    warn("one of BitLocker's two maps of what is encrypted is damaged, so the other is used");
  const map = MAP.decode(bytes);
  const { chunkBytes } = map;
  const headers = offsetList(map.regions);
  if (map.regions === 0 || MAP.bytes + headers.bytes > bytes.length)
    throw damaged(`its map of what is encrypted has ${map.regions} regions`);
  if (chunkBytes === 0 || chunkBytes % sectorBytes !== 0)
    throw damaged(`it has chunks of ${chunkBytes} bytes`);
  const regions = readRegions(disk, headers.read(bytes, MAP.bytes, 'le'), map);
  const size = endOf(regions, sectorBytes);
  const unknownBytes = regions.reduce((sum, region) => sum + unknownIn(region, chunkBytes), 0);
  if (unknownBytes > 0)
    warn(
      `${formatSize(unknownBytes)} cannot be read, because BitLocker's metadata does not tell whether that part is encrypted`,
    );
  const maps = map.mapOffsets.map((offset) => ({ offset, length: map.size }));
  return {
    size,
    hasCiphertext: regions.some(({ bits }) => bits?.some(Boolean)),
    reserved: [...maps, ...regions.flatMap(({ metadata }) => metadata)].map(
      ({ offset, length }) => ({ offset, length: alignUp(length, sectorBytes) }),
    ),
    at: (offset) => storageAt(regions, chunkBytes, offset),
  };
}

function readMap(disk: Disk, offset: number): Buffer | undefined {
  const head = tryRead(disk, offset, MAP.bytes);
  const map = head && MAP.decode(head);
  if (map?.signature !== 'FVE-EOW' || map.headerBytes !== MAP.bytes || map.size < MAP.bytes)
    return undefined;
  const bytes = map.mapOffsets.includes(offset) ? tryRead(disk, offset, map.size) : undefined;
  return bytes && isSound(bytes, MAP.offsets.crc) ? bytes : undefined;
}

function endOf(regions: readonly Region[], sectorBytes: number): number {
  return regions.reduce((end, { offset, length }) => {
    const isAligned = offset % sectorBytes === 0 && length % sectorBytes === 0;
    if (isAligned && offset >= end && Number.isSafeInteger(offset + length)) return offset + length;
    throw damaged(`its map has a misplaced region of ${length} bytes at offset ${offset}`);
  }, 0);
}

function unknownIn({ offset, length, bits, busyOffset }: Region, chunkBytes: number): number {
  if (!bits) return length;
  return busyOffset ? Math.min(chunkBytes, offset + length - busyOffset) : 0;
}

function storageAt(
  regions: readonly Region[],
  chunkBytes: number,
  offset: number,
): ReturnType<Coverage['at']> {
  const next = firstIndex(regions.length, (index) => (regions[index] as Region).offset > offset);
  const region = regions[next - 1];
  if (!region || offset >= region.offset + region.length)
    return { storage: 'unknown', end: regions[next]?.offset ?? Infinity };
  const chunk = Math.floor((offset - region.offset) / chunkBytes);
  const start = region.offset + chunk * chunkBytes;
  const end = Math.min(start + chunkBytes, region.offset + region.length);
  if (!region.bits || start === region.busyOffset) return { storage: 'unknown', end };
  const isSet = ((region.bits[Math.floor(chunk / 8)] as number) >> (chunk % 8)) & 1;
  return { storage: isSet ? 'encrypted' : 'plain', end };
}
