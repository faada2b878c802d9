import { alignUp, KiB, SECTOR } from '../../units.js';
import type { Header } from './header.js';

const XEN_PAGE = 4 * KiB;

/** The room that a new block takes in the file. */
export interface Slots {
  readonly bytes: number;
  /** The padding before the block's bitmap. */
  readonly leadBytes: number;
  /** The start of the first slot at or after `hostOffset`. */
  firstFrom(hostOffset: number): number;
}

/**
 * Xen pads each bitmap to a page at its front, and writes zeros over that padding whenever a guest
 * writes the start of a block that its block map calls full. Without the padding, those zeros would
 * land on the end of the block before.
 */
export function slotsOf({ bitmapBytes, storedBlockBytes }: Header, hasBatmap: boolean): Slots {
  const unit = hasBatmap ? XEN_PAGE : SECTOR;
  const leadBytes = alignUp(bitmapBytes, unit) - bitmapBytes;
  return {
    bytes: leadBytes + storedBlockBytes,
    leadBytes,
    firstFrom: (hostOffset) => alignUp(hostOffset, unit),
  };
}
