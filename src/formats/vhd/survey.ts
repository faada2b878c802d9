import { alignDown, SECTOR } from '../../units.js';
import type { CheckContext } from '../contract/checkable.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import { endOf, type Block, type Blocks, type HostRange } from './blocks.js';
import { Placement } from './placement.js';

export interface Survey {
  readonly findings: Findings;
  readonly allocated: number;
  /** Blocks that lie on metadata or on each other, so that writing one would damage more. */
  readonly overlapping: number;
  /** Unused stretches before `usedEnd` that could hold a block, in order. Each starts at a slot. */
  readonly gaps: readonly HostRange[];
  readonly usedEnd: number;
  readonly placement: Placement;
  /** Where the footer belongs, and the next block goes. */
  readonly freeStart: number;
}

const PROGRESS_EVERY = 4096;

/** What only `check` needs. */
export interface Reporting {
  readonly findings: Findings;
  readonly progress: CheckContext['progress'];
  /** The parts of a damaged block that cannot be read, given that its entry is right. */
  unreadable(block: Block): Iterable<GuestRange>;
}

/** Walks the block table. */
export function survey(blocks: Blocks, reporting?: Reporting): Survey {
  const { header, footers, storedEntries, slots } = blocks;
  const { blockSize, maxTableEntries } = header.fields;
  const { currentSize } = footers.fields;
  const { dataEnd } = footers;
  const findings = reporting?.findings ?? new Findings();
  const placement = new Placement(blocks);
  let allocated = 0;
  let overlapping = 0;
  for (const block of blocks.listed()) {
    const { index, hostOffset } = block;
    if (allocated++ % PROGRESS_EVERY === 0) reporting?.progress(index, maxTableEntries);
    const neededBytes = blocks.neededBytes(index);
    const other =
      blocks.layout.overlap(hostOffset, neededBytes) ??
      (placement.overlaps(hostOffset) && 'another block');
    const isCut = hostOffset + neededBytes > dataEnd;
    if (!other && !isCut) continue;
    if (other) overlapping++;
    // A file that ends with its footer was not cut off, so the entry may be what is wrong.
    const mayBeMisplaced = isCut && footers.end === 'intact' && placement.followsGap(hostOffset);
    const isWhollyInDoubt =
      !blocks.isUsable(block) || placement.isInDoubt(hostOffset) || mayBeMisplaced;
    const ranges = isWhollyInDoubt
      ? [blocks.guestRange(index * blockSize, blockSize)]
      : [...(reporting?.unreadable(block) ?? [])];
    const what = `the block for guest offset ${index * blockSize}, at byte ${hostOffset},`;
    for (const guest of ranges.length > 0 ? ranges : [undefined]) {
      if (other) findings.corruption(`${what} overlaps ${other}`, guest);
      else findings.pastEnd(what, guest);
    }
  }
  if (storedEntries < maxTableEntries) {
    const guest = blocks.guestRange(storedEntries * blockSize, Infinity);
    findings.pastEnd('the end of the block table', guest);
  }
  findings.figures['total-clusters'] = Math.ceil(currentSize / blockSize);
  findings.figures['allocated-clusters'] = allocated;

  const { gaps, usedEnd } = unusedSpace(blocks, placement);
  // Less than a block before the footer is its writer's padding, or a structure unknown to us.
  const lastSector = alignDown(footers.end === 'missing' ? dataEnd - 1 : dataEnd, SECTOR);
  const isPadding = lastSector > usedEnd && lastSector - slots.firstFrom(usedEnd) < slots.bytes;
  const freeStart = isPadding ? lastSector : usedEnd;
  return { findings, allocated, overlapping, gaps, usedEnd, placement, freeStart };
}

function unusedSpace(blocks: Blocks, { offsets }: Placement): Pick<Survey, 'gaps' | 'usedEnd'> {
  const { slots } = blocks;
  const metadata = blocks.metadata.toSorted((a, b) => a.hostOffset - b.hostOffset);
  const gaps: HostRange[] = [];
  let usedEnd = 0;
  const use = (range: HostRange): void => {
    const hostOffset = slots.firstFrom(usedEnd);
    const length = range.hostOffset - hostOffset;
    if (length >= slots.bytes) gaps.push({ hostOffset, length });
    usedEnd = Math.max(usedEnd, endOf(range));
  };
  for (const hostOffset of offsets) {
    while (metadata[0] && metadata[0].hostOffset < hostOffset) use(metadata.shift() as HostRange);
    use({ hostOffset: hostOffset - slots.leadBytes, length: slots.bytes });
  }
  metadata.forEach(use);
  return { gaps, usedEnd };
}

/**
 * Whether the rest of the file bears out a header whose checksum is wrong: a wrong block size or
 * table offset would leave blocks that overlap, or space that nothing uses.
 */
export function confirmsHeader(blocks: Blocks): boolean {
  const { tableOffset, maxTableEntries, blockSize } = blocks.header.fields;
  const { fields, dataEnd } = blocks.footers;
  const neededEntries = Math.ceil(fields.currentSize / blockSize);
  if (tableOffset % SECTOR !== 0 || maxTableEntries !== neededEntries) return false;
  const { findings, gaps, freeStart } = survey(blocks);
  return findings.corruptions + gaps.length === 0 && freeStart >= dataEnd;
}

/** Makes both footers right, and cuts an unused tail off. The survey must have found no damage. */
export function settleFooters({ file, footers }: Blocks, { freeStart }: Survey): void {
  // First, as a stale copy may point into the tail.
  footers.restoreCopy();
  const isInPlace = footers.end === 'intact' && footers.dataEnd <= freeStart;
  if (file.regular && !isInPlace) footers.moveTo(freeStart);
}
