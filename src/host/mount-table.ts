import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join, relative } from 'node:path';
import { nameFromBytes } from '../file-names.js';
import { isLinux } from './libc.js';
import { backingFileOf } from './loop.js';
import { ifPresent, isAtOrUnder } from './paths.js';
import { processesHolding } from './processes.js';

export interface MountEntry {
  readonly id: string;
  readonly parentId: string;
  /** The folder of its filesystem that it shows. */
  readonly root: string;
  /** The group with which it shares mounts and unmounts, and the one from which it only gets them. */
  readonly peerGroup?: string;
  readonly masterGroup?: string;
  readonly mountpoint: string;
  /** `major:minor`; empty where the system does not say. */
  readonly device: string;
  readonly type: string;
  readonly source: string;
  /** Who made a FUSE mount. */
  readonly owner: number | undefined;
}

function unescaped(field = ''): string {
  return field.replace(/\\([0-7]{3})/g, (_match, octal: string) =>
    String.fromCharCode(parseInt(octal, 8)),
  );
}

/** Every mount, lowest first. No mounted filesystem is touched. */
export function mountTable(): MountEntry[] {
  if (!isLinux) {
    const lines = execFileSync('mount', { encoding: 'utf8' }).matchAll(/^(.+?) on (.+) \((\w+)/gm);
    return [...lines].map(([, source = '', mountpoint = '', type = '']) => ({
      id: mountpoint,
      parentId: '',
      root: '/',
      mountpoint,
      device: '',
      type,
      source,
      owner: undefined,
    }));
  }
  const lines = nameFromBytes(fs.readFileSync('/proc/self/mountinfo')).trimEnd().split('\n');
  return lines.map((line) => {
    const fields = line.split(' ');
    const [id = '', parentId = '', device = '', root, mountpoint, , ...rest] = fields;
    const tagged = (tag: string): string | undefined =>
      rest
        .slice(0, rest.indexOf('-'))
        .find((field) => field.startsWith(tag))
        ?.slice(tag.length);
    const [type = '', source, options = ''] = fields.slice(fields.indexOf('-') + 1);
    const owner = /(?:^|,)user_id=(\d+)/.exec(options)?.[1];
    return {
      id,
      parentId,
      root: unescaped(root),
      peerGroup: tagged('shared:'),
      masterGroup: tagged('propagate_from:') ?? tagged('master:'),
      mountpoint: unescaped(mountpoint),
      device,
      type,
      source: unescaped(source),
      owner: owner ? Number(owner) : undefined,
    };
  });
}

export function mountAt(mountpoint: string): MountEntry | undefined {
  return mountTable().findLast((entry) => entry.mountpoint === mountpoint);
}

/** Whether unmounting `entry` takes `other` with it, as when a shared bind mount shows it twice. */
export function unmountReaches(entry: MountEntry, other: MountEntry, table: MountEntry[]): boolean {
  const [from, to] = [entry, other].map(({ parentId }) => table.find(({ id }) => id === parentId));
  if (from?.peerGroup === undefined || !to) return false;
  const placeIn = (parent: MountEntry, { mountpoint }: MountEntry): string =>
    join(parent.root, relative(parent.mountpoint, mountpoint));
  const groups = new Set<string | undefined>([from.peerGroup]);
  for (const group of groups) {
    for (const { masterGroup, peerGroup } of table)
      if (masterGroup === group && peerGroup) groups.add(peerGroup);
  }
  const hears = groups.has(to.peerGroup) || groups.has(to.masterGroup);
  return hears && placeIn(from, entry) === placeIn(to, other);
}

/** Changes when a mount appears at or above a path, after which that may lead to other files. */
export function mountsAbove(path: string): string {
  return mountTable()
    .filter(({ mountpoint }) => isAtOrUnder(path, mountpoint))
    .map(({ id }) => id)
    .join();
}

export interface LoopDevice {
  readonly device: string;
  readonly mountpoints: string[];
}

/** What keeps a mount busy, as far as this user may see. */
export function holdersOf(mountpoint: string): { loops: LoopDevice[]; processes: string[] } {
  const mounts = mountTable();
  const loops = (ifPresent(() => fs.readdirSync('/sys/block')) ?? []).flatMap((name) => {
    const device = `/dev/${name}`;
    if (!isAtOrUnder(backingFileOf(device) ?? '', mountpoint)) return [];
    const onDevice = mounts.filter(
      ({ source }) => source === device || source.startsWith(`${device}p`),
    );
    return { device, mountpoints: onDevice.map((entry) => entry.mountpoint) };
  });
  return { loops, processes: processesHolding(mountpoint, mountAt(mountpoint)?.parentId) };
}
