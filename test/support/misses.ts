import { expect } from 'vitest';
import { NotAtHand } from '../../src/at-hand.js';
import { withImage } from './disks.js';
import { overriding } from './wrapped-io.js';

/** Not aligned to anything, and longer than a small cluster. */
const REQUEST_BYTES = 50_000;

/**
 * The disk's content. Once the image is open, the first read of each range of its files spoils
 * its buffer and throws `NotAtHand`, and the request is made again.
 */
export function contentDespiteMisses(path, options = {}) {
  const arrived = new Set();
  let isOpen = false;
  const wrapIo = (io, file) =>
    overriding(io, {
      read(buffer, start, length, offset) {
        const range = `${file} ${offset} ${length}`;
        if (!isOpen || arrived.has(range)) return io.read(buffer, start, length, offset);
        arrived.add(range);
        buffer.fill(0xee, start, start + length);
        throw new NotAtHand(Promise.resolve());
      },
    });
  return withImage(path, { ...options, wrapIo }, (disk) => {
    isOpen = true;
    const content = Buffer.alloc(disk.size);
    for (let offset = 0; offset < disk.size;) {
      try {
        disk.read(content, offset, Math.min(REQUEST_BYTES, disk.size - offset), offset);
        offset += REQUEST_BYTES;
      } catch (error) {
        if (!(error instanceof NotAtHand)) throw error;
      }
    }
    expect(arrived.size).toBeGreaterThan(0);
    return content;
  });
}
