import { add, advice, say, type Advice } from '../advice.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { isWritableType } from './drivers.js';
import { partsOf, type Filesystem } from './filesystems.js';
import type { Guest } from './guest.js';
import { hibernationOf } from './hibernation.js';
import type { Mounter } from './mounter.js';
import type { Root } from './roots.js';

/** Says why a filesystem's own volumes must not be written, if that is so. */
export type WriteGuard = (filesystem: Filesystem) => Advice | undefined;

/** Why what looks like a filesystem is not all of one, so that a check of it means nothing. */
export function fragmentOf(volume: VolumeInfo): Advice | undefined {
  if (!volume['cut-off']) return undefined;
  return advice(
    'it is larger than its volume.',
    'Check that the image is complete, and that its partition table is right.',
  );
}

/** `named` are the volumes that the user has chosen by name. */
export function writeGuardFor(
  guest: Guest,
  mounter: Mounter,
  filesystems: readonly Filesystem[],
  roots: readonly Root[],
  named: readonly string[],
): WriteGuard {
  const hibernation = hibernationOf(guest, mounter, filesystems, roots);
  return (filesystem) => {
    const {
      name,
      type,
      volumes: [volume],
    } = filesystem;
    if (!isWritableType(type)) return advice(`${type} can only be read.`);
    const isChosen = named.some((one) => [name, volume.alias].includes(one));
    if (!isChosen && guest.volumes.some(({ members }) => members.includes(name)))
      return advice(
        'partitions lie on the same bytes, and only one of the two can be in use.',
        `If this filesystem is the one, choose it by its name, ${name}.`,
      );
    const fixed = partsOf(filesystem).find((part) => !guest.realPaths.has(part.name));
    if (!fixed) return fragmentOf(volume) ?? hibernation(filesystem);
    return advice(
      `${fixed['read-only-reason'] ?? 'it lies on a volume that is read-only'}.`,
      say`To try changes and throw them away, use ${add('ephemeral')}.`,
    );
  };
}
