import type { ImgmountError } from '../../errors.js';
import type { Partition } from '../partitions.js';
import { ReadOnlyDisk } from '../shared/read-only.js';
import { isRaidMember } from '../signatures/index.js';
import type { OpenVolume, Volume } from '../volume.js';
import {
  dynamicDiskOn,
  hasOwnType,
  mayBeRetained,
  type DynamicDisk,
  type PartitionedDisk,
} from './dynamic-disk.js';
import { GPT_METADATA_TYPE } from './private-header.js';
import { isSound } from './problems.js';

/** A partition that belongs to a dynamic disk. */
export interface Member {
  readonly volume: OpenVolume;
  readonly partition: Partition;
  readonly whole: PartitionedDisk;
  readonly disk: DynamicDisk | ImgmountError;
}

const IS_A_PIECE =
  'it shows a part of a dynamic volume, and writing to one part alone damages the volume';

const isPartitioned = (volume: Volume | undefined): volume is PartitionedDisk =>
  volume?.disk !== undefined && volume.table !== undefined;

export const holdsData = ({ partition }: Member): boolean => partition.type !== GPT_METADATA_TYPE;

export function memberFor(volume: OpenVolume): Member | undefined {
  const { partition } = volume;
  const [whole] = volume.members;
  if (!partition || !isPartitioned(whole) || !whole.table.partitions.some(hasOwnType))
    return undefined;
  // That table is an array's, and this disk may hold only some of its stripes.
  if (isRaidMember(whole.signature)) return undefined;
  const disk = dynamicDiskOn(whole);
  const belongs = hasOwnType(partition) || mayBeRetained(partition, disk);
  return belongs ? { volume, partition, whole, disk } : undefined;
}

/**
 * The start of a volume shows through its first partition, which would pass for a filesystem of its
 * own. `isAllOfVolume` means that a write to it is the same as one to a volume that may be written.
 */
export function relabel({ volume, disk }: Member, isAllOfVolume: boolean): void {
  const showsThrough = volume.signature;
  const header = isSound(disk) ? disk.header : undefined;
  volume.signature = {
    type: 'ldm_member',
    ...(header && { label: header.groupName, uuid: header.diskId }),
    ...(showsThrough && { showsThrough }),
  };
  if (!showsThrough || isAllOfVolume) return;
  volume.disk = new ReadOnlyDisk(volume.disk, `${volume.name}.raw`, IS_A_PIECE);
  volume.readOnlyReason = IS_A_PIECE;
}
