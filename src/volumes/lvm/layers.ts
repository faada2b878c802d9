import type { Disk } from '../../disk/disk.js';
import type { Area } from '../shared/mapped-disk.js';
import type { AreaEntry, LogicalVolume, Segment } from './logical-volume.js';
import type { BlockStore } from './persistent-data.js';
import type { Budget } from './problems.js';

/** What lies beneath one logical volume. Each call throws if that part cannot be had. */
export interface Layers {
  /** The volume that is being mapped, and its name for errors. */
  readonly volume: LogicalVolume;
  readonly name: string;
  readonly extentBytes: number;
  /** For tables that are kept in memory. */
  readonly entries: Budget;

  describe(name: string): LogicalVolume;
  /** Another volume of the group, with at least `leastBytes`. */
  open(name: string, leastBytes?: number): Disk;
  area(entry: AreaEntry, bytes: number): Area;
  /** A volume that holds thin or cache metadata. Those who share it share its cache of blocks. */
  blocks(name: string): BlockStore;
  /** Whether it lies on a physical volume that the guest has run without. */
  wasAway(name: string): boolean;

  /** The first reason counts. It is a clause without a full stop. */
  forbidWriting(reason: string): void;
  warn(message: string): void;
}

/** Maps one type of segment. The area that it returns has `segment.size` bytes. */
export type SegmentType = (segment: Segment, layers: Layers) => Area;

export const whole = (disk: Disk): Area => ({ disk, offset: 0 });
