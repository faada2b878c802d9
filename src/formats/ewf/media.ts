import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, MiB } from '../../units.js';

/** EnCase's largest: 32768 sectors. */
const LARGEST_CHUNK = 16 * MiB;

/** What a segment says about the disk. All segments of a set say the same. */
export interface Geometry {
  readonly sectorCount: number;
  readonly sectorBytes: number;
  readonly sectorsPerChunk: number;
  readonly chunkCount: number;
  /** Not every program writes one. */
  readonly setId: string | undefined;
}

export interface Media extends Geometry {
  readonly size: number;
  readonly chunkBytes: number;
  /** Those that hold the disk. A writer may count one more, for bytes after the last sector. */
  readonly neededChunks: number;
}

export function vetMedia(file: HostFile, geometry: Geometry): Media {
  const { sectorCount, sectorBytes, sectorsPerChunk } = geometry;
  const size = sectorCount * sectorBytes;
  const chunkBytes = sectorsPerChunk * sectorBytes;
  if (!(chunkBytes > 0) || !Number.isSafeInteger(size)) {
    throw corrupt(
      file,
      `it states ${sectorCount} sectors of ${sectorBytes} bytes, in chunks of ${sectorsPerChunk}`,
    );
  }
  if (chunkBytes > LARGEST_CHUNK) {
    throw fileError(
      'unsupported',
      file,
      `its chunks have ${formatSize(chunkBytes)}, and the limit is ${formatSize(LARGEST_CHUNK)}.`,
      'Make a copy with smaller chunks, with ewfexport.',
    );
  }
  return { ...geometry, size, chunkBytes, neededChunks: Math.ceil(size / chunkBytes) };
}

/** Why a segment is of another set. Some writers leave fields of the later copies empty. */
export function differenceFrom(own: Geometry, found: Partial<Geometry>): string | undefined {
  const labels: [keyof Geometry, string][] = [
    ['setId', 'set identifier'],
    ['sectorCount', 'number of sectors'],
    ['sectorBytes', 'sector size'],
    ['sectorsPerChunk', 'number of sectors in a chunk'],
  ];
  const [field, label] = labels.find(([name]) => found[name] && found[name] !== own[name]) ?? [];
  return field && `its ${label} is ${found[field]}, not ${own[field] ?? 'empty'}`;
}
