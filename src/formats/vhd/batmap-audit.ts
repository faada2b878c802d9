import { SECTOR } from '../../units.js';
import type { Findings } from '../contract/findings.js';
import type { Batmap } from './batmap.js';
import type { Block, Blocks, HostRange } from './blocks.js';

type Claim =
  | { readonly kind: 'true' | 'unlisted' | 'unreadable' }
  /** `disputed`: where Xen, which believes the map, shows other bytes than the bitmap gives. */
  | { readonly kind: 'not full'; readonly block: Block; readonly disputed: HostRange[] };

/** Tests the claim of Xen's block map that a block is full. */
function testClaim(blocks: Blocks, index: number): Claim {
  const block = blocks.at(index);
  if (!block) return { kind: 'unlisted' };
  const isWhole = block.hostOffset + blocks.neededBytes(index) <= blocks.footers.dataEnd;
  if (!isWhole || !blocks.isUsable(block)) return { kind: 'unreadable' };
  const unwritten = [...blocks.unwritten(block)];
  if (unwritten.length === 0) return { kind: 'true' };
  const disputed = blocks.hasParent ? unwritten : [...blocks.leftovers(block)];
  return { kind: 'not full', block, disputed };
}

export function checkBatmap(blocks: Blocks, batmap: Batmap, findings: Findings): void {
  if (!batmap.bits) findings.corruption("Xen's block map is damaged");
  for (const index of batmap.fullBlocks()) {
    const claim = testClaim(blocks, index);
    const guestOffset = index * blocks.header.fields.blockSize;
    const what = `Xen's block map calls the block for guest offset ${guestOffset} full, but`;
    if (claim.kind === 'unlisted') findings.corruption(`${what} it is not allocated`);
    if (claim.kind !== 'not full') continue;
    const message = `${what} its bitmap does not`;
    if (claim.disputed.length === 0) findings.corruption(message);
    for (const { hostOffset, length } of claim.disputed) {
      const intoBlock = hostOffset - claim.block.hostOffset - blocks.header.bitmapBytes;
      const guest = blocks.guestRange(guestOffset + intoBlock, length);
      findings.corruption(message, guest);
    }
  }
  if (isDisplaced(blocks)) findings.leak('its header and tables were left at the end of the file');
}

/**
 * The blocks that a mended map calls full, or undefined if the map is right as it is. A disputed
 * claim stays, since nothing tells whether the guest wrote those sectors under Xen.
 */
export function mendedClaims(blocks: Blocks, batmap: Batmap): number[] | undefined {
  const claimed = [...batmap.fullBlocks()];
  const kept = claimed.filter((index) => {
    const claim = testClaim(blocks, index);
    return claim.kind === 'true' || (claim.kind === 'not full' && claim.disputed.length > 0);
  });
  return batmap.bits && kept.length === claimed.length ? undefined : kept;
}

/** Whether an interrupted `rewriteMetadata` has left its spare copy in use. */
export function isDisplaced({ batmap, header }: Blocks): boolean {
  return batmap !== undefined && header.hostOffset !== SECTOR;
}
