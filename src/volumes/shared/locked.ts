import { advice, type Advice, type Remedy } from '../../advice.js';
import { adviceOf, ImgmountError } from '../../errors.js';
import type { NewVolume, Volume } from '../volume.js';

/** What an encrypted `member` holds, before it is opened. */
export function lockedOn(member: Volume): NewVolume {
  const name = `${member.name}-unlocked`;
  return { name, type: 'crypt', members: [member], size: 0, disk: undefined };
}

/** The `problem` of a volume that stays locked. An error that is not the volume's is thrown again. */
export function whyLocked(error: unknown, ifUnsupported?: Remedy): Advice {
  if (!(error instanceof ImgmountError) || error.code === 'interrupted') throw error;
  const { cause, remedies } = adviceOf(error);
  return advice(cause, ...remedies, error.code === 'unsupported' && ifUnsupported);
}
