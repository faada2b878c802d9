import { fileError } from '../../errors.js';
import { formatSize } from '../../units.js';
import { endOf, LARGEST_HOST_OFFSET, type Blocks, type HostRange, type Move } from './blocks.js';
import { survey } from './survey.js';

/**
 * The moves that take the blocks out of a range which metadata is to fill, and where the used space
 * then ends. Throws if the file is damaged, or cannot grow that far.
 */
export function planRoom(blocks: Blocks, wanted: HostRange): { moves: Move[]; end: number } {
  const { file, slots } = blocks;
  const { findings, freeStart } = survey(blocks);
  findings.refuseGrowthIfDamaged(file);
  const moves: Move[] = [];
  let end = Math.max(freeStart, endOf(wanted));
  for (const block of blocks.listed()) {
    if (block.hostOffset < wanted.hostOffset || block.hostOffset >= endOf(wanted)) continue;
    const slot = slots.firstFrom(end);
    moves.push({ block, to: slot + slots.leadBytes });
    end = slot + slots.bytes;
  }
  if (end > LARGEST_HOST_OFFSET) {
    throw fileError(
      'no-space',
      file,
      `it cannot grow past ${formatSize(LARGEST_HOST_OFFSET)}. Convert it to VHDX.`,
    );
  }
  return { moves, end };
}
