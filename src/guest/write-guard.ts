import { add, advice, say, type Advice } from '../advice.js';
import { isWritableType } from './drivers.js';
import { partsOf, type Filesystem } from './filesystems.js';
import type { Guest } from './guest.js';
import { hibernationOf } from './hibernation.js';
import type { Mounter } from './mounter.js';
import type { Root } from './roots.js';

/** Says why a filesystem's own volumes must not be written, if that is so. */
export type WriteGuard = (filesystem: Filesystem) => Advice | undefined;

export function writeGuardFor(
  guest: Guest,
  mounter: Mounter,
  filesystems: readonly Filesystem[],
  roots: readonly Root[],
): WriteGuard {
  const hibernation = hibernationOf(guest, mounter, filesystems, roots);
  return (filesystem) => {
    if (!isWritableType(filesystem.type)) return advice(`${filesystem.type} can only be read.`);
    const fixed = partsOf(filesystem).find(({ name }) => !guest.realPaths.has(name));
    if (!fixed) return hibernation(filesystem);
    return advice(
      `${fixed['read-only-reason'] ?? 'it lies on a volume that is read-only'}.`,
      say`To try changes and throw them away, use ${add('ephemeral')}.`,
    );
  };
}
