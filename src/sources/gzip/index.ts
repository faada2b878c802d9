import { padding, struct, text, u32 } from '../../struct.js';
import { GZIP } from '../codecs.js';
import { compressionKind, openUnpacked } from '../unpacking.js';

/** OpenWrt's fwtool appends metadata and a signature to an image. Each ends with this. */
const FWTOOL_TRAILER = struct('be', { magic: text(4), crc32: u32, type: padding(4), size: u32 });
const FWTOOL_MAGIC = 'FWx0';

function appendedBytes(tail: Buffer): number {
  let end = tail.length;
  while (end >= FWTOOL_TRAILER.bytes) {
    const { magic, size } = FWTOOL_TRAILER.decode(tail, end - FWTOOL_TRAILER.bytes);
    if (magic !== FWTOOL_MAGIC || size < FWTOOL_TRAILER.bytes || size > end) break;
    end -= size;
  }
  return tail.length - end;
}

export const gzip = compressionKind(GZIP, ['.gz'], (compressed) => {
  const length = compressed.file.size - appendedBytes(compressed.tail);
  return openUnpacked(compressed.key, { ...compressed, parts: [{ hostOffset: 0, length }] });
});
