import type { VolumeInfo } from '../volumes/volume-info.js';

/** What `info --json` prints. Keys that `qemu-img info` has mean the same here. */
export interface ImageInfo extends LayerInfo {
  /** The image itself, then each parent as far as the chain can be followed. */
  chain: LayerInfo[];
  /** Why the disk cannot be read, if it cannot. */
  problem?: string;
  'partition-table'?: 'mbr' | 'gpt' | 'bsd' | 'apm' | 'none';
  'sector-size'?: number;
  partitions?: PartitionInfo[];
  /** Of the whole disk. It can stand beside partitions, as on a bootable disc or a RAID member. */
  filesystem?: string;
  label?: string;
  uuid?: string;
  /** Every disk, and all that it holds, each after its members. */
  volumes?: VolumeInfo[];
  /** How much of the disk the table cache can map at once. */
  'cache-coverage'?: number;
  warnings: string[];
}

export interface LayerInfo {
  filename: string;
  format: string;
  variant: string;
  'virtual-size': number;
  'actual-size': number;
  'cluster-size'?: number;
  'dirty-flag': boolean;
  id?: string;
  'read-only-reason'?: string;
  'backing-filename'?: string;
  'full-backing-filename'?: string;
  'backing-filename-format'?: string;
  /** Its extents or data file, as it names them. */
  files?: string[];
  /** Every disk of an OVA. */
  disks?: string[];
  snapshots?: SnapshotReport[];
  'format-specific'?: { type: string; data: Record<string, unknown> };
}

export interface SnapshotReport {
  id: string;
  name: string;
  'disk-size': number;
  'vm-state-size': number;
  'date-sec': number;
  'date-nsec': number;
  'vm-clock-sec': number;
  'vm-clock-nsec': number;
}

export interface PartitionInfo {
  /** As Linux numbers it. */
  number: number;
  offset: number;
  size: number;
  /** An MBR type byte in hex, a GPT type GUID, or a type's name such as `4.2BSD` or `Apple_HFS`. */
  type: string;
  name?: string;
  /** What `blkid` gives as PARTUUID. */
  partuuid?: string;
  /** As `blkid` names it. */
  filesystem?: string;
  label?: string;
  uuid?: string;
}
