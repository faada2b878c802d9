import type { Disk } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import type { ImgmountError } from '../../errors.js';
import type { Partition } from '../partitions.js';
import type { OpenVolume, Volume } from '../volume.js';
import { readDatabase, type Database } from './database.js';
import {
  GPT_METADATA_TYPE,
  overlap,
  readPrivateHeader,
  type PrivateHeader,
} from './private-header.js';
import { damaged, isSound, orFailure } from './problems.js';

/** On MBR and on GPT. They only keep other programs away: the database says where volumes lie. */
const DATA_TYPES = ['42', 'af9b60a0-1431-4f62-bc68-3311714a69ad'];
/** NTFS on MBR, and basic data on GPT. */
const WINDOWS_TYPES = ['07', 'ebd0a0a2-b9e5-4433-87c0-68b6b72699c7'];
/** An image has several where it is a hypervisor's, with a guest's disk in each logical volume. */
const MOST_IN_ONE_IMAGE = 64;

export type PartitionedDisk = OpenVolume & Required<Pick<Volume, 'table'>>;

export interface DynamicDisk {
  readonly whole: PartitionedDisk;
  /** All of it, with the size of its sectors, which the image itself may not know. */
  readonly bytes: Disk;
  readonly header: PrivateHeader;
  /** Its own copy, which may be out of date. */
  readonly database: Database | ImgmountError;
  /** The extents that this copy has on this disk: their sizes, by their offsets in the public region. */
  readonly ownExtents: ReadonlyMap<number, number>;
}

/** By image. Each partition asks for its disk, which is read only once. */
const KNOWN = new WeakMap<Volume, Map<Volume, DynamicDisk | ImgmountError>>();

export const imageOf = (volume: Volume): Volume =>
  volume.members[0] ? imageOf(volume.members[0]) : volume;

export function hasOwnType({ type }: Partition): boolean {
  return DATA_TYPES.includes(type) || type === GPT_METADATA_TYPE;
}

export function dynamicDiskOn(whole: PartitionedDisk): DynamicDisk | ImgmountError {
  const known = KNOWN.get(imageOf(whole)) ?? new Map<Volume, DynamicDisk | ImgmountError>();
  const found =
    known.get(whole) ??
    (known.size < MOST_IN_ONE_IMAGE
      ? orFailure(() => read(whole))
      : damaged(`its image has more than the limit of ${MOST_IN_ONE_IMAGE} of them`));
  KNOWN.set(imageOf(whole), known.set(whole, found));
  return found;
}

function read(whole: PartitionedDisk): DynamicDisk {
  const header = readPrivateHeader(whole.disk, whole.table);
  const database = orFailure(() => readDatabase(whole.disk, header));
  const extents = isSound(database)
    ? [...database.extentsByComponent.values()]
        .flat()
        .filter(({ diskId }) => database.disks.get(diskId)?.guid === header.diskId)
    : [];
  const ownExtents = new Map(extents.map(({ offset, size }) => [offset, size]));
  const bytes = new Slice(whole.disk, whole.name, 0, whole.size, header.sectorBytes);
  return { whole, bytes, header, database, ownExtents };
}

/**
 * Whether a partition is only there to show an extent, as Windows keeps one to start from. Where
 * damage hides the answer it counts as one, because it may be half of a mirror.
 */
export function mayBeRetained(partition: Partition, disk: DynamicDisk | ImgmountError): boolean {
  if (!isSound(disk)) return WINDOWS_TYPES.includes(partition.type);
  const { header, database, ownExtents } = disk;
  if (!isSound(database) || database.isFlawed) return overlap(partition, header.usable);
  return (ownExtents.get(partition.offset - header.publicOffset) ?? 0) >= partition.size;
}
