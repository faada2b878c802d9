import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { isDisplaced, mendedClaims } from './batmap-audit.js';
import { Blocks, endOf, type Move } from './blocks.js';
import { isFooterLost } from './check.js';
import { repairFixed } from './fixed.js';
import { Footers } from './footers.js';
import { updateHeader } from './header.js';
import { Sectors } from './sectors.js';
import { confirmsHeader, settleFooters, survey, type Survey } from './survey.js';
import { storeClaims } from './xen-metadata.js';

export function repair(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const footers = new Footers(file);
  if (footers.isFixed) return repairFixed(file, footers, context, level);
  let blocks = new Blocks(file, footers, context.tableCache);
  const giveUp = (cause: string): void => context.notice(`${file.path}: ${cause}.`);
  if (blocks.batmap?.isKnown === false) return giveUp('its block map is from a newer Xen');
  let found = survey(blocks);
  const isDamaged =
    !blocks.header.intact ||
    found.findings.corruptions > 0 ||
    footers.copy === 'damaged' ||
    (blocks.batmap !== undefined && mendedClaims(blocks, blocks.batmap) !== undefined) ||
    isFooterLost(blocks, found.usedEnd);
  // What looks unused may belong to an entry that is damaged.
  if (isDamaged && level === 'leaks') return;
  if (!blocks.header.intact) {
    if (!confirmsHeader(blocks)) return giveUp('its header is damaged, and it has no copy');
    updateHeader(file, blocks.header, {});
  }
  footers.restoreCopy();
  if (blocks.storedEntries < blocks.header.fields.maxTableEntries) {
    return giveUp('its block table is cut off, and cannot be restored');
  }
  if (found.findings.corruptions > 0) {
    // First, so that the map never calls a block full that is dropped or cut.
    blocks = mendBatmap(blocks, context);
    dropUnreadableBlocks(blocks, context);
    found = survey(blocks);
    if (found.overlapping > 0) {
      return giveUp(
        'its overlapping blocks cannot be separated in place. Copy it with "imgmount convert --salvage"',
      );
    }
    completeCutBlock(blocks, found, context);
  }
  blocks = mendBatmap(blocks, context);
  found = survey(blocks);
  if (footers.fields.savedState && footers.end === 'intact') {
    if (found.gaps.length > 0 || footers.dataEnd > found.freeStart) {
      giveUp('its VM is in a saved state, so its unused space is left alone');
    }
    return;
  }
  if (!footers.fields.savedState) closeGaps(blocks, found, context);
  found = survey(blocks);
  settleFooters(blocks, found);
  for (const { hostOffset, length } of found.gaps) file.release(hostOffset, length);
}

/** Returns the blocks as they are afterwards. */
function mendBatmap(blocks: Blocks, context: CheckContext): Blocks {
  const { file, footers, batmap } = blocks;
  if (!batmap) return blocks;
  const claims = mendedClaims(blocks, batmap);
  if (!claims && !isDisplaced(blocks)) return blocks;
  storeClaims(blocks, batmap, claims ?? [...batmap.fullBlocks()]);
  return new Blocks(file, footers, context.tableCache);
}

function noticeLoss({ file, hasParent }: Blocks, what: string, context: CheckContext): void {
  const shown = hasParent ? 'the parent' : 'zeros';
  context.notice(`${file.path}: the data of ${what} is lost, and ${shown} will show in its place.`);
}

/** Drops the entries of which not one byte could be read. */
function dropUnreadableBlocks(blocks: Blocks, context: CheckContext): void {
  const { file, header } = blocks;
  const dropped: number[] = [];
  for (const block of blocks.listed()) {
    if (blocks.isUsable(block)) continue;
    blocks.unlink(block.index, 1);
    dropped.push(block.index);
  }
  // The file may grow only once no entry can come back to point into the new space.
  file.sync();
  if (dropped[0] === undefined) return;
  const first = `guest offset ${dropped[0] * header.fields.blockSize}`;
  const what = dropped.length > 1 ? `${dropped.length} blocks, from ${first} on,` : undefined;
  noticeLoss(blocks, what ?? `the block at ${first}`, context);
}

/** Keeps what is left of the block in which the file ends, and marks the rest as never written. */
function completeCutBlock(blocks: Blocks, { usedEnd }: Survey, context: CheckContext): void {
  const { file, footers, header } = blocks;
  const { blockSize } = header.fields;
  const { dataEnd } = footers;
  for (const { index, hostOffset } of blocks.listed()) {
    if (hostOffset + blocks.neededBytes(index) <= dataEnd) continue;
    const keptBytes = dataEnd - hostOffset - header.bitmapBytes;
    const keptSectors = Math.ceil(keptBytes / SECTOR);
    const lostSectors = blockSize / SECTOR - keptSectors;
    // Xen leaves such a file when it is stopped, with nothing written past the end.
    const hasLoss = !new Sectors(blocks).unreadable({ index, hostOffset }).next().done;
    if (lostSectors > 0) blocks.bitmaps.fill(hostOffset, keptSectors, lostSectors, false);
    file.sync();
    footers.moveTo(usedEnd);
    file.zero(dataEnd, usedEnd - dataEnd, 'punch');
    const lostFrom = index * blockSize + keptBytes;
    if (hasLoss) noticeLoss(blocks, `a block from guest offset ${lostFrom} on`, context);
    return;
  }
}

/** Moves the last blocks into the gaps, so that the unused space is all at the end. */
function closeGaps(blocks: Blocks, { gaps }: Survey, context: CheckContext): void {
  if (gaps.length === 0) return;
  const { slots } = blocks;
  const inFileOrder = [...blocks.listed()].sort((a, b) => a.hostOffset - b.hostOffset);
  const moves: Move[] = [];
  for (const gap of gaps) {
    for (let slot = gap.hostOffset; slot + slots.bytes <= endOf(gap); slot += slots.bytes) {
      const to = slot + slots.leadBytes;
      const block = inFileOrder.pop();
      if (!block || block.hostOffset < to) break;
      moves.push({ block, to });
    }
  }
  blocks.move(moves, (done) => context.progress(done, moves.length));
}
