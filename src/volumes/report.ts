import { worded, type Face } from '../advice.js';
import { fileError } from '../errors.js';
import { SECTOR } from '../units.js';
import type { VolumeTree } from './tree.js';
import type { VolumeInfo } from './volume-info.js';

const MOST_NAMED = 50;

export function volumeInfos({ volumes }: VolumeTree, face: Face | undefined): VolumeInfo[] {
  return volumes.map(({ name, alias, type, size, partition, signature, ...volume }) => ({
    ...{ name, alias, type, members: volume.members.map((member) => member.name), size },
    ...{ offset: partition?.offset, partuuid: partition?.partUuid, partlabel: partition?.name },
    ...{ parttype: partition?.type, 'cut-off': signature?.isCutOff, dirty: signature?.isDirty },
    'dm-uuid': volume.mapperUuid,
    'sector-size': volume.table?.sectorBytes ?? volume.disk?.sectorBytes ?? SECTOR,
    ...{ filesystem: signature?.type, label: signature?.label, uuid: signature?.uuid },
    'read-only-reason': volume.readOnlyReason,
    problem: volume.problem && worded(volume.problem, face),
  }));
}

/** The volume that a name, an alias or a partition's number means. Throws unless there is exactly one, and it can be opened. */
export function volumeNamed<Entry extends Pick<VolumeInfo, 'name' | 'alias' | 'problem'>>(
  image: string,
  volumes: readonly Entry[],
  wanted: string,
): Entry {
  const named = volumes.filter(({ name }) => name === wanted.replace(/^\d+$/, 'part$&'));
  const [found, ...others] =
    named.length > 0 ? named : volumes.filter(({ alias }) => alias === wanted);
  const namesOf = (some: readonly Entry[]): string =>
    some
      .slice(0, MOST_NAMED)
      .map(({ name }) => name)
      .join(', ');
  if (!found) {
    const [closed] = volumes.filter(({ problem }) => problem !== undefined);
    throw fileError(
      'not-found',
      image,
      `it has no volume ${wanted}.`,
      `It has: ${namesOf(volumes.filter(({ problem }) => problem === undefined))}.`,
      closed && `${closed.name} cannot be opened: ${closed.problem}`,
    );
  }
  if (others.length > 0)
    throw fileError(
      'invalid-argument',
      image,
      `${wanted} could be several volumes.`,
      `Use one of these names: ${namesOf([found, ...others])}.`,
    );
  if (found.problem !== undefined)
    throw fileError('unsupported', image, `${found.name} cannot be opened: ${found.problem}`);
  return found;
}
