import { readBytes, type Disk } from '../../disk/disk.js';
import { MD_BLOCK_BYTES, MD_PLACES } from '../shared/md-superblocks.js';
import { attempt } from '../shared/problems.js';
import type { OpenVolume } from '../volume.js';
import { damaged } from './problems.js';
import { endOf, overlaps, type Superblock } from './superblock.js';
import { decodeVersion0 } from './version0.js';
import { decodeVersion1 } from './version1.js';

/** The most that RAID 6 can have. */
const MOST_SLOTS = 255;

export interface Member extends Superblock {
  readonly volume: OpenVolume;
  readonly disk: Disk;
}

/**
 * A volume can show several superblocks: those of arrays inside its own array, and what is left of
 * an earlier use. The outermost counts, and of those the newest, as for mdadm.
 */
export function memberOf(volume: OpenVolume, ignoreVersion0: boolean): Member | undefined {
  const disk = volume.diskForArray ?? volume.disk;
  const versions = Object.keys(MD_PLACES) as Superblock['version'][];
  const all = versions.flatMap((version) =>
    version === '0.90' && ignoreVersion0 ? [] : (superblockOn(disk, version) ?? []),
  );
  const fitting = all.filter((one) => fitsIn(one, disk.size));
  const [own] = (fitting.length > 0 ? fitting : all)
    .filter((inner) => !fitting.some((outer) => encloses(outer, inner)))
    .sort((a, b) => b.createdSeconds - a.createdSeconds);
  if (!own) return undefined;
  checkNumbers(own);
  return { ...own, volume, disk };
}

function superblockOn(disk: Disk, version: Superblock['version']): Superblock | undefined {
  const offset = MD_PLACES[version](disk.size);
  const page = attempt(() => readBytes(disk, offset, MD_BLOCK_BYTES));
  if (page instanceof Error) return undefined;
  return version === '0.90' ? decodeVersion0(page, offset) : decodeVersion1(page, offset, version);
}

/** How much of a member its array reads. */
export function usedBytesOf({ level, memberBytes, data }: Superblock): number {
  return level > 0 ? memberBytes : data.length;
}

export function fitsIn(superblock: Superblock, size: number): boolean {
  return superblock.data.offset + usedBytesOf(superblock) <= size;
}

/** Version 1 says where it lies, so it shows through only an array that starts with its member. */
function encloses({ data }: Superblock, inner: Superblock): boolean {
  const into = inner.offset - data.offset;
  if (into < 0 || into >= data.length) return false;
  return inner.version === '0.90'
    ? inner.memberBytes <= into
    : data.offset === 0 && endOf(inner.data) <= data.length;
}

function checkNumbers(superblock: Superblock): void {
  const { slots, data, offset, block, memberBytes } = superblock;
  if (slots === 0 || slots > MOST_SLOTS)
    throw damaged(`its superblock claims ${slots} members, and 1 to ${MOST_SLOTS} are possible`);
  if (![endOf(data), memberBytes * slots].every(Number.isSafeInteger))
    throw damaged('its superblock claims more than the limit of 8 PiB');
  const { badBlockList } = superblock;
  const metadata = [{ offset, length: block.length }, ...(badBlockList ? [badBlockList] : [])];
  if (metadata.some((range) => overlaps(range, data)))
    throw damaged('its superblock puts the data where the metadata lies');
}
