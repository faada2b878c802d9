import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { struct, text, u32, u64, type Decoded } from '../../struct.js';
import { MiB, SECTOR } from '../../units.js';
import type { Sample } from '../contract/format.js';
import { ENTRY_BYTES, MOST_ENTRIES } from '../shared/block-map.js';

/** The BAT follows it. */
export const HEADER = struct('le', {
  magic: text(16),
  version: u32,
  heads: u32,
  cylinders: u32,
  clusterSectors: u32,
  batEntries: u32,
  sectorsLow: u32,
  sectorsHigh: u32,
  inUse: u32,
  dataSector: u32,
  flags: u32,
  extensionSector: u64,
});

/** BAT entries count sectors under the first, and clusters under the second. */
export const MAGIC = { original: 'WithoutFreeSpace', extended: 'WithouFreSpacExt' } as const;

/** Values of `inUse`. Parallels Desktop also closes with its own version, such as `pd17`. */
export const MARK = { inUse: 0x746f6e59, closed: 0x312e3276, closedWithoutExtension: 0 } as const;

/** No cluster has been allocated yet. */
export const FLAG_EMPTY = 1;

/** ploop is changing the unit of the BAT's entries, or stopped while it was. */
const FLAG_CONVERTING = 2;
/** ploop's mark while it undoes such a change. */
const MARK_RESTORING = 1;

const VERSION = 2;
const LARGEST_CLUSTER = 64 * MiB;

export interface Header extends Decoded<typeof HEADER> {
  readonly size: number;
  readonly clusterBytes: number;
  readonly batEnd: number;
}

export function hasImageHeader({ head }: Pick<Sample, 'head'>): boolean {
  const magic = head.toString('latin1', 0, HEADER.offsets.version);
  return magic === MAGIC.original || magic === MAGIC.extended;
}

/**
 * Its last writer may have put guest data where the header says that the extension is: software
 * that knows none, or ploop, which cuts the extension off while it has the file in use.
 */
export function mayHaveStaleExtension({ inUse }: Header): boolean {
  return inUse === MARK.closedWithoutExtension || inUse === MARK.inUse;
}

/** The fields that state a disk's size. Under the original magic it is below 2 TiB. */
export function sizeFields(size: number): Pick<Header, 'sectorsLow' | 'sectorsHigh'> {
  const sectors = size / SECTOR;
  return { sectorsLow: sectors % 2 ** 32, sectorsHigh: Math.floor(sectors / 2 ** 32) };
}

export function readHeader(file: HostFile): Header {
  const head = file.readBytes(0, HEADER.bytes, 'its header');
  if (!hasImageHeader({ head })) throw corrupt(file, 'it has no Parallels signature');
  const fields = HEADER.decode(head);
  const { version, clusterSectors, batEntries, dataSector } = fields;
  if (version !== VERSION) {
    throw fileError(
      'unsupported',
      file,
      `it has the unknown Parallels version ${version}. Convert it with the tool that made it.`,
    );
  }
  if (fields.flags & FLAG_CONVERTING && [MARK.inUse, MARK_RESTORING].includes(fields.inUse)) {
    throw fileError(
      'unsupported',
      file,
      'ploop was interrupted while it changed its version, so its BAT may lead to the wrong ' +
        'data. Mount it once with ploop, which restores the BAT.',
    );
  }
  const clusterBytes = clusterSectors * SECTOR;
  if (clusterBytes === 0 || clusterBytes > LARGEST_CLUSTER) {
    throw corrupt(file, `its cluster size is ${clusterBytes}`);
  }
  if (batEntries > MOST_ENTRIES) {
    throw corrupt(file, `it claims ${batEntries} clusters, and the limit is ${MOST_ENTRIES}`);
  }
  const sectorsHigh = fields.magic === MAGIC.extended ? fields.sectorsHigh : 0;
  const size = (sectorsHigh * 2 ** 32 + fields.sectorsLow) * SECTOR;
  if (size > batEntries * clusterBytes) {
    throw corrupt(file, `its ${batEntries} clusters cannot hold a disk of ${size} bytes`);
  }
  const batEnd = HEADER.bytes + batEntries * ENTRY_BYTES;
  if (dataSector > 0 && dataSector * SECTOR < batEnd) {
    throw corrupt(file, `its data starts at byte ${dataSector * SECTOR}, before its BAT ends`);
  }
  return { ...fields, size, clusterBytes, batEnd };
}
