import { ifPresent } from '../host/paths.js';
import { isFilesystem } from '../volumes/signatures/signature.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { membershipOf } from './btrfs.js';
import { externalJournalOf, isExt } from './ext.js';
import type { Guest } from './guest.js';

export interface Filesystem {
  /** That of its first volume. */
  readonly name: string;
  /** As `blkid` has it. */
  readonly type: string;
  /** Only a btrfs has several. */
  readonly volumes: readonly [VolumeInfo, ...VolumeInfo[]];
  /** The volume that holds the journal of an ext filesystem, if that lies outside it. */
  readonly journal?: VolumeInfo;
  /** What it needs and the guest does not have: "its journal", "1 of its 2 devices". */
  readonly lacks?: string;
}

/** Which files of the volumes are meant: see `Guest`. */
export type View = 'trial' | 'real';

export function partsOf({ volumes, journal }: Filesystem): VolumeInfo[] {
  return journal ? [...volumes, journal] : [...volumes];
}

export function fileOf(guest: Guest, { name }: VolumeInfo, view: View): string {
  return (view === 'trial' ? guest.trialPaths : guest.realPaths).get(name) as string;
}

export function filesystemsOf(guest: Guest): Filesystem[] {
  const found: Filesystem[] = [];
  for (const volume of guest.volumes) {
    const { name, filesystem: type } = volume;
    if (!isFilesystem(type) || !guest.trialPaths.has(name)) continue;
    if (!found.some(({ volumes }) => volumes.includes(volume)))
      found.push(filesystemOn(guest, volume, type));
  }
  return found;
}

export function filesystemOn(guest: Guest, volume: VolumeInfo, type: string): Filesystem {
  const plain: Filesystem = { name: volume.name, type, volumes: [volume] };
  if (type === 'btrfs') return { ...plain, ...devicesOf(guest, volume) };
  const uuid = isExt(type) && ifPresent(() => externalJournalOf(fileOf(guest, volume, 'trial')));
  if (!uuid) return plain;
  const [journal, another] = having(guest, 'jbd', uuid);
  return journal && !another ? { ...plain, journal } : { ...plain, lacks: 'its external journal' };
}

function having({ volumes, trialPaths }: Guest, type: string, uuid?: string): VolumeInfo[] {
  return volumes.filter(
    (volume) => volume.filesystem === type && volume.uuid === uuid && trialPaths.has(volume.name),
  );
}

function devicesOf(guest: Guest, first: VolumeInfo): Pick<Filesystem, 'volumes' | 'lacks'> {
  const membership = (volume: VolumeInfo): ReturnType<typeof membershipOf> | undefined =>
    ifPresent(() => membershipOf(fileOf(guest, volume, 'trial')));
  const count = membership(first)?.deviceCount ?? 1;
  if (count <= 1 || first.uuid === undefined) return { volumes: [first] };
  const others = having(guest, 'btrfs', first.uuid).filter((volume) => volume !== first);
  const ids = new Set([first, ...others].map((volume) => membership(volume)?.deviceId));
  const lacks =
    ids.size <= others.length
      ? 'a way to tell its devices from copies of them'
      : ids.size < count
        ? `${count - ids.size} of its ${count} devices`
        : undefined;
  return { volumes: [first, ...others], lacks };
}
