import { posix } from 'node:path';
import { isAtOrUnder } from '../host/paths.js';
import { Devices } from './devices.js';
import { isExt } from './ext.js';
import type { Filesystem } from './filesystems.js';
import { optionValue, type Entry } from './fstab.js';
import type { Guest } from './guest.js';
import type { Place, Root } from './roots.js';

/** What a root's fstab asks for, in an order that works. */

export type Step = { readonly target: string; readonly entry: Entry } & (
  | { readonly kind: 'mount'; readonly place: Place }
  | { readonly kind: 'bind'; readonly source: string }
  | { readonly kind: 'missing'; readonly why: string }
);

/** A device is named by a path or a tag. `//server/share` is neither. */
const DEVICE = /^(\/(?!\/)|(UUID|LABEL|PARTUUID|PARTLABEL|ID)=)/;
const NO_DISK =
  /^(swap|ignore|proc|sysfs|tmpfs|ramfs|devtmpfs|devpts|debugfs|cgroup2?|overlay|9p|virtiofs|vboxsf|vmhgfs|nfs4?|cifs|smb3|ceph|glusterfs|davfs|fuse(\..*)?)$/;
const TYPE_NAMES: Record<string, string> = {
  'ntfs-3g': 'ntfs',
  ntfs3: 'ntfs',
  'lowntfs-3g': 'ntfs',
  msdos: 'vfat',
  fat: 'vfat',
};

const normal = (path: string): string => posix.resolve('/', path);

export function planFor(guest: Guest, filesystems: readonly Filesystem[], root: Root): Step[] {
  const { entries } = root.fstab;
  const source = rootEntryOf(root)?.source;
  const devices = new Devices(
    guest.volumes,
    { volume: root.filesystem.volumes[0], source },
    root.crypttab,
    root.arrays,
  );
  const steps: Step[] = [];
  for (const entry of entries.filter(isMountedAtStart)) {
    const target = normal(entry.target);
    // Of two entries for one place the first counts, as for systemd.
    if (target === '/' || steps.some((step) => step.target === target)) continue;
    if (entry.options.some((option) => /^r?bind$/.test(option))) {
      steps.push({ kind: 'bind', target, entry, source: normal(entry.source) });
      continue;
    }
    const place = placeOf(entry, devices, filesystems);
    steps.push(
      typeof place === 'string'
        ? { kind: 'missing', target, entry, why: place }
        : { kind: 'mount', target, entry, place },
    );
  }
  return inOrder(steps);
}

export function rootEntryOf({ fstab }: Root): Entry | undefined {
  return fstab.entries.find(
    ({ target, type }) => type !== 'swap' && target !== 'none' && normal(target) === '/',
  );
}

function isMountedAtStart({ source, target, type, options }: Entry): boolean {
  const isOnDemand = options.includes('noauto') && !options.includes('x-systemd.automount');
  return (
    DEVICE.test(source) &&
    target !== 'none' &&
    !NO_DISK.test(type) &&
    !isOnDemand &&
    !options.includes('_netdev')
  );
}

/** Returns why not, as a sentence, if the guest has no such place. */
function placeOf(
  entry: Entry,
  devices: Devices,
  filesystems: readonly Filesystem[],
): Place | string {
  const volumes = devices.find(entry.source);
  const [filesystem, ...others] = filesystems.filter((one) =>
    one.volumes.some((volume) => volumes.includes(volume)),
  );
  if (!filesystem) {
    const [volume] = volumes;
    if (!volume) return `the guest has no ${entry.source}.`;
    return `${entry.source} is ${volume.name}, which ${volume.problem ? 'cannot be opened' : 'holds no filesystem that is known'}.`;
  }
  if (others.length > 0)
    return `${entry.source} could be ${[filesystem, ...others].map(({ name }) => name).join(' or ')}.`;
  if (devices.isGuess(entry.source) && !fitsType(entry.type, filesystem.type))
    return `${entry.source} would be ${filesystem.name}, but that is ${filesystem.type}, not ${entry.type}.`;
  if (filesystem.type !== 'btrfs') return { filesystem };
  const [path, id] = [optionValue(entry, 'subvol'), optionValue(entry, 'subvolid')];
  if (path !== undefined) return { filesystem, subvolume: normal(path) };
  if (id === undefined) return { filesystem };
  return /^\d{1,15}$/.test(id)
    ? { filesystem, subvolume: Number(id) }
    : `subvolid=${id} is no number.`;
}

function fitsType(stated: string, found: string): boolean {
  return stated
    .split(',')
    .some(
      (type) =>
        type === 'auto' || (TYPE_NAMES[type] ?? type) === found || (isExt(type) && isExt(found)),
    );
}

/** Each comes after those that hold its mount point or its source. Otherwise the file's order stays. */
function inOrder(steps: readonly Step[]): Step[] {
  const ordered = new Set<Step>();
  const seen = new Set<Step>();
  const visit = (step: Step): void => {
    if (seen.has(step)) return;
    seen.add(step);
    const needs = step.kind === 'bind' ? [step.target, step.source] : [step.target];
    for (const other of steps)
      if (needs.some((path) => isAtOrUnder(path, other.target))) visit(other);
    ordered.add(step);
  };
  steps.forEach(visit);
  return [...ordered];
}
