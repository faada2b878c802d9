import type { VolumeInfo } from '../volumes/volume-info.js';

/** What `info --json` prints. Keys that `qemu-img info` has mean the same here. */
export interface ImageInfo extends LayerInfo {
  /** The image itself, then each parent as far as the chain can be followed. */
  chain: LayerInfo[];
  /** Why the disk cannot be read, if it cannot. */
  problem?: string;
  'partition-table'?: 'mbr' | 'gpt' | 'none';
  'sector-size'?: number;
  partitions?: PartitionInfo[];
  /** Of a disk that has a filesystem and no partitions. */
  filesystem?: string;
  label?: string;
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
  /** An MBR type byte in hex, or a GPT type GUID. */
  type: string;
  name?: string;
  /** As `blkid` names it. */
  filesystem?: string;
  label?: string;
}
