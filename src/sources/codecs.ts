import { bzip2Decoder, inflater, lzmaDecoder, zstdDecoder } from '../host/stream-decoders.js';
import type { Codec } from './decoding.js';

/** The streams that stand alone as files. A zip archive may hold some of them too. */

const startsWith =
  (signature: RegExp) =>
  (head: Buffer): boolean =>
    signature.test(head.toString('hex', 0, 10));

export const GZIP = {
  name: 'gzip',
  decoder: () => inflater('gzip'),
  package: 'zlib1g',
  startsStream: startsWith(/^1f8b08/),
} satisfies Codec;

export const XZ = {
  name: 'xz',
  decoder: () => lzmaDecoder('xz'),
  package: 'liblzma5',
  startsStream: startsWith(/^fd377a585a00/),
  paddingUnit: 4,
} satisfies Codec;

export const ZSTD = {
  name: 'zstd',
  decoder: zstdDecoder,
  package: 'libzstd1',
  // A frame, or a skippable frame, with which pzstd starts.
  startsStream: startsWith(/^(28b52ffd|5.2a4d18)/),
} satisfies Codec;

export const BZIP2 = {
  name: 'bzip2',
  decoder: bzip2Decoder,
  package: 'libbz2-1.0',
  // "BZh" and the level, and then the mark of a block or of the end.
  startsStream: startsWith(/^425a683[1-9](314159265359|177245385090)/),
} satisfies Codec;
