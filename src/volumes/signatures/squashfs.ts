import { padding, struct, text, u16 } from '../../struct.js';
import type { Recogniser } from './signature.js';

const SUPERBLOCK = struct('le', { magic: text(4), sizes: padding(24), majorVersion: u16 });

export const squashfs: Recogniser = (probe) => {
  const { magic, majorVersion } = probe.decode(SUPERBLOCK);
  if (magic === 'hsqs') return { type: majorVersion >= 4 ? 'squashfs' : 'squashfs3' };
  // Only the old versions could be big-endian.
  return magic === 'sqsh' ? { type: 'squashfs3' } : undefined;
};
