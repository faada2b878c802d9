import { add, say } from '../../advice.js';
import type { Disk } from '../../disk/disk.js';
import { fileError } from '../../errors.js';
import type { Area } from '../shared/mapped-disk.js';
import { MirroredDisk } from '../shared/mirrored.js';
import type { ParityGeometry } from '../shared/parity.js';
import { incomplete } from '../shared/problems.js';
import { parityLayoutOf, redundantDiskOf } from '../shared/raid-levels.js';
import { newestBitmapOf } from './bitmap.js';
import { linearOf, raid0Of, type DataArea } from './joined.js';
import { replayOf, type Patches } from './journal.js';
import type { Member } from './member.js';
import { legsOf, writableMirrorOf } from './mirror.js';
import { PatchedDisk } from './patched.js';
import { damaged, unsupported } from './problems.js';
import type { Roster } from './roster.js';

export interface Mapping {
  readonly disk: Disk;
  readonly readOnlyReason?: string;
}

type Level = (name: string, roster: Roster) => Mapping;

const MOST_GAPS_NAMED = 4;
const FORCE =
  'To take the risk of wrong bytes, force its assembly with mdadm, on a copy of the disks.';

export function gapsOf({ gaps }: Roster): string {
  const more = gaps.length - MOST_GAPS_NAMED;
  return [...gaps.slice(0, MOST_GAPS_NAMED), ...(more > 0 ? [`it lacks ${more} more`] : [])].join(
    ', and ',
  );
}

const areaOf = ({ disk, data }: Member): DataArea => ({ disk, ...data });

const joinedBy =
  (join: typeof linearOf): Level =>
  (name, roster) => {
    if (roster.gaps.length > 0) throw incomplete(gapsOf(roster));
    return { disk: join(name, roster.newest, roster.inUse.map(areaOf)) };
  };

const raid1: Level = (name, roster) => {
  if (roster.inUse.length === 0) throw incomplete(gapsOf(roster));
  const mirror = writableMirrorOf(name, roster);
  if (typeof mirror !== 'string') return { disk: mirror };
  const [first, ...others] = legsOf(roster);
  // Until a resync has ended, the others may never have had the bytes.
  const legs = [
    areaOf(first),
    ...(roster.syncedBytes === Infinity ? others : []).map(areaOf),
  ] as const;
  return { disk: new MirroredDisk(name, roster.newest.memberBytes, legs), readOnlyReason: mirror };
};

const redundant: Level = (name, roster) => {
  const { newest, journal } = roster;
  const { level, chunkBytes } = newest;
  const layout = parityLayoutOf(newest);
  const checkParity = layout && parityCheckOf(name, roster);
  const over = (areas: readonly (Area | undefined)[]): Disk => {
    const disk = redundantDiskOf(name, newest, areas, checkParity);
    if (!disk)
      throw unsupported(
        `RAID ${level} with ${newest.slots} members, the layout ${newest.layout} and chunks of ${chunkBytes} bytes is not supported`,
      );
    if (!disk.hasEnough) throw incomplete(gapsOf(roster));
    return disk;
  };
  const areas = roster.bySlot.map((member) => member && areaOf(member));
  const disk = over(areas);
  const readOnlyReason = `it is RAID ${level}, and a power cut could leave its ${layout ? 'parity wrong' : 'copies different'}`;
  if (layout && roster.gaps.length > 0 && roster.syncedBytes === 0 && !newestBitmapOf(roster))
    throw damaged(
      `it is not clean, so its parity cannot be trusted, and ${gapsOf(roster)}`,
      say`Give the guest's other disks with ${add('with')}.`,
      FORCE,
    );
  if (!newest.hasJournal) return { disk, readOnlyReason };
  if (!journal || !layout)
    throw incomplete('its journal is missing or out of date, and may hold the newest data');
  const replay = replayOf(journal, { layout, chunkBytes });
  const patched = (area: Area, patches: Patches): Area => ({
    disk: new PatchedDisk(name, area, journal.disk, patches),
    offset: 0,
  });
  const replayed = areas.map(
    (area, slot) => area && patched(area, replay.members[slot] as Patches),
  );
  return { disk: patched({ disk: over(replayed), offset: 0 }, replay.array).disk, readOnlyReason };
};

/** After a crash, parity counts only below the resync's checkpoint, or where the bitmap is clear. */
function parityCheckOf(name: string, roster: Roster): ParityGeometry['checkParity'] {
  const { syncedBytes } = roster;
  if (syncedBytes === Infinity) return undefined;
  const bitmap = newestBitmapOf(roster);
  return (areaOffset, length) => {
    const start = Math.max(areaOffset, syncedBytes);
    const end = areaOffset + length;
    if (start < end && (bitmap?.touches(start, end - start) ?? true))
      throw fileError(
        'io',
        name,
        'these bytes would be rebuilt from parity that may be wrong, as the array is not clean.',
        FORCE,
      );
  };
}

/** By md's number, each with its name in `lsblk`. */
export const LEVELS = new Map<number, { readonly type: string; readonly map: Level }>([
  [-1, { type: 'linear', map: joinedBy(linearOf) }],
  [0, { type: 'raid0', map: joinedBy(raid0Of) }],
  [1, { type: 'raid1', map: raid1 }],
  ...[4, 5, 6, 10].map((level) => [level, { type: `raid${level}`, map: redundant }] as const),
]);
