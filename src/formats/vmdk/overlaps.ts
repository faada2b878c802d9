import { Regions } from '../../disk/host-layout.js';
import type { Findings, GuestRange } from '../contract/findings.js';
import type { SpaceCensus } from '../shared/space-census.js';

/** Calls `visit` for each of some blocks of one size, such as an extent's grains. */
export type Walk = (visit: (hostOffset: number, guest: GuestRange) => void) => void;

const MOST_CONTESTED = 2 ** 20;

/**
 * Reports every block that shares bytes with another, the first as well as the second: nothing
 * tells which of the two entries is right. `census` is unused so far.
 */
export function reportOverlaps(
  name: string,
  blockBytes: number,
  walk: Walk,
  census: SpaceCensus,
  findings: Findings,
): void {
  const offsets = new Set<number>();
  walk((hostOffset) => {
    if (!census.claim(hostOffset, blockBytes) && offsets.size < MOST_CONTESTED)
      offsets.add(hostOffset);
  });
  const contested = new Regions(name, blockBytes, [...offsets]);
  walk((hostOffset, guest) => {
    // With too many to keep track of, none can be trusted.
    if (offsets.size < MOST_CONTESTED && contested.next(hostOffset) >= hostOffset + blockBytes)
      return;
    findings.corruption(`${placeOf(name, guest, hostOffset)} is mapped twice`, guest);
  });
}

export function placeOf(name: string, guest: GuestRange, hostOffset: number): string {
  return `${name} for guest offset ${guest.offset}, at byte ${hostOffset},`;
}

/** Reports the part of a grain that the file's end cuts off, if any. What comes before is read. */
export function reportIfCut(
  file: { readonly size: number },
  hostOffset: number,
  guest: GuestRange,
  findings: Findings,
): void {
  const kept = Math.max(file.size - hostOffset, 0);
  if (kept >= guest.length) return;
  const lost = { offset: guest.offset + kept, length: guest.length - kept };
  findings.pastEnd(placeOf('the data', guest, hostOffset), lost);
}
