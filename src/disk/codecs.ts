import { promisify } from 'node:util';
import * as zlib from 'node:zlib';
import { adler32 } from '../checksums.js';
import { nativeAdler32 } from '../host/system-checksum.js';
import { nativeExpander } from '../host/system-codecs.js';
import type { Codec, Encoding } from './driver.js';
import { compressZstd, decompressZstd, loadZstd } from './zstd.js';

export const ADLER32_BYTES = 4;

/** Loads now the code that `decompress` would load later, when its path might lead into a guest. */
export function loadCodecs(codecs: Iterable<Encoding>): void {
  for (const codec of codecs) {
    if (codec === 'adler32' || codec === 'pattern') continue;
    nativeExpander(codec);
    // What does not shrink may be stored with zlib's checksum alone.
    if (codec === 'zlib') nativeAdler32();
    if (codec === 'zstd') loadZstd();
  }
}

/**
 * Expands the stream at the start of `stored`, which other bytes may follow, and returns how
 * much of `output` it filled. Throws if the stream is damaged.
 */
export function decompress(codec: Encoding, stored: Buffer, output: Buffer): number {
  if (codec === 'adler32') return copyChecked(stored, output);
  if (codec === 'pattern') return output.fill(stored).length;
  return nativeExpander(codec)?.(stored, output) ?? decompressPortably(codec, stored, output);
}

function copyChecked(stored: Buffer, output: Buffer): number {
  const content = stored.subarray(0, -ADLER32_BYTES);
  if ((nativeAdler32() ?? adler32)(content) !== stored.readUInt32LE(content.length))
    throw new Error('its checksum is wrong');
  output.set(content);
  return content.length;
}

/** Needs no system library, and has the last word on a stream that one of those rejects. */
export function decompressPortably(codec: Codec, stored: Buffer, output: Buffer): number {
  if (codec === 'zstd') return decompressZstd(stored, output);
  const inflate = codec === 'zlib' ? zlib.inflateSync : zlib.inflateRawSync;
  const options = { maxOutputLength: output.length, chunkSize: output.length + 64 };
  // A bare stream need not mark its end: QEMU too stops once it has a cluster.
  if (codec === 'deflate') Object.assign(options, { finishFlush: zlib.constants.Z_SYNC_FLUSH });
  return inflate(stored, options).copy(output);
}

/** QEMU inflates qcow2 clusters with a window of 4 KiB. */
const QCOW2_WINDOW_BITS = 12;

/** Deflates on Node's thread pool, so that several clusters can be under way at once. */
export async function compress(codec: Codec, content: Buffer): Promise<Buffer> {
  switch (codec) {
    case 'zstd':
      return compressZstd(content);
    case 'zlib':
      return promisify(zlib.deflate)(content, { chunkSize: content.length + 1024 });
    case 'deflate':
      return promisify(zlib.deflateRaw)(content, {
        chunkSize: content.length + 1024,
        windowBits: QCOW2_WINDOW_BITS,
      });
  }
}
