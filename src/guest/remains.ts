import { KiB, SECTOR } from '../units.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { hasBackupSuperblock } from './ext.js';
import { readAt } from './inside.js';

/** Copies of a first sector, and other headers, as `[type, magic, sector, offset in it]`. */
const TRACES = [
  ['xfs', 'XAGF', 1, 0],
  ['vfat', 'FAT32   ', 6, 82],
  ['exfat', 'EXFAT   ', 12, 3],
  ['ntfs', 'NTFS    ', -1, 3],
] as const;
/** mkfs.xfs cuts most volumes into four groups, each of which starts with a superblock. */
const XFS_GROUPS = 4;
const XFS_BLOCK = 4 * KiB;

/** The type of filesystem that a volume without a signature seems to have held. */
export function remainsOn(file: string, { size }: VolumeInfo): string | undefined {
  const has = (magic: string, offset: number): boolean =>
    offset >= 0 && readAt(file, offset, magic.length).toString('latin1') === magic;
  if (hasBackupSuperblock(file)) return 'ext4';
  if (has('XFSB', Math.ceil(Math.floor(size / XFS_BLOCK) / XFS_GROUPS) * XFS_BLOCK)) return 'xfs';
  return TRACES.find(([, magic, sector, offset]) =>
    [SECTOR, 4 * KiB].some((sectorBytes) =>
      has(magic, (sector < 0 ? size : 0) + sector * sectorBytes + offset),
    ),
  )?.[0];
}
