import type { Advice } from '../advice.js';
import { Keychain } from '../crypto/keychain.js';
import type { Disk } from '../disk/disk.js';
import type { Partition, PartitionTable } from './partitions.js';
import type { Signature } from './signatures/index.js';

/** What a kind makes of its members. */
export interface NewVolume {
  /** It may hold any text of the guest. The tree makes it safe as a file name, and unique. */
  readonly name: string;
  /** Another name for it, such as `my-vg/root`. */
  readonly alias?: string;
  /** Its UUID in the device mapper, where the metadata settles that. */
  readonly mapperUuid?: string;
  /** As `lsblk` has it: `disk`, `part`, `lvm`, `crypt`, `raid1`. */
  readonly type: string;
  /** What it is made of. Only a whole image has none. */
  readonly members: readonly Volume[];
  readonly size: number;
  /** Undefined if it is locked, incomplete or not understood. Closing it is never needed. */
  readonly disk: Disk | undefined;
  /** Why it has no `disk`, and the way out. */
  readonly problem?: Advice;
  /** Why its `disk` is not writable although its members are. */
  readonly readOnlyReason?: string;
  /** If `disk` is read-only just because it is a RAID member: the same, for its array to write. */
  readonly diskForArray?: Disk;
  /** It may hold a partition table, as a whole disk does. */
  readonly isWholeDisk?: boolean;
  readonly partition?: Partition;
}

/** A disk, or a part or a join of others. */
export interface Volume extends NewVolume {
  /** What its first bytes say that it holds. The kind that takes it may correct that. */
  signature: Signature | undefined;
  /** The kind that takes it as a member may make it read-only. */
  disk: Disk | undefined;
  readOnlyReason?: string;
  /** Set by the kind that finds one on it. */
  table?: Pick<PartitionTable, 'kind' | 'sectorBytes' | 'partitions'>;
  /**
   * On half of a mirror: the array's partitions as they show there, read-only. They are no part of
   * the tree, where each filesystem would then stand twice.
   */
  mirroredPartitions?: readonly Volume[];
}

export type OpenVolume = Volume & { readonly disk: Disk };

export interface VolumeContext {
  readonly keys: Keychain;
  /** Tells the user of damage that was passed over, in a sentence without a full stop. */
  warn(message: string): void;
}

export interface Assembly<Member> {
  readonly volumes: readonly NewVolume[];
  /** Members whose group lacks others that may yet appear. They are given again. */
  readonly waiting?: readonly Member[];
}

/**
 * One way of cutting, joining or unlocking disks. All that it reads is untrusted. An
 * `ImgmountError` that it throws becomes a warning, and costs what that call was about.
 */
export interface VolumeKind<Member = unknown> {
  /** For messages: "partition table", "LVM metadata". */
  readonly name: string;

  /** "Is this one of your members?" The first kind that says so gets it. Writes nothing. */
  recognise(volume: OpenVolume, context: VolumeContext): Member | undefined;

  /**
   * "Given these members, which disks do you make?" With `isLastChance` no more will appear, so
   * it makes what it can. It may still leave some waiting, but not all, if what it makes now could
   * hold their missing members. Writes nothing.
   */
  assemble(
    members: readonly Member[],
    context: VolumeContext,
    isLastChance: boolean,
  ): Assembly<Member>;
}

/** Some volumes, and all that they lie on. */
export function withAllBeneath(volumes: readonly Volume[]): Volume[] {
  const found = new Set(volumes);
  for (const { members } of found) for (const member of members) found.add(member);
  return [...found];
}
