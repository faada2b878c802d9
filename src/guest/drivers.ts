import { isRoot } from '../host/fuse-mount.js';
import { isExt } from './ext.js';
import type { Program } from './programs.js';

/** What mounts each type of filesystem. */

export interface KernelDriver {
  readonly name: string;
  readonly options?: readonly string[];
}

export interface FuseDriver {
  readonly program: Program;
  /** Its options, besides `ro` or `rw`. With `isEphemeral`, what it writes is thrown away. */
  options(file: string, isEphemeral: boolean): string[];
  /** Of the options that a guest's fstab may pass on, those that it knows. */
  readonly takes?: RegExp;
  readonly writes: boolean;
  /** Only root can use it, on a loop device. */
  readonly needsDevice?: boolean;
  /** It mounts by its own set-uid bit, not through fusermount3. */
  readonly isSetUid?: boolean;
}

export interface Drivers {
  readonly kernel?: KernelDriver;
  readonly fuse?: FuseDriver;
}

const OWNERSHIP = /^([ug]id|[udf]mask)=/;
/** As with a kernel driver, a mount of root's is open to all, as far as the guest's modes allow. */
const sharing = (): string[] => (isRoot() ? ['allow_other', 'default_permissions'] : []);
const reader = (name: string): FuseDriver => ({
  program: { name, package: name },
  options: (file) => [`fsname=${file}`, ...sharing()],
  writes: false,
});

const EXT: Drivers = {
  // A superblock could otherwise ask the host to panic at the first error.
  kernel: { name: 'ext4', options: ['errors=remount-ro'] },
  fuse: {
    program: { name: 'fuse2fs', package: 'fuse2fs' },
    options: () => (isRoot() ? sharing() : ['fakeroot']),
    writes: true,
  },
};

const DRIVERS: Record<string, Drivers> = {
  xfs: { kernel: { name: 'xfs', options: ['nouuid'] } },
  btrfs: { kernel: { name: 'btrfs' } },
  f2fs: { kernel: { name: 'f2fs' } },
  // Its authors call fusefat's writing experimental.
  vfat: { kernel: { name: 'vfat' }, fuse: reader('fusefat') },
  exfat: {
    kernel: { name: 'exfat' },
    fuse: {
      program: { name: 'mount.exfat-fuse', package: 'exfat-fuse' },
      options: () => ['umask=022'],
      ...{ takes: OWNERSHIP, writes: true, needsDevice: true },
    },
  },
  ntfs: {
    kernel: { name: 'ntfs3' },
    fuse: {
      program: { name: 'ntfs-3g', package: 'ntfs-3g' },
      // By default it would wipe an unclean journal, and let every user write.
      options: (_file, isEphemeral) => [
        isEphemeral ? 'remove_hiberfile' : 'norecover',
        ...(isRoot() ? ['umask=022'] : ['no_def_opts']),
      ],
      ...{ takes: OWNERSHIP, writes: true, isSetUid: true },
    },
  },
  squashfs: { kernel: { name: 'squashfs' }, fuse: reader('squashfuse') },
  iso9660: { kernel: { name: 'iso9660' } },
  erofs: { kernel: { name: 'erofs' } },
  udf: { kernel: { name: 'udf' } },
};

const NEVER_WRITTEN = ['squashfs', 'iso9660', 'erofs'];

export const isWritableType = (type: string): boolean => !NEVER_WRITTEN.includes(type);

export function driversFor(type: string): Drivers {
  return isExt(type) ? EXT : (DRIVERS[type] ?? {});
}
