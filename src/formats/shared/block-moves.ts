import type { HostFile } from '../../host/host-file.js';
import { alignUp, MiB } from '../../units.js';
import type { CheckContext } from '../contract/checkable.js';
import { Findings } from '../contract/findings.js';
import { ENTRY_BYTES, type BlockMap, type EntryRun, type SurveyHooks } from './block-map.js';

type Progress = Pick<SurveyHooks, 'progress'>;

/** One barrier serves this many moves. */
const MOVES_AT_ONCE = 256;

/** Copies the blocks of some entries to unused slots, and switches the entries over. Durably. */
export function moveBlocks(
  blocks: BlockMap,
  runs: Iterable<EntryRun>,
  nextSlot: () => number,
  hooks: Progress = {},
): void {
  const { file, geometry } = blocks;
  const buffer = Buffer.allocUnsafeSlow(Math.min(geometry.slotBytes, MiB));
  const copied: { index: number; slot: number }[] = [];
  const switchOver = (): void => {
    // The copies first: whichever entries then get through, each leads to the same bytes.
    file.sync();
    for (const { index, slot } of copied.splice(0)) blocks.link(index, 1, slot);
  };
  for (const run of runs) {
    for (let index = run.index; index < run.index + run.count; index++) {
      hooks.progress?.(index, geometry.entries);
      const slot = nextSlot();
      copyRange(file, blocks.slotOf(run.entry), slot, geometry.slotBytes, buffer);
      if (copied.push({ index, slot }) === MOVES_AT_ONCE) switchOver();
    }
  }
  switchOver();
  file.sync();
}

/** Holes stay holes. */
function copyRange(file: HostFile, from: number, to: number, length: number, buffer: Buffer): void {
  file.zero(to, length, 'punch');
  for (let done = 0; done < length;) {
    const stretch = file.holeAt(from + done, length - done);
    const count = stretch.hole ? stretch.length : Math.min(stretch.length, buffer.length);
    if (!stretch.hole) {
      file.read(buffer, 0, count, from + done);
      file.write(buffer, 0, count, to + done);
    }
    done += count;
  }
}

/** The entries whose slots start in a range of the file. */
export function* entriesIn(blocks: BlockMap, start: number, end = Infinity): Generator<EntryRun> {
  for (const run of blocks.runs()) {
    const slot = blocks.slotOf(run.entry);
    if (blocks.isData(run.entry) && slot >= start && slot < end) yield run;
  }
}

/** Moves the last blocks into the unused slots before them, and returns the new end. */
export function compact(blocks: BlockMap, hooks: Progress = {}): number {
  const { slotBytes } = blocks.geometry;
  const { census, end } = blocks.surveyOrRefuse();
  let packedEnd = end;
  for (const { length } of census.unclaimed(end)) packedEnd -= length;
  // The last slot may be cut short where the disk ends, and a header's count may be too low.
  blocks.setEnd(end);
  const gaps = census.unclaimed(packedEnd);
  let gap = { hostOffset: 0, length: 0 };
  const nextSlot = (): number => {
    if (gap.length === 0) gap = gaps.next().value as typeof gap;
    gap = { hostOffset: gap.hostOffset + slotBytes, length: gap.length - slotBytes };
    return gap.hostOffset - slotBytes;
  };
  moveBlocks(blocks, entriesIn(blocks, packedEnd), nextSlot, hooks);
  const packed = blocks.surveyOrRefuse();
  blocks.setEnd(packed.end);
  packed.census.releaseLeaks();
  blocks.file.sync();
  return packed.end;
}

/** Tells the user if the file ends inside its table, which no repair can mend. */
export function isBeyondRepair(blocks: BlockMap, context: CheckContext): boolean {
  if (blocks.storedEntries === blocks.geometry.entries) return false;
  context.notice(
    `${blocks.file.path}: it ends inside its table and holds no data, so it is not repaired. ` +
      'Copy or download it again.',
  );
  return true;
}

/**
 * Gives each block that is shared, misplaced or cut short a slot of its own, with the bytes that
 * its entry pointed at, and drops the entries that point at no data at all.
 */
export function mendEntries(blocks: BlockMap, context: CheckContext): void {
  const { file, geometry } = blocks;
  const { slotBytes, dataOffset } = geometry;
  const tableEnd = geometry.tableOffset + geometry.entries * ENTRY_BYTES;
  const salvaged: EntryRun[] = [];
  const counts = { dropped: 0, copied: 0, cut: 0 };
  const onDamage = (run: EntryRun): void => {
    const slot = blocks.slotOf(run.entry);
    const onMetadata = slot < dataOffset ? slot < tableEnd : blocks.layout.overlap(slot, slotBytes);
    if (slot >= file.size || onMetadata) {
      blocks.set(run.index, run.count, geometry.absentEntry);
      counts.dropped += run.count;
    } else {
      salvaged.push(run);
      counts.copied += run.count;
      if (slot + slotBytes > file.size) counts.cut += run.count;
    }
  };
  const { end } = blocks.survey(new Findings(), { onDamage });
  // The file may grow only once no entry can come back to point into the new space.
  file.sync();
  const tell = (count: number, what: string): void => {
    if (count > 0) context.notice(`${file.path}: ${count} of its blocks ${what}.`);
  };
  tell(counts.dropped, 'lay outside its data and are lost; they now show the parent, or zeros');
  tell(counts.cut, 'ended past the end of the file; what is missing now reads as zeros');
  tell(counts.copied - counts.cut, 'were shared or misplaced and are now copies; check the guest');
  if (counts.copied === 0) return;
  // Not in the unused slots, where a misplaced block may lie, and not where one ends.
  const lastEnd = salvaged.reduce(
    (last, { entry }) => Math.max(last, blocks.slotOf(entry) + slotBytes),
    end,
  );
  const start = dataOffset + alignUp(lastEnd - dataOffset, slotBytes);
  blocks.setEnd(start + counts.copied * slotBytes);
  let used = 0;
  moveBlocks(blocks, salvaged, () => start + used++ * slotBytes, context);
}
