import { DiskFilter } from '../../src/disk/disk.js';

export const XOR_MASK = 0x5a;

/** A filter that overrides nothing but `read`, as a careless one would. */
export class XorFilter extends DiskFilter {
  read(buffer, start, length, guestOffset) {
    this.inner.read(buffer, start, length, guestOffset);
    for (let at = start; at < start + length; at++) buffer[at] ^= XOR_MASK;
  }
}
