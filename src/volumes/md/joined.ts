import type { Disk } from '../../disk/disk.js';
import { alignDown, SECTOR } from '../../units.js';
import { LinearDisk } from '../shared/linear.js';
import type { Area } from '../shared/mapped-disk.js';
import { StripedDisk } from '../shared/striped.js';
import { damaged, unsupported } from './problems.js';
import type { Superblock } from './superblock.js';

/** The levels without redundancy. They use all the data area of each member. */

export type DataArea = Area & { readonly length: number };

const RAID0_LAYOUT = { original: 1, alternate: 2 };

export function linearOf(name: string, { chunkBytes }: Superblock, areas: DataArea[]): Disk {
  const pieces = areas.map((area) => ({
    ...area,
    length: alignDown(area.length, chunkBytes || 1),
  }));
  return new LinearDisk(name, pieces);
}

/** Where the smallest members end, a new zone starts, which is striped over the others. */
export function raid0Of(name: string, { chunkBytes, layout }: Superblock, all: DataArea[]): Disk {
  if (chunkBytes === 0 || chunkBytes % SECTOR !== 0) throw damaged('its chunk size is invalid');
  const lengths = all.map(({ length }) => alignDown(length, chunkBytes));
  // Linux rounds once more with a mask, which cuts off a little if a chunk is no power of two.
  const mask = ~BigInt(chunkBytes - 1);
  const size = lengths.reduce((sum, length) => sum + Number(BigInt(length) & mask), 0);
  const zones = [];
  let [guestOffset, start] = [0, 0];
  for (const end of new Set(lengths.filter(Boolean).sort((a, b) => a - b))) {
    const areas = all
      .filter((_, slot) => (lengths[slot] as number) >= end)
      .map(({ disk, offset }) => ({ disk, offset: offset + start }));
    const first = firstAreaOf(guestOffset / chunkBytes, areas.length, layout);
    const length = (end - start) * areas.length;
    const inTurn = [...areas.slice(first), ...areas.slice(0, first)];
    const disk = new StripedDisk(name, length, inTurn, chunkBytes);
    if (guestOffset < size)
      zones.push({ disk, offset: 0, length: Math.min(length, size - guestOffset) });
    [guestOffset, start] = [guestOffset + length, end];
  }
  return new LinearDisk(name, zones);
}

/** Linux 3.14 began to count a zone's chunks from its own start, and not from the array's. */
function firstAreaOf(firstChunk: number, areas: number, layout: number): number {
  const original = firstChunk % areas;
  if (original === 0 || layout === RAID0_LAYOUT.alternate) return 0;
  if (layout === RAID0_LAYOUT.original) return original;
  throw unsupported(
    'its members differ in size, and it does not record which of the two layouts for that it has',
    'Record the layout with mdadm, on a copy of the disks: see layout-original and layout-alternate in its manual.',
  );
}
