import type { Disk } from '../disk/disk.js';
import { SECTOR } from '../units.js';
import type { Partition, PartitionTable } from './partitions.js';
import { isRaidMember, type Signature } from './signatures/index.js';
import { findVolumes, type VolumeTree } from './tree.js';
import type { OpenVolume } from './volume.js';

/** The first image's own partitions with their filesystems, one filesystem on all of it, or both. */
export interface Contents {
  readonly kind: PartitionTable['kind'] | 'none';
  readonly sectorBytes: number;
  readonly partitions: readonly (Partition & { readonly filesystem?: Signature })[];
  readonly filesystem?: Signature;
  readonly warnings: readonly string[];
}

/** The partitions that lie directly on the first image. BSD partitions inside an MBR are among them. */
export function ownPartitions({ volumes }: VolumeTree): (OpenVolume & { partition: Partition })[] {
  return [...volumes, ...(volumes[0]?.mirroredPartitions ?? [])].filter(
    (volume): volume is OpenVolume & { partition: Partition } =>
      volume.partition !== undefined && volume.members[0] === volumes[0],
  );
}

/** Like blkid, this names none of several rivals. A warning lists them. */
function unrivalled(signature: Signature | undefined): Signature | undefined {
  return signature?.rivals ? undefined : signature;
}

/** Like blkid, this names the filesystem at the start of a dynamic disk's partition. */
function asProbed(signature: Signature | undefined): Signature | undefined {
  return unrivalled(isRaidMember(signature) ? signature : (signature?.showsThrough ?? signature));
}

export function contentsOf(tree: VolumeTree): Contents {
  const { table, signature, disk } = tree.volumes[0] as OpenVolume;
  return {
    kind: table?.kind ?? 'none',
    sectorBytes: table?.sectorBytes ?? disk.sectorBytes ?? SECTOR,
    partitions: ownPartitions(tree).map(({ partition, signature: filesystem }) => ({
      ...partition,
      filesystem: asProbed(filesystem),
    })),
    filesystem: unrivalled(signature),
    warnings: tree.warnings,
  };
}

export function readContents(disk: Disk): Contents {
  return contentsOf(findVolumes([disk]));
}
