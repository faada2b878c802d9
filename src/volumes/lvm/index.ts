import { groupBy } from '../shared/group-by.js';
import type { NewVolume, VolumeContext, VolumeKind } from '../volume.js';
import { groupsOf, type Group } from './groups.js';
import { readLabel } from './label.js';
import { readPhysicalVolumes, type Labelled } from './physical-volume.js';
import { Budget } from './problems.js';
import { volumesOf } from './volumes.js';

/** For the tables of all snapshots and caches, which are kept in memory. */
const MOST_TABLE_ENTRIES = 2 ** 23;
const MOST_VOLUMES = 4096;

export const lvm: VolumeKind<Labelled> = {
  name: 'LVM metadata',

  // The signature knows what else claims the disk, such as a RAID whose metadata is at its end.
  recognise: (volume) =>
    volume.signature?.type === 'LVM2_member'
      ? { volume, label: readLabel(volume.disk) }
      : undefined,

  assemble(members, context, isLastChance) {
    // Even a whole group waits: a second copy of a member may yet appear, and forbid writing.
    if (!isLastChance) return { volumes: [], waiting: members };
    const groups = groupsOf(readPhysicalVolumes(members, context), context);
    warnOfNamesakes(groups, context);
    return { volumes: listVolumes(groups, context) };
  },
};

function warnOfNamesakes(groups: readonly Group[], context: VolumeContext): void {
  for (const [{ metadata }, ...others] of groupBy(groups, (group) => group.metadata.name)) {
    if (others.length > 0)
      context.warn(
        `${others.length + 1} groups are named ${metadata.name}; where their volumes have the same name too, the later ones get a number`,
      );
  }
}

function listVolumes(groups: readonly Group[], context: VolumeContext): NewVolume[] {
  const entries = new Budget(MOST_TABLE_ENTRIES, 'entries for the tables of snapshots and caches');
  const volumes: NewVolume[] = [];
  for (const group of groups) {
    for (const volume of volumesOf(group, entries, context)) {
      if (volumes.length === MOST_VOLUMES) {
        context.warn(
          `there are more than ${MOST_VOLUMES} logical volumes, and the rest are left out`,
        );
        return volumes;
      }
      volumes.push(volume);
    }
  }
  return volumes;
}
