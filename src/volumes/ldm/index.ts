import { add, advice, say } from '../../advice.js';
import { adviceOf, type ImgmountError } from '../../errors.js';
import type { NewVolume, VolumeContext, VolumeKind } from '../volume.js';
import { collect } from './collect.js';
import { imageOf, type DynamicDisk } from './dynamic-disk.js';
import { groupOf } from './group.js';
import { holdsData, memberFor, relabel, type Member } from './members.js';
import { isSound } from './problems.js';
import { volumeFor, type Made } from './volumes.js';

type Members = readonly [Member, ...Member[]];

/** Windows allows 2000 on a machine. */
const MOST_VOLUMES = 2048;

/** Windows's dynamic disks, which its Logical Disk Manager keeps. */
export const ldm: VolumeKind<Member> = {
  name: 'database of the dynamic disk',

  recognise: memberFor,

  assemble(members, context, isLastChance) {
    // Even a whole group waits: a disk with a newer database may yet appear.
    if (!isLastChance) return { volumes: [], waiting: members };
    // Of two volumes with one name, that of the first image keeps it.
    const ordered = members.toSorted((a, b) => imageNumberOf(a) - imageNumberOf(b));
    const families = collect(ordered, ({ disk }) => (isSound(disk) ? disk.header.groupId : disk));
    const made = [...families.values()].flatMap((family) => madeOf(family, context));
    const twins = new Set(made.map(({ twin }) => twin));
    for (const member of members.filter(holdsData)) relabel(member, twins.has(member));
    return { volumes: made.map(({ volume }) => volume) };
  },
};

/** `disk2` is the second image, and `disk` the first. */
const imageNumberOf = ({ whole }: Member): number =>
  Number(imageOf(whole).name.slice('disk'.length));

function madeOf(members: Members, context: VolumeContext): Made[] {
  const byDisk = collect(members, ({ disk }) => disk);
  const [first, ...others] = [...byDisk.keys()].filter(isSound<DynamicDisk>);
  const group = first && groupOf([first, ...others], context);
  if (!group) return [...byDisk.values()].map((own) => ({ volume: unreadable(own) }));
  if (group.entries.length > MOST_VOLUMES)
    context.warn(
      `the group ${group.name} has more than ${MOST_VOLUMES} volumes, and the rest are left out`,
    );
  return group.entries
    .slice(0, MOST_VOLUMES)
    .map((entry) => volumeFor(entry, group, members, context));
}

/** Stands for the volumes of a disk that nothing tells about. */
function unreadable(members: Members): NewVolume {
  const [{ whole, disk }] = members;
  const { cause, remedies } = adviceOf(isSound(disk) ? (disk.database as ImgmountError) : disk);
  const subject = isSound(disk) ? 'the database of the dynamic disk' : 'the dynamic disk';
  return {
    name: `ldm-${whole.name}`,
    type: 'ldm',
    members: members.map(({ volume }) => volume),
    size: members.filter(holdsData).reduce((sum, { volume }) => sum + volume.size, 0),
    disk: undefined,
    problem: advice(
      say`${subject} cannot be read: ${cause}`,
      isSound(disk) && say`Each disk of its group has a copy: give another with ${add('with')}.`,
      ...remedies,
    ),
  };
}
