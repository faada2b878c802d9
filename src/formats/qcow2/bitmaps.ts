import { scanTable } from '../../disk/table-scan.js';
import { corrupt, hasCode, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { struct, u16, u32, u64, u8 } from '../../struct.js';
import { alignUp, MiB, SECTOR } from '../../units.js';
import type { CheckContext } from '../contract/checkable.js';
import { AUTOCLEAR, EXTENSION, extensionOf, POINTER_BYTES, type Header } from './header.js';

export const BITMAPS_EXTENSION = struct('be', {
  nbBitmaps: u32,
  reserved: u32,
  directorySize: u64,
  directoryOffset: u64,
});

/** Extra data and the name follow. */
export const BITMAP = struct('be', {
  tableOffset: u64,
  tableSize: u32,
  flags: u32,
  type: u8,
  granularityBits: u8,
  nameSize: u16,
  extraDataSize: u32,
});
const FLAG = { inUse: 1, auto: 2, extraDataCompatible: 4 } as const;
const KNOWN_FLAGS = FLAG.inUse | FLAG.auto | FLAG.extraDataCompatible;
const DIRTY_TRACKING_TYPE = 1;
const MOST_GRANULARITY_BITS = 63;

/** A table's entry is this, 0 for a cluster of zeros, or the host offset of a cluster. */
export const ALL_ONES = 1n;
const HOST_OFFSET_LIMIT = 2n ** 56n;

// QEMU's limits.
const MOST_BITMAPS = 65_535;
const LARGEST_DIRECTORY_BYTES = 64 * MiB;
export const LARGEST_BITMAP_BYTES = 512 * MiB;

export interface Bitmap {
  readonly name: string;
  readonly granularity: number;
  readonly inUse: boolean;
  /** It is meant to record every write. */
  readonly auto: boolean;
  readonly hasExtraData: boolean;
  readonly flags: number;
  readonly tableOffset: number;
  readonly tableSize: number;
  readonly recordOffset: number;
}

export interface BitmapDirectory {
  readonly bitmaps: readonly Bitmap[];
  readonly hostOffset: number;
  readonly bytes: number;
  /** Why the directory cannot be read. It then lists nothing. */
  readonly damage?: ImgmountError;
}

const NONE: BitmapDirectory = { bitmaps: [], hostOffset: 0, bytes: 0 };

/** Without their autoclear bit, bitmaps are stale and their clusters count as leaked. */
export function readBitmaps(file: HostFile, header: Header): BitmapDirectory {
  const extension = extensionOf(header, EXTENSION.bitmaps);
  if (!extension || !(header.fields.autoclearFeatures & AUTOCLEAR.bitmaps)) return NONE;
  try {
    return readDirectory(file, header, extension);
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'truncated')) throw error;
    return { ...NONE, damage: error };
  }
}

/** The entries that the table of a valid bitmap has: one for each cluster of its bits. */
export function tableSizeFor({ clusterBytes }: Header, granularity: number, size: number): number {
  return Math.ceil(size / (granularity * 8 * clusterBytes));
}

/** The host offset of each cluster that a bitmap's table lists; undefined for an invalid entry. */
export function* clustersOf(file: HostFile, bitmap: Bitmap): Generator<number | undefined> {
  for (const { bytes } of scanTable(file, bitmap.tableOffset, bitmap.tableSize * POINTER_BYTES)) {
    for (let at = 0; at < bytes.length; at += POINTER_BYTES) {
      const entry = bytes.readBigUInt64BE(at);
      const isOffset = entry < HOST_OFFSET_LIMIT && entry % BigInt(SECTOR) === 0n;
      if (entry > ALL_ONES) yield isOffset ? Number(entry) : undefined;
    }
  }
}

function readDirectory(file: HostFile, header: Header, extension: Buffer): BitmapDirectory {
  const malformed = (): Error => corrupt(file, 'its bitmap directory is malformed');
  if (extension.length !== BITMAPS_EXTENSION.bytes) throw malformed();
  const { nbBitmaps, reserved, directorySize, directoryOffset } =
    BITMAPS_EXTENSION.decode(extension);
  if (nbBitmaps === 0 || reserved !== 0) throw malformed();
  if (nbBitmaps > MOST_BITMAPS || directorySize > LARGEST_DIRECTORY_BYTES) throw malformed();
  const directory = file.readBytes(directoryOffset, directorySize, 'its bitmap directory');
  const bitmaps: Bitmap[] = [];
  let at = 0;
  while (bitmaps.length < nbBitmaps && at + BITMAP.bytes <= directorySize) {
    const { flags, tableOffset, tableSize, ...fields } = BITMAP.decode(directory, at);
    const { type, granularityBits, nameSize } = fields;
    if (type !== DIRTY_TRACKING_TYPE || granularityBits > MOST_GRANULARITY_BITS) throw malformed();
    if ((flags & ~KNOWN_FLAGS) !== 0 || nameSize === 0 || tableSize === 0) throw malformed();
    if (tableSize * header.clusterBytes > LARGEST_BITMAP_BYTES) throw malformed();
    const nameStart = at + BITMAP.bytes + fields.extraDataSize;
    bitmaps.push({
      name: directory.toString('utf8', nameStart, nameStart + nameSize),
      granularity: 2 ** granularityBits,
      inUse: (flags & FLAG.inUse) !== 0,
      auto: (flags & FLAG.auto) !== 0,
      hasExtraData: fields.extraDataSize > 0,
      flags,
      tableOffset,
      tableSize,
      recordOffset: directoryOffset + at,
    });
    at = alignUp(nameStart + nameSize, POINTER_BYTES);
  }
  if (bitmaps.length < nbBitmaps || at !== directorySize) throw malformed();
  return { bitmaps, hostOffset: directoryOffset, bytes: directorySize };
}

/**
 * Marks the bitmaps that should record writes as not to be trusted, durably, and says so.
 * A disabled bitmap describes a past period, which no write changes.
 */
export function markBitmapsInUse(
  file: HostFile,
  header: Header,
  context: Pick<CheckContext, 'notice'>,
): void {
  const recording = readBitmaps(file, header).bitmaps.filter(({ auto, inUse }) => auto && !inUse);
  for (const { recordOffset, flags } of recording) {
    BITMAP.updateIn(file, recordOffset, { flags: (flags | FLAG.inUse) >>> 0 });
  }
  file.sync();
  if (recording.length === 0) return;
  const names = recording.map(({ name }) => name).join(', ');
  context.notice(
    `${file.path}: its persistent bitmaps (${names}) do not record these writes, ` +
      'and are now marked as inconsistent. The next backup must be a full one.',
  );
}
