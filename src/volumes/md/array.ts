import { Slice } from '../../disk/slice.js';
import { adviceOf, ImgmountError } from '../../errors.js';
import { isPowerOfTwo, KiB, SECTOR } from '../../units.js';
import { attempt } from '../shared/problems.js';
import { parityLayoutOf } from '../shared/raid-levels.js';
import { ReadOnlyDisk } from '../shared/read-only.js';
import type { NewVolume, VolumeContext } from '../volume.js';
import { badBlocksOf, Halving, WithBadBlocks } from './bad-blocks.js';
import { gapsOf, LEVELS, type Mapping } from './levels.js';
import type { Member } from './member.js';
import { damaged, unsupported } from './problems.js';
import { rosterOf, type Roster } from './roster.js';

export type Devices = readonly [Member, ...Member[]];

const LARGEST_SECTOR = 64 * KiB;

export function isComplete(devices: Devices): boolean {
  const roster = attempt(() => rosterOf(devices));
  if (roster instanceof ImgmountError) return false;
  return roster.gaps.length === 0 && (!roster.newest.hasJournal || roster.journal !== undefined);
}

/** The array of the devices that have one UUID. It has a disk or a problem. */
export function arrayOf(devices: Devices, context: VolumeContext): NewVolume {
  const roster = attempt(() => rosterOf(devices));
  const [newest, inUse] =
    roster instanceof ImgmountError ? [devices[0], []] : [roster.newest, roster.inUse];
  const shortName = shortNameOf(newest);
  // It stands in messages too, so it cannot wait for the tree to make it safe.
  const name = `md-${shortName.replace(/[^\w+.-]/g, '_')}`;
  const volume = {
    ...{ name, alias: `md/${shortName}`, type: LEVELS.get(newest.level)?.type ?? 'md' },
    members: [...new Set([...inUse, ...devices])].map((device) => device.volume),
  };
  const mapping = attempt(() => {
    if (roster instanceof ImgmountError) throw roster;
    const found = mappingOf(name, roster);
    for (const warning of warningsOf(name, roster)) context.warn(warning);
    return found;
  });
  if (mapping instanceof ImgmountError)
    return { ...volume, size: 0, disk: undefined, problem: adviceOf(mapping) };
  const { disk, readOnlyReason } = mapping;
  return {
    ...{ ...volume, size: disk.size, readOnlyReason, isWholeDisk: true },
    disk: readOnlyReason ? new ReadOnlyDisk(disk, name, readOnlyReason) : disk,
  };
}

/** As in the guest's /dev/md. */
function shortNameOf({ name, preferredMinor, uuid }: Member): string {
  return name?.replace(/^[^:]*:/, '') || String(preferredMinor ?? uuid.toString('hex', 0, 4));
}

function mappingOf(name: string, roster: Roster): Mapping {
  const { newest, inUse, journal } = roster;
  const speakers = [newest, ...inUse, ...(journal ? [journal] : [])];
  if (speakers.some(({ hasUnknownFeatures }) => hasUnknownFeatures))
    throw unsupported('it has features that are not supported');
  if (speakers.some(({ isReshaping }) => isReshaping))
    throw unsupported(
      'it is in the middle of a reshape',
      'Start the guest with all its disks, and let the reshape finish.',
    );
  const level = LEVELS.get(newest.level);
  if (!level) throw unsupported(`its level ${newest.level} is not supported`);
  const { sectorBytes = SECTOR } = newest;
  if (!isPowerOfTwo(sectorBytes) || sectorBytes > LARGEST_SECTOR)
    throw damaged('its sector size is invalid');

  const bySlot = roster.bySlot.map((member) => member && hidingBadBlocks(member));
  const flawed = roster.bySlot.find((member, slot) => member !== bySlot[slot]);
  const mapping = level.map(name, { ...roster, bySlot, inUse: bySlot.flatMap((one) => one ?? []) });
  const { size, sectorBytes: ownSectorBytes = SECTOR } = mapping.disk;
  if (size === 0) throw damaged('it is empty');
  const disk = flawed ? new Halving(mapping.disk) : mapping.disk;
  const fixed = inUse
    .map(({ volume }) => volume)
    .find((one) => one.readOnlyReason && !one.diskForArray);
  return {
    disk: sectorBytes > ownSectorBytes ? new Slice(disk, name, 0, size, sectorBytes) : disk,
    readOnlyReason:
      mapping.readOnlyReason ??
      newest.readOnlyReason ??
      (flawed && `md has recorded bad blocks on ${flawed.volume.name}`) ??
      (fixed && `its member ${fixed.name} is read-only, as ${fixed.readOnlyReason}`),
  };
}

function hidingBadBlocks(member: Member): Member {
  const bad = badBlocksOf(member);
  if (bad.length === 0) return member;
  return { ...member, disk: new WithBadBlocks(member.disk, member.volume.name, bad) };
}

function* warningsOf(name: string, roster: Roster): Generator<string> {
  const { newest, inUse, gaps, diverged, syncedBytes } = roster;
  if (gaps.length > 0)
    yield `${name} is read from ${inUse.length} of its ${newest.slots} members, as ${gapsOf(roster)}`;
  for (const { volume } of diverged)
    yield `${volume.name} has been used without ${newest.volume.name}, and ${name} lacks what was written then. To see that, open it alone`;
  if (gaps.length === 0 || syncedBytes === Infinity) return;
  const doubt = parityLayoutOf(newest)
    ? 'Where its parity may be wrong, what would be rebuilt from it cannot be read'
    : 'Where Linux has yet to resync it, the members that it lacks may hold other bytes';
  yield `${name} is degraded and not clean. ${doubt}`;
}
