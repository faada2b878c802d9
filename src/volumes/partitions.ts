import { Slice } from '../disk/slice.js';
import { ReadOnlyDisk } from './shared/read-only.js';
import {
  isDisguisedMember,
  isRaidMember,
  signatureOf,
  typesIn,
  type Signature,
} from './signatures/index.js';
import type { NewVolume, OpenVolume, VolumeContext, VolumeKind } from './volume.js';

export interface Partition {
  /** As Linux numbers it. */
  readonly number: number;
  readonly offset: number;
  readonly size: number;
  /** An MBR type byte in hex, a GPT type GUID, or a type's name such as `4.2BSD` or `Apple_HFS`. */
  readonly type: string;
  readonly name?: string;
  /** What `blkid` gives as PARTUUID. */
  readonly partUuid?: string;
}

export interface PartitionTable {
  readonly kind: 'mbr' | 'gpt' | 'bsd' | 'apm';
  readonly sectorBytes: number;
  readonly partitions: readonly Partition[];
  /** Damage that invites writing the table anew. It is a warning only where that would be safe. */
  readonly flaws?: readonly string[];
}

/** Linux gives a disk no more partitions than this. */
export const LAST_NUMBER = 255;

const TABLE_NAMES = {
  mbr: 'MBR',
  gpt: 'GPT',
  bsd: 'BSD disklabel',
  apm: 'Apple partition map',
};
const ON_RAID_MEMBER = 'its disk is a RAID member, and writing to one member damages the array';
const IS_RAID_MEMBER = 'it is a RAID member, and writing to one member damages the array';

/** The kind for one sort of partition table, which `read` finds on a whole disk. */
export function partitionKind(
  read: (volume: OpenVolume, context: VolumeContext) => PartitionTable | undefined,
): VolumeKind<NewVolume[]> {
  return {
    name: 'partition table',
    recognise(volume, context) {
      const table = volume.isWholeDisk && !volume.table ? read(volume, context) : undefined;
      if (!table) return undefined;
      const { kind, sectorBytes, partitions } = table;
      const own = signatureBeside(volume, partitions);
      volume.table = { kind, sectorBytes, partitions };
      volume.signature = own?.isDamaged ? undefined : own;
      for (const warning of warningsFor(table, volume.signature)) context.warn(warning);
      const made = partitions
        .flatMap((partition) => fitTo(volume.size, partition, context) ?? [])
        .map((partition) => volumeFor(volume, partition, sectorBytes));
      // An empty table leaves the disk to whatever else is on it.
      return made.length > 0 ? made : undefined;
    },
    assemble: (tables) => ({ volumes: tables.flat() }),
  };
}

/** The disk's own signature. What was first seen at its end may be that of its last partition. */
export function signatureBeside(
  { disk, signature }: OpenVolume,
  partitions: readonly Partition[],
): Signature | undefined {
  return signature && signatureOf(disk, partitions);
}

/** For a RAID member, what the array holds. */
export function contentIn(signature: Signature | undefined): Signature | undefined {
  return isRaidMember(signature) ? signature?.showsThrough : signature;
}

function warningsFor(table: PartitionTable, signature: Signature | undefined): readonly string[] {
  const { kind, partitions, flaws = [] } = table;
  const name = TABLE_NAMES[kind];
  // A GPT's backup lies at the end of the array, so a member's table often looks damaged.
  if (isRaidMember(signature))
    return [
      `it is a RAID member (${signature?.type}), and the ${name} on it belongs to the array. ` +
        'Its partitions are read-only, and are whole only if the array is a mirror. ' +
        'Writing to one member alone damages the array',
    ];
  if (!signature) return flaws;
  // A bootable disc has both on purpose, and so has a filesystem whose table describes itself.
  const isHybrid =
    /iso9660|udf/.test(typesIn(signature)) ||
    partitions.some(({ offset, type }) => offset === 0 && type !== 'unused');
  if (isHybrid) return [];
  const content = typesIn(signature);
  return [
    `the disk has both ${content} on all of it and a partition table (${name}${flaws.length > 0 ? ', incomplete' : ''}), ` +
      `and only one of them can be in use. Rewriting the table or writing to a partition can destroy the ${content}, ` +
      `and repairing or mounting the ${content} can destroy the partitions. ` +
      'Look at each without writing, to see which one holds your files',
  ];
}

function volumeFor(whole: OpenVolume, partition: Partition, sectorBytes: number): NewVolume {
  const { number, offset, size } = partition;
  const name = whole.name === 'disk' ? `part${number}` : `${whole.name}-part${number}`;
  const disk = new Slice(whole.disk, `${name}.raw`, offset, size, sectorBytes);
  const volume = { name, type: 'part', members: [whole], size, disk, partition };
  const readOnlyReason = isRaidMember(whole.signature)
    ? ON_RAID_MEMBER
    : isDisguisedMember(disk) && IS_RAID_MEMBER;
  if (!readOnlyReason) return volume;
  const guarded = new ReadOnlyDisk(disk, `${name}.raw`, readOnlyReason);
  const diskForArray = readOnlyReason === IS_RAID_MEMBER ? disk : undefined;
  return { ...volume, disk: guarded, diskForArray, readOnlyReason };
}

function fitTo(
  diskSize: number,
  partition: Partition,
  context: VolumeContext,
): Partition | undefined {
  const { number, offset, size } = partition;
  if (size > 0 && offset + size <= diskSize) return partition;
  const usable = size > 0 && offset < diskSize;
  context.warn(
    `partition ${number} ${usable ? 'ends past the end of the disk, and is cut there' : 'lies outside the disk, and is left out'}`,
  );
  return usable ? { ...partition, size: diskSize - offset } : undefined;
}

/** The numbers of the partitions that a range touches. */
export function partitionsTouching(
  partitions: readonly Partition[],
  offset: number,
  length: number,
): number[] {
  return partitions
    .filter(
      (partition) =>
        partition.offset < offset + length && partition.offset + partition.size > offset,
    )
    .map(({ number }) => number);
}
