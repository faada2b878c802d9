import { fitsIn, usedBytesOf, type Member } from './member.js';
import { damaged } from './problems.js';
import { roleOf } from './superblock.js';

/** Which of the devices that have an array's UUID may be read. */
export interface Roster {
  /** The superblock that speaks for the array. */
  readonly newest: Member;
  readonly bySlot: readonly (Member | undefined)[];
  /** Those of `bySlot` that are there. */
  readonly inUse: readonly Member[];
  readonly journal: Member | undefined;
  /** For each slot without a member, why, as a clause. */
  readonly gaps: readonly string[];
  /** Members that ran without the newest one, and so may have changes of their own. */
  readonly diverged: readonly Member[];
  readonly syncedBytes: number;
}

const SHAPE = ['version', 'level', 'layout', 'chunkBytes', 'slots'] as const;

export function rosterOf(devices: readonly Member[]): Roster {
  const members = devices.filter((device) => typeof roleOf(device) === 'number');
  const events = members.reduce((most, one) => (one.events > most ? one.events : most), -1n);
  const latest = members.filter((one) => one.events === events);
  // Of members with equal counts, one that has seen the other fail went on without it.
  const witnesses = latest.filter((one) => latest.every((other) => vouchesFor(other, one)));
  const [newest = devices[0] as Member] = witnesses;
  if (latest.length > 0 && witnesses.length === 0)
    throw damaged(
      `${namesOf(latest)} were used without each other, and none has the newer metadata`,
      'Open only the one whose changes you want.',
    );

  const flawOf = (device: Member): string | undefined => {
    const isShapedAlike = SHAPE.every((key) => device[key] === newest[key]);
    // A power cut between the writes of two superblocks leaves them one event apart.
    const isRecent = device.events + 1n >= events && isShapedAlike && knows(device, newest);
    // Even a spare can have seen it fail.
    const later = devices.filter((other) => other.events > device.events);
    if (!isRecent || ![...witnesses, ...later].every((witness) => vouchesFor(witness, device)))
      return 'is out of date';
    if (device.isBeingRebuilt) return 'is being rebuilt';
    const asUsed = { ...device, memberBytes: newest.memberBytes };
    const isWhole = usedBytesOf(asUsed) <= device.data.length && fitsIn(asUsed, device.disk.size);
    return isWhole || roleOf(device) === 'journal' ? undefined : 'is smaller than md has recorded';
  };
  const holderOf = (role: number | 'journal'): Member | string => {
    const claimants = devices.filter((device) => roleOf(device) === role);
    const sound = claimants.filter((device) => !flawOf(device));
    if (sound.length > 1)
      throw damaged(
        `${namesOf(sound)} are copies of one member, and either could belong to it`,
        'Open only one of the copies.',
      );
    const [flawed] = claimants;
    if (!flawed) return `the member in slot ${role} is missing`;
    return sound[0] ?? `${flawed.volume.name} ${flawOf(flawed)}`;
  };

  const holders = Array.from({ length: newest.slots }, (_, slot) => holderOf(slot));
  const journal = newest.hasJournal ? holderOf('journal') : undefined;
  return {
    newest,
    bySlot: holders.map((holder) => (typeof holder === 'string' ? undefined : holder)),
    inUse: holders.filter((holder) => typeof holder !== 'string'),
    journal: typeof journal === 'string' ? undefined : journal,
    gaps: holders.filter((holder) => typeof holder === 'string'),
    diverged: members.filter(
      (one) => one.slots === newest.slots && !knows(one, newest) && !vouchesFor(newest, one),
    ),
    syncedBytes: witnesses.reduce((least, one) => Math.min(least, one.syncedBytes), Infinity),
  };
}

/** Whether `witness` has the device in the role that it claims. */
function vouchesFor(witness: Member, device: Member): boolean {
  return witness.roles[device.number] === roleOf(device);
}

/** Whether the slot of `other` was taken when `device` was last used. */
function knows(device: Member, other: Member): boolean {
  return device.roles.includes(roleOf(other));
}

function namesOf(members: readonly Member[]): string {
  return members
    .slice(0, 2)
    .map(({ volume }) => volume.name)
    .join(' and ');
}
