import { KiB, MiB } from '../../units.js';
import type { Block } from './block-index.js';

/** The blocks that were read last. All xz files share this memory, so many cost no more than one. */

export const LARGEST_BLOCK = 64 * MiB;
const CACHE_BYTES = 2 * LARGEST_BLOCK;
const LEAST_BUFFER = 4 * KiB;

/** The least recently used comes first. */
const buffers = new Map<Block, Buffer>();
let heldBytes = 0;

/** A block's content is valid until the next call of `load`. */
export function cached(block: Block): Buffer | undefined {
  const buffer = buffers.get(block);
  if (!buffer) return undefined;
  buffers.delete(block);
  buffers.set(block, buffer);
  return buffer.subarray(0, block.contentBytes);
}

/** Nothing is kept if `fill` throws. It may load other blocks, since one xz may lie in another. */
export function load(block: Block, fill: (content: Buffer) => void): Buffer {
  const wanted = Math.max(block.contentBytes, LEAST_BUFFER);
  // The garbage collector would let several such buffers pile up, so one is used again if it fits.
  const buffer = evictFor(wanted) ?? Buffer.allocUnsafeSlow(wanted);
  const content = buffer.subarray(0, block.contentBytes);
  fill(content);
  evictFor(buffer.length);
  buffers.set(block, buffer);
  heldBytes += buffer.length;
  return content;
}

export function forget(block: Block): void {
  heldBytes -= buffers.get(block)?.length ?? 0;
  buffers.delete(block);
}

function evictFor(bytes: number): Buffer | undefined {
  let spare: Buffer | undefined;
  for (const [block, buffer] of buffers) {
    if (heldBytes + bytes <= CACHE_BYTES) break;
    forget(block);
    if (buffer.length >= bytes && buffer.length <= 2 * bytes) spare = buffer;
  }
  return spare;
}
