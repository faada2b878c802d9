/** One entry of `volumes` in `info --json`. */
export interface VolumeInfo {
  /** Its file in a mount is this with `.raw`. */
  name: string;
  /** Another name that `exec` takes, such as `my-vg/root`. */
  alias?: string;
  /** As `lsblk` has it: `disk`, `part`, `lvm`, `crypt`. */
  type: string;
  /** The names of the volumes that it is made of. */
  members: string[];
  size: number;
  /** Of a partition, in its member. */
  offset?: number;
  /** Of a partition, as `blkid` gives them. */
  parttype?: string;
  partuuid?: string;
  partlabel?: string;
  /** What the device mapper calls it, as in `/dev/disk/by-id/dm-uuid-*`. */
  'dm-uuid'?: string;
  'sector-size': number;
  /** These three are as `blkid` gives them. */
  filesystem?: string;
  label?: string;
  uuid?: string;
  /** Its filesystem says that it is larger than the volume. */
  'cut-off'?: boolean;
  /** Its NTFS is marked for a check by Windows. */
  dirty?: boolean;
  /** Why it is never written, even where its members are. */
  'read-only-reason'?: string;
  /** Why it cannot be opened, and the way out. */
  problem?: string;
}
