import * as fs from 'node:fs';
import { foreign, isLinux } from './libc.js';
import { mountTable } from './mount-table.js';
import { ifPresent } from './paths.js';

/** What differs between the filesystems that an image may lie on. */
export interface FilesystemTraits {
  /** It is NTFS, or a share that may be NTFS at its other end. */
  readonly mayBeNtfs: boolean;
  /** Growing a file writes nothing. */
  readonly growsByHoles: boolean;
  /** A file keeps its inode number while it is closed. */
  readonly stableInodes: boolean;
}

const SMB_MAGIC = [0xff534d42, 0xfe534d42];
const NTFS_OR_SHARE =
  /^(ntfs3?|cifs|smb3|9p|drvfs|virtiofs|vboxsf|prl_fs|fuse\.(vmhgfs-fuse|gvfsd-fuse|prl_fsd))$/;
const WITHOUT_HOLES = /^(vfat|msdos|exfat|hfsplus|fuseblk)$/;
const FUSE = /^fuse(blk|\..*)?$/;
const UNSTABLE_INODES = /^(vfat|msdos|exfat|cifs|smb3|9p|vboxsf|overlay|fuse.*)$/;

const LONGEST_ATTRIBUTE = 256;

const fgetxattr = foreign<[number, string, Buffer, number]>(
  'int64_t fgetxattr(int, const char *, void *, size_t)',
);

export function attributeOf(descriptor: number, name: string): Buffer | undefined {
  const value = Buffer.alloc(LONGEST_ATTRIBUTE);
  const length = isLinux ? fgetxattr(descriptor, name, value, value.length) : -1;
  return length < 0 ? undefined : value.subarray(0, length);
}

/** By the mount's type, since `statfs` on 9p gives the type at the other end. */
function typeOf(descriptor: number): string {
  const details = ifPresent(() => fs.readFileSync(`/proc/self/fdinfo/${descriptor}`, 'utf8'));
  const id = /^mnt_id:\s*(\d+)/m.exec(details ?? '')?.[1];
  return (id && mountTable().find((entry) => entry.id === id)?.type) ?? '';
}

export function filesystemOf(descriptor: number): FilesystemTraits {
  const type = isLinux ? typeOf(descriptor) : '';
  const isNtfs3g = FUSE.test(type) && attributeOf(descriptor, 'system.ntfs_attrib') !== undefined;
  return {
    mayBeNtfs: isNtfs3g || NTFS_OR_SHARE.test(type),
    growsByHoles: isNtfs3g || !WITHOUT_HOLES.test(type),
    stableInodes: !UNSTABLE_INODES.test(type),
  };
}

export function isOnSmb(descriptor: number): boolean {
  const stats = ifPresent(() => fs.statfsSync(`/proc/self/fd/${descriptor}`));
  return SMB_MAGIC.includes(stats?.type ?? 0);
}

/** The room that is left beside an open file. Only where there is no /proc is its path looked up. */
export function freeBytesBeside(descriptor: number, path: string): number {
  const stats = ifPresent(() => fs.statfsSync(isLinux ? `/proc/self/fd/${descriptor}` : path));
  return stats ? stats.bavail * stats.bsize : 0;
}
