import { ZSTD } from '../codecs.js';
import { compressionKind } from '../unpacking.js';

export const zstd = compressionKind(ZSTD, ['.zst', '.zstd']);
