import type { Findings } from '../contract/findings.js';
import { mayHaveStaleExtension } from './header.js';
import type { ExpandingImage } from './image.js';

/** Reports the clusters of dirty bitmaps that are not theirs alone. */
export function checkBitmaps(
  { file, header, extension, blocks }: ExpandingImage,
  findings: Findings,
): void {
  const clusters = new Set(extension.bitmapClusters);
  if (clusters.size === 0) return;
  const cluster = (hostOffset: number): string => `a dirty bitmap's cluster at byte ${hostOffset}`;
  for (const hostOffset of clusters) {
    const metadata = blocks.layout.overlap(hostOffset, header.clusterBytes);
    if (metadata) findings.corruption(`${cluster(hostOffset)} lies on ${metadata}`);
    else if (hostOffset + header.clusterBytes > file.size)
      findings.corruption(`${cluster(hostOffset)} lies outside the file`);
  }
  for (const { index, count, entry } of blocks.runs(blocks.storedEntries)) {
    const hostOffset = blocks.slotOf(entry);
    if (!blocks.isData(entry) || !clusters.has(hostOffset)) continue;
    // A current extension has a checksum and the BAT has none, so the guest may be shown the bits.
    const guest = mayHaveStaleExtension(header) ? undefined : blocks.guestRange(index, count);
    findings.corruption(`${cluster(hostOffset)} lies on guest data`, guest);
  }
}
