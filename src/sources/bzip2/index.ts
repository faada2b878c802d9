import { BZIP2 } from '../codecs.js';
import { compressionKind } from '../unpacking.js';

export const bzip2 = compressionKind(BZIP2, ['.bz2']);
