import { alignDown, isPowerOfTwo, KiB } from '../../units.js';
import type { Area } from './mapped-disk.js';
import { RAID5_LAYOUTS, RAID6_LAYOUTS, type ParityLayout } from './parity-layouts.js';
import { ParityDisk, type ParityGeometry } from './parity.js';
import type { RedundantDisk } from './redundant.js';
import { StripedCopiesDisk } from './striped-copies.js';

/** RAID 4, 5, 6 and 10 in the terms of Linux's md driver, which also runs LVM's RAID. */
export interface RaidShape {
  readonly level: number;
  readonly layout: number;
  readonly chunkBytes: number;
  /** How much of each member is used. */
  readonly memberBytes: number;
}

const COMMON_LAYOUTS = [
  ...['left-asymmetric', 'right-asymmetric', 'left-symmetric', 'right-symmetric'],
  ...['parity-first', 'parity-last'],
] as const;
const RAID6_NAMES: Record<number, keyof typeof RAID6_LAYOUTS> = {
  ...(COMMON_LAYOUTS as Record<number, keyof typeof RAID5_LAYOUTS>),
  ...{ 8: 'ddf-zero-restart', 9: 'ddf-N-restart', 10: 'ddf-N-continue' },
  ...{ 16: 'left-asymmetric-6', 17: 'right-asymmetric-6', 18: 'left-symmetric-6' },
  ...{ 19: 'right-symmetric-6', 20: 'parity-first-6' },
};
/** RAID 10's layout has the near copies in its first byte, and the far ones in its second. */
const OFFSET_COPIES = 0x10000;
const SMALLEST_CHUNK = 4 * KiB;
const MOST_COPIES = 16;

export function parityLayoutOf({
  level,
  layout,
}: Pick<RaidShape, 'level' | 'layout'>): ParityLayout | undefined {
  if (level === 4) return RAID5_LAYOUTS['parity-last'];
  const [name5, name6] = [COMMON_LAYOUTS[layout], RAID6_NAMES[layout]];
  if (level === 5) return name5 && RAID5_LAYOUTS[name5];
  return level === 6 && name6 ? RAID6_LAYOUTS[name6] : undefined;
}

/** Undefined if md has no such array, or if it uses RAID 10's far sets, which no tool makes. */
export function redundantDiskOf(
  name: string,
  shape: RaidShape,
  areas: readonly (Area | undefined)[],
  checkParity?: ParityGeometry['checkParity'],
): RedundantDisk | undefined {
  const { chunkBytes } = shape;
  if (chunkBytes < SMALLEST_CHUNK || !isPowerOfTwo(chunkBytes)) return undefined;
  if (shape.level === 10) return stripedCopiesOf(name, shape, areas);
  const layout = parityLayoutOf(shape);
  if (!layout || areas.length < 2 * layout.parities) return undefined;
  const size = alignDown(shape.memberBytes, chunkBytes) * (areas.length - layout.parities);
  return new ParityDisk(name, size, areas, { layout, chunkBytes, checkParity });
}

function stripedCopiesOf(
  name: string,
  { layout, chunkBytes, memberBytes }: RaidShape,
  areas: readonly (Area | undefined)[],
): RedundantDisk | undefined {
  const [near, far, isOffset] = [layout & 0xff, (layout >> 8) & 0xff, layout >= OFFSET_COPIES];
  const [copies, members] = [near * far, areas.length];
  if (layout >= 2 * OFFSET_COPIES || copies < 2 || copies > Math.min(members, MOST_COPIES))
    return undefined;
  const chunks = Math.floor((Math.floor(memberBytes / chunkBytes / far) * members) / near);
  const usedRows = Math.ceil((chunks * copies) / members);
  const strideBytes = chunkBytes * (isOffset ? 1 : Math.floor(usedRows / far));
  const geometry = { chunkBytes, near, far, strideBytes, isOffset };
  return new StripedCopiesDisk(name, chunks * chunkBytes, areas, geometry);
}
