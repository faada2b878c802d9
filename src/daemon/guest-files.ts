import { another, say } from '../advice.js';
import type { Disk } from '../disk/disk.js';
import { WritePolicy } from '../disk/write-policy.js';
import { causeOf, fileError } from '../errors.js';
import type { Disks } from '../image/disks.js';
import { ThrowawayOverlay } from '../image/throwaway.js';
import { isFilesystem } from '../volumes/signatures/signature.js';
import type { VolumeTree } from '../volumes/tree.js';
import type { OpenVolume } from '../volumes/volume.js';
import { markOf } from './guest-mounts.js';
import type { MountJob, Notify } from './messages.js';

/** What a daemon shows to the host's drivers and checkers. */
export interface GuestFile {
  readonly volume: OpenVolume;
  readonly name: string;
  readonly disk: Disk;
  /** `disk` again, if it is a throwaway overlay, where a journal is replayed or a repair rehearsed. */
  readonly trial?: WritePolicy;
}

const MOST_TRIALS = 256;

/** For each filesystem or journal, and for what may be one that has lost its signature. */
export function guestFilesOf(
  { image, mountpoint }: MountJob,
  { volumes }: VolumeTree,
  tell: Notify,
  onError: (error: unknown) => void,
): GuestFile[] {
  const open = volumes.filter(
    (volume): volume is OpenVolume => volume.disk !== undefined && volume.size > 0,
  );
  const members = new Set(volumes.flatMap((volume) => volume.members));
  const wanted = [
    ...open.filter(({ signature }) => isFilesystem(signature?.type) || signature?.type === 'jbd'),
    ...open.filter((volume) => !volume.signature && !members.has(volume)),
  ];
  if (wanted.length > MOST_TRIALS)
    tell(
      `${image}: there are more than ${MOST_TRIALS} filesystems and unknown volumes, and the rest are left out.`,
    );
  return wanted.slice(0, MOST_TRIALS).flatMap((volume) => {
    const name = volume.name + markOf(mountpoint);
    // It has no name and nothing to flush, so it ends with the process.
    const trial = new WritePolicy(new ThrowawayOverlay(volume.disk), onError);
    const real = volume.disk.writable ? [{ volume, name, disk: volume.disk }] : [];
    return [{ volume, name: `${name}-trial`, disk: trial, trial }, ...real];
  });
}

/** A filesystem writes its cache out later, and tells nobody if that fails. So the end of the mount must. */
export function refuseIfChangesWereLost(image: string, { paced }: Disks): void {
  const failure = paced.find((disk) => disk.failure)?.failure;
  if (!failure) return;
  throw fileError(
    'io',
    image,
    `some of the guest's changes are lost, because a write failed: ${causeOf(failure)}`,
    say`Remove that cause, and then run ${another('fsck')}.`,
  );
}
