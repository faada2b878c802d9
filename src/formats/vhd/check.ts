import { scanTable } from '../../disk/table-scan.js';
import type { HostFile } from '../../host/host-file.js';
import { GiB, SECTOR } from '../../units.js';
import type { CheckContext } from '../contract/checkable.js';
import type { Findings } from '../contract/findings.js';
import { checkBatmap } from './batmap-audit.js';
import { Blocks } from './blocks.js';
import { checkFixed } from './fixed.js';
import { FOOTER, footerIn } from './footer.js';
import { Footers } from './footers.js';
import { noticeOtherReaders } from './other-readers.js';
import { Sectors } from './sectors.js';
import { confirmsHeader, survey } from './survey.js';

/** Well above what is reserved at a time. */
const LONGEST_SEARCHED_TAIL = GiB;

export function check(file: HostFile, context: CheckContext, findings: Findings): void {
  const footers = new Footers(file);
  if (footers.isFixed) return checkFixed(file, footers, context, findings);
  const blocks = new Blocks(file, footers, context.tableCache);
  const sectors = new Sectors(blocks);
  const found = survey(blocks, {
    findings,
    progress: (done, total) => context.progress(done, total),
    unreadable: (block) => sectors.unreadable(block),
  });
  const { gaps, usedEnd, freeStart } = found;
  const isTableSound = findings.corruptions === 0;
  findings.figures['image-end-offset'] = freeStart + FOOTER.bytes;
  if (!blocks.header.intact) {
    const guest = confirmsHeader(blocks) ? undefined : blocks.guestRange(0, Infinity);
    findings.corruption('the checksum of the header is wrong', guest);
  }
  if (blocks.batmap?.isKnown) checkBatmap(blocks, blocks.batmap, findings);
  if (footers.copy === 'damaged') findings.corruption("the footer's copy is damaged, or differs");
  if (footers.copy === 'stale') findings.leak("the footer's copy missed the last change");
  const reportUnused = (hostOffset: number, length: number): void =>
    findings.leak(
      `${length} bytes at byte ${hostOffset} are unused`,
      Math.max(Math.floor(length / blocks.slots.bytes), 1),
    );
  for (const { hostOffset, length } of gaps) reportUnused(hostOffset, length);
  if (isFooterLost(blocks, usedEnd)) findings.corruption('the footer is damaged or missing');
  else if (file.regular && footers.dataEnd > freeStart) {
    reportUnused(freeStart, footers.dataEnd - freeStart);
  }
  if (isTableSound) noticeOtherReaders(blocks, found, context);
}

/** A crash while the file grew leaves the old footer whole, with unused space after it. */
export function isFooterLost({ file, footers }: Blocks, usedEnd: number): boolean {
  if (footers.end !== 'missing' || !file.regular) return false;
  const searchedBytes = Math.min(file.size - usedEnd, LONGEST_SEARCHED_TAIL);
  if (searchedBytes <= FOOTER.bytes) return true;
  for (const { bytes } of scanTable(file, usedEnd, searchedBytes)) {
    for (let at = 0; at + FOOTER.bytes <= bytes.length; at += SECTOR) {
      const footer = footerIn(bytes.subarray(at, at + FOOTER.bytes), 0);
      if (footer?.intact && footer.fields.uniqueId.equals(footers.fields.uniqueId)) return false;
    }
  }
  return true;
}
