import type { CheckContext } from '../contract/checkable.js';
import type { Blocks } from './blocks.js';
import { XEN } from './footer.js';
import { leastSize } from './geometry.js';
import type { Survey } from './survey.js';

/** Looking into every block would read most of the image. */
const MOST_SAMPLED_BLOCKS = 128;
/** From this creator version on, Xen takes the block map for granted. */
const XEN_VERSION_WITH_BATMAP = 0x00010002;

/** Tells of what is no damage by the specification, but matters to one product. */
export function noticeOtherReaders(blocks: Blocks, found: Survey, context: CheckContext): void {
  const { fields } = blocks.footers;
  const needsBatmap = fields.creator === XEN && fields.creatorVersion >= XEN_VERSION_WITH_BATMAP;
  const notices = [
    blocks.size > leastSize(fields) &&
      `its geometry covers only ${leastSize(fields)} of its ${blocks.size} bytes, and QEMU and ` +
        'Virtual PC show no more. For them, convert it to a new VHD.',
    !blocks.hasParent &&
      hasLeftovers(blocks, found) &&
      'it holds bytes in sectors that are marked as never written. Those read as zeros, but ' +
        'QEMU shows the bytes.',
    needsBatmap &&
      !blocks.batmap &&
      'Xen made it, but its block map is gone, so Xen will not write it. Convert it to a new VHD.',
    lacksPadding(blocks, found) &&
      'some of its blocks lack the padding that Xen overwrites, so Xen could damage their ' +
        'neighbours. Convert it to a new VHD before Xen writes it.',
  ];
  for (const notice of notices) if (notice) context.notice(`${blocks.file.path}: ${notice}`);
}

function hasLeftovers(blocks: Blocks, { allocated }: Survey): boolean {
  const step = Math.ceil(allocated / MOST_SAMPLED_BLOCKS);
  let seen = 0;
  for (const block of blocks.listed()) {
    if (seen++ % step === 0 && !blocks.leftovers(block).next().done) return true;
  }
  return false;
}

function lacksPadding({ slots }: Blocks, { placement: { offsets } }: Survey): boolean {
  return offsets.some((offset, at) => offset - (offsets[at - 1] ?? -Infinity) < slots.bytes);
}
