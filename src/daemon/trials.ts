import { WritePolicy } from '../disk/write-policy.js';
import { ThrowawayOverlay } from '../image/throwaway.js';
import { isFilesystem } from '../volumes/signatures/signature.js';
import type { VolumeTree } from '../volumes/tree.js';
import type { OpenVolume } from '../volumes/volume.js';
import type { Notify } from './messages.js';

/** A volume under a throwaway overlay, where a journal is replayed or a repair rehearsed. */
export interface Trial {
  readonly volume: OpenVolume;
  /** No volume's own name holds an `@`. */
  readonly name: string;
  readonly disk: WritePolicy;
}

const MOST_TRIALS = 256;

/** For each filesystem or journal, and for what may be one that has lost its signature. */
export function trialsOf(
  { volumes }: VolumeTree,
  tell: Notify,
  onError: (error: unknown) => void,
): Trial[] {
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
      `there are more than ${MOST_TRIALS} filesystems and unknown volumes, and the rest are left out.`,
    );
  return wanted.slice(0, MOST_TRIALS).map((volume) => ({
    volume,
    name: `${volume.name}@trial`,
    disk: new WritePolicy(new ThrowawayOverlay(volume.disk), onError),
  }));
}
