import { causeOf, hasCode, ImgmountError } from '../../errors.js';
import type { Area } from '../shared/mapped-disk.js';
import { MirroredDisk } from '../shared/mirrored.js';
import { whole, type Layers } from './layers.js';
import { damaged, unsupported } from './problems.js';

const MOST_LEGS = 64;

/** A leg that may be read, or why it may not. */
export type Leg = Area | ImgmountError;

export function checkLegCount(count: number): void {
  if (count > MOST_LEGS) throw unsupported(`it has more than the limit of ${MOST_LEGS} legs`);
}

export function outOfDate(name: string, why: string): ImgmountError {
  return damaged(
    `its leg ${name} ${why}`,
    'Start the guest with all its disks, and let the legs synchronise.',
  );
}

/** A missing disk is the cause that the user can most easily mend. */
export function failureAmong(legs: readonly Leg[]): ImgmountError | undefined {
  const failures = legs.filter((leg) => leg instanceof ImgmountError);
  return failures.find((error) => hasCode(error, 'not-found')) ?? failures[0];
}

export function warnOfLostLegs(legs: readonly Leg[], layers: Layers): void {
  const failure = failureAmong(legs);
  const count = legs.filter((leg) => !(leg instanceof ImgmountError)).length;
  if (failure)
    layers.warn(
      `${layers.name} is read from ${count} of its ${legs.length} legs, as ${causeOf(failure).replace(/\.$/, '')}`,
    );
}

/** A mirror of the legs that may be read. */
export function mirrorOf(legs: readonly Leg[], size: number, layers: Layers): Area {
  const [best, ...others] = legs.filter((leg): leg is Area => !(leg instanceof ImgmountError));
  if (!best) throw failureAmong(legs) as ImgmountError;
  warnOfLostLegs(legs, layers);
  return whole(new MirroredDisk(layers.name, size, [best, ...others]));
}
