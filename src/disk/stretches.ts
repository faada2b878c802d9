import { isAllZeros } from '../zeros.js';
import type { Disk } from './disk.js';

export interface Stretch {
  readonly offset: number;
  readonly length: number;
  readonly zeros: boolean;
}

/** A disk from `start` on, as known zeros and data, without reading either. Not merged. */
export function* stretchesOf(disk: Disk, start = 0): Generator<Stretch> {
  for (let offset = start; offset < disk.size;) {
    const { zeros, length } = disk.allocated(offset, disk.size - offset);
    yield { offset, length, zeros };
    offset += length;
  }
}

/** Splits bytes that were read at `guestOffset` into zeros and data, in aligned pieces. */
export function* splitAtZeros(
  buffer: Buffer,
  length: number,
  guestOffset: number,
  pieceBytes: number,
): Generator<Stretch> {
  const pieceAt = (done: number): number =>
    Math.min(length - done, pieceBytes - ((guestOffset + done) % pieceBytes));
  for (let done = 0; done < length;) {
    const zeros = isAllZeros(buffer, done, pieceAt(done));
    let end = done + pieceAt(done);
    while (end < length && isAllZeros(buffer, end, pieceAt(end)) === zeros) end += pieceAt(end);
    yield { offset: guestOffset + done, length: end - done, zeros };
    done = end;
  }
}
