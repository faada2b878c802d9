import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { big64, struct, text, u32, u64, type Decoded } from '../../struct.js';
import { isPowerOfTwo, KiB, MiB, SECTOR } from '../../units.js';
import { storedText } from '../shared/qemu-names.js';

export const MAGIC = 'QED';

export const HEADER = struct('le', {
  magic: text(4),
  clusterSize: u32,
  tableSize: u32,
  headerSize: u32,
  features: big64,
  compatFeatures: big64,
  autoclearFeatures: big64,
  l1TableOffset: u64,
  imageSize: u64,
  backingFilenameOffset: u32,
  backingFilenameSize: u32,
});

export const FEATURE = { backingFile: 1n, needCheck: 2n, backingIsRaw: 4n } as const;
const KNOWN_FEATURES = FEATURE.backingFile | FEATURE.needCheck | FEATURE.backingIsRaw;

export const ENTRY_BYTES = 8;
export const LONGEST_BACKING_NAME = 4095;

export interface Geometry {
  readonly clusterBytes: number;
  readonly tableBytes: number;
  /** The guest bytes that one L2 table maps. */
  readonly tableSpan: number;
  readonly largestSize: number;
}

export interface Header extends Geometry {
  readonly fields: Decoded<typeof HEADER>;
  readonly headerBytes: number;
  readonly needsCheck: boolean;
  readonly backingName: string | undefined;
}

export function isValidClusterSize(clusterSize: number): boolean {
  return isPowerOfTwo(clusterSize) && clusterSize >= 4 * KiB && clusterSize <= 64 * MiB;
}

export function isValidTableSize(tableSize: number): boolean {
  return isPowerOfTwo(tableSize) && tableSize <= 16;
}

export function geometryOf(clusterBytes: number, tableClusters: number): Geometry {
  const tableBytes = clusterBytes * tableClusters;
  const entries = tableBytes / ENTRY_BYTES;
  const tableSpan = entries * clusterBytes;
  const largestSize = Math.min(entries * tableSpan, 2 ** 53 - SECTOR);
  return { clusterBytes, tableBytes, tableSpan, largestSize };
}

export function readHeader(file: HostFile): Header {
  const fields = HEADER.readFrom(file, 0);
  const { clusterSize, tableSize, headerSize, features, l1TableOffset, imageSize } = fields;
  if (features & ~KNOWN_FEATURES) {
    const bits = (features & ~KNOWN_FEATURES).toString(16);
    throw fileError(
      'unsupported',
      file,
      `it uses unknown QED features (0x${bits}). Convert it with the tool that made it.`,
    );
  }
  if (!isValidClusterSize(clusterSize)) throw corrupt(file, `its cluster size is ${clusterSize}`);
  if (!isValidTableSize(tableSize)) throw corrupt(file, `its table size is ${tableSize}`);
  const geometry = geometryOf(clusterSize, tableSize);
  if (imageSize % SECTOR !== 0 || imageSize > geometry.largestSize) {
    throw corrupt(file, `its tables cannot map a disk of ${imageSize} bytes`);
  }
  // QEMU opens an image that says 0, whose header still takes the first cluster.
  const headerBytes = Math.max(headerSize, 1) * clusterSize;
  if (l1TableOffset % clusterSize !== 0 || l1TableOffset < headerBytes) {
    throw corrupt(file, `its L1 table is at byte ${l1TableOffset}`);
  }
  return {
    ...geometry,
    fields,
    headerBytes,
    needsCheck: (features & FEATURE.needCheck) !== 0n,
    backingName:
      features & FEATURE.backingFile ? readBackingName(file, fields, headerBytes) : undefined,
  };
}

function readBackingName(
  file: HostFile,
  fields: Header['fields'],
  headerBytes: number,
): string | undefined {
  const { backingFilenameOffset: offset, backingFilenameSize: size } = fields;
  if (size > LONGEST_BACKING_NAME || offset + size > headerBytes) {
    throw corrupt(file, 'the name of its backing file does not lie inside its header');
  }
  return storedText(file.readBytes(offset, size, 'the name of its backing file'));
}

export function setNeedCheck(file: HostFile, needed: boolean): void {
  const others = HEADER.readFrom(file, 0).features & ~FEATURE.needCheck;
  // No autoclear feature is defined, and a writer must clear those that it does not know.
  HEADER.updateIn(file, 0, {
    features: needed ? others | FEATURE.needCheck : others,
    autoclearFeatures: 0n,
  });
}
