import { posix } from 'node:path';
import { adviceOf, ImgmountError } from '../errors.js';
import type { Advice } from '../advice.js';
import { mountAt } from '../host/mount-table.js';
import { ifPresent, namesIn } from '../host/paths.js';
import { MDADM_SETTINGS, parseMdadmSettings, type ArrayEntry } from './arrays.js';
import { TOP_LEVEL } from './btrfs.js';
import type { Filesystem } from './filesystems.js';
import { LARGEST_TABLE, optionValue, parseCrypttab, parseFstab, type Fstab } from './fstab.js';
import { readInside, statInside, withInside, type Found } from './inside.js';
import type { Mounter } from './mounter.js';

/** A filesystem, or a subvolume of one. */
export interface Place {
  readonly filesystem: Filesystem;
  /** A path from the top level of a btrfs, or an id. Undefined for the default one. */
  readonly subvolume?: string | number;
}

export interface Root extends Place {
  /** For the option `root`: `part2`, or `part2:@` for a subvolume. */
  readonly name: string;
  readonly system: 'Linux' | 'Windows';
  readonly fstab: Fstab;
  readonly crypttab: ReadonlyMap<string, string>;
  readonly arrays: readonly ArrayEntry[];
}

export interface Survey {
  readonly roots: readonly Root[];
  /** The filesystems that could not be looked into. */
  readonly failures: ReadonlyMap<Filesystem, Advice>;
}

/** No system of today lives on these. */
const NEVER_A_ROOT = ['vfat', 'exfat', 'iso9660', 'udf'];
/** The top folder of every subvolume has this inode. */
const SUBVOLUME_INODE = 256;
const SUBVOLUME_DEPTH = 2;
const MOST_FOLDERS_SEARCHED = 256;

const readableNamesIn = (folder: string): string[] => ifPresent(() => namesIn(folder)) ?? [];

/** What the mount that holds a place needs, and where the place lies in that mount. */
export function wayTo({ subvolume }: Place): { options: string[]; path: string } {
  if (typeof subvolume === 'string') return { options: [TOP_LEVEL], path: subvolume };
  return { options: subvolume === undefined ? [] : [`subvolid=${subvolume}`], path: '/' };
}

/** Shows `look` a place, on a mount that changes nothing. Undefined if there is no such subvolume. */
export function lookInto<Result>(
  mounter: Mounter,
  place: Place,
  look: (top: string) => Result,
): Result | undefined {
  const { options, path } = wayTo(place);
  const { folder } = mounter.stage(place.filesystem, { view: 'trial', writable: false, options });
  return withInside(folder, path, ({ route }) => look(route));
}

export function findRoots(mounter: Mounter, filesystems: readonly Filesystem[]): Survey {
  const roots: Root[] = [];
  const failures = new Map<Filesystem, Advice>();
  for (const filesystem of filesystems.filter(({ type }) => !NEVER_A_ROOT.includes(type))) {
    try {
      if (filesystem.type === 'btrfs') roots.push(...rootsInSubvolumes(mounter, filesystem));
      else roots.push(...[rootAt(mounter, { filesystem }) ?? []].flat());
    } catch (error) {
      if (!(error instanceof ImgmountError)) throw error;
      failures.set(filesystem, adviceOf(error));
    }
  }
  return { roots, failures };
}

export function rootAt(mounter: Mounter, place: Place): Root | undefined {
  return lookInto(mounter, place, (top) => {
    const system = systemIn(top);
    if (!system) return undefined;
    const table = (path: string): Buffer =>
      (system === 'Linux' && readInside(top, path, LARGEST_TABLE + 1)) || Buffer.alloc(0);
    const { filesystem, subvolume } = place;
    const name =
      typeof subvolume === 'string'
        ? `${filesystem.name}:${subvolume.slice(1) || '/'}`
        : filesystem.name;
    return {
      ...place,
      name,
      system,
      fstab: parseFstab(table('/etc/fstab')),
      crypttab: parseCrypttab(table('/etc/crypttab')),
      arrays: MDADM_SETTINGS.flatMap((path) => parseMdadmSettings(table(path))),
    };
  });
}

function systemIn(top: string): Root['system'] | undefined {
  const has = (...paths: string[]): boolean => paths.some((path) => statInside(top, path));
  // A copy of /etc on a backup disk is no system.
  if (has('/etc/fstab', '/etc/os-release') && has('/usr', '/bin', '/sbin')) return 'Linux';
  return withInside(top, inAnyCase(top, 'windows/system32'), () => 'Windows' as const);
}

/** `path` as it is spelled inside, where only the case of its letters differs. */
export function inAnyCase(top: string, path: string): string {
  return path.split('/').reduce((folder, wanted) => {
    const names = withInside(top, folder, ({ route, stats }) =>
      stats.isDirectory() ? readableNamesIn(route) : [],
    );
    return posix.join(folder, names?.find((name) => name.toLowerCase() === wanted) ?? wanted);
  }, '/');
}

/** A snapshot of a root looks like one too, but its fstab still names the original. */
function rootsInSubvolumes(mounter: Mounter, filesystem: Filesystem): Root[] {
  const pathOf = (options: string[]): string | undefined =>
    mountAt(mounter.stage(filesystem, { view: 'trial', writable: false, options }).folder)?.root;
  const byDefault = pathOf([]) ?? '/';
  const found = lookInto(mounter, { filesystem, subvolume: '/' }, subvolumesIn) ?? [];
  const roots = [...new Set([byDefault, ...found])].flatMap(
    (subvolume) => rootAt(mounter, { filesystem, subvolume }) ?? [],
  );
  const meant = roots.filter(({ fstab, subvolume }) => {
    const entry = fstab.entries.find(({ target }) => target === '/');
    const named = entry && optionValue(entry, 'subvol');
    return subvolume === (named === undefined ? byDefault : posix.resolve('/', named));
  });
  return meant.length > 0 ? meant : roots;
}

function subvolumesIn(top: string): string[] {
  const subvolumes: string[] = [];
  const folders = [{ path: '/', depth: 0 }];
  for (const { path, depth } of folders) {
    const look = ({ route, stats }: Found): void => {
      if (!stats.isDirectory()) return;
      if (stats.ino === SUBVOLUME_INODE) subvolumes.push(path);
      // The folders of a system are no place for another one, and would use up the search.
      if (depth === SUBVOLUME_DEPTH || (depth > 0 && systemIn(route))) return;
      const names = readableNamesIn(route).slice(
        0,
        Math.max(MOST_FOLDERS_SEARCHED - folders.length, 0),
      );
      folders.push(...names.map((name) => ({ path: posix.join(path, name), depth: depth + 1 })));
    };
    withInside(top, path, look, false);
  }
  return subvolumes;
}
