import { scanTable } from '../../disk/table-scan.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, MiB } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { Findings } from '../contract/findings.js';
import { Bat, offsetOf, STATE, stateOf } from './bat.js';
import { inspect } from './check.js';
import { endOf } from './fields.js';
import { findSpace, releaseSpace } from './space.js';
import { readStructure } from './structure.js';
import { Survey, type Fault } from './survey.js';

export function repair(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const structure = readStructure(file);
  const bat = new Bat(file, structure, context.tableCache);
  const { findings, stale } = inspect(bat, structure, context, new Findings());
  const { corruptions } = findings;
  if (corruptions > 0 && level === 'leaks') return;
  if (bat.isCutOff) {
    context.notice(
      `${file.path}: it ends inside its BAT, so it is not repaired. Copy or download it again, or ` +
        'save what is left with "imgmount convert --salvage".',
    );
    return;
  }
  // What could be read stays as it is, and so does the id that the image's children know it by.
  bat.startWriting();
  if (structure.lostLog === 'broken') {
    context.notice(
      `${file.path}: its log could not be replayed, and was dropped. The last writes before the crash may be lost.`,
    );
  }
  // Before the file grows, which could give a block the space that these name.
  bat.grouped('batch', () => {
    for (const index of stale) bat.set(index, 1, () => stateOf(bat.entry(index)));
  });
  if (corruptions > 0) mendEntries(bat, context);
  releaseSpace(bat);
  file.sync();
}

function surveyFaults(bat: Bat): { end: number; faults: Record<Fault, number[]> } {
  const faults: Record<Fault, number[]> = { lost: [], cut: [], shared: [], unclear: [] };
  bat.journal.sync();
  const { end } = new Survey(bat, new Findings(), {
    onFault: (fault, index) => faults[fault].push(index),
  });
  return { end, faults };
}

function mendEntries(bat: Bat, context: CheckContext): void {
  const { file, geometry } = bat;
  const tell = (count: number, what: string): void => {
    if (count > 0) context.notice(`${file.path}: ${count} of its blocks ${what}`);
  };
  const { lost, unclear } = surveyFaults(bat).faults;
  const hasParent = geometry.kind === 'differencing';
  bat.grouped('batch', () => {
    // Backwards, so that a lost bitmap is gone before the bits of its blocks are looked for.
    for (const index of lost.toReversed()) {
      const chunk = geometry.chunkAt(index);
      // While anything is unclear, what looks like a bitmap may be a block's data.
      if (hasParent && unclear.length === 0 && index !== geometry.bitmapIndex(chunk))
        bat.clearBits(index - chunk);
      bat.set(index, 1, () => (hasParent ? STATE.notPresent : STATE.zero));
    }
  });
  bat.reload();
  tell(
    lost.length,
    'lay past the end of the file or on its metadata, and were dropped. Their data is lost; those ranges now show the parent, or zeros.',
  );

  // This barrier comes before any growth, so that no dropped entry can come back to point there.
  const { end, faults } = surveyFaults(bat);
  tell(faults.unclear.length, 'cannot be repaired safely, and were left as they are.');
  // An unclear block may be cut off too, and growth would turn its errors into zeros.
  if (faults.unclear.length > 0 || !file.regular) return;
  if (faults.cut.length > 0 || bat.parts.some((part) => endOf(part) > file.size)) {
    file.truncate(end);
    tell(
      faults.cut.length,
      'were cut short by the end of the file. What they lost now reads as zeros.',
    );
  }
  const { shared } = surveyFaults(bat).faults;
  for (const [done, index] of shared.entries()) {
    context.progress(done, shared.length);
    unshare(bat, index, Math.max(end, alignUp(file.size, MiB)));
  }
  tell(
    shared.length,
    'shared their space with another, and now have a copy. One of each pair probably holds the wrong data.',
  );
  if (geometry.kind === 'fixed' && lost.length > 0) replaceBlocks(bat, lost);
}

/** Gives dropped blocks new space that holds zeros, as a fixed image must not lose its blocks. */
function replaceBlocks(bat: Bat, indexes: readonly number[]): void {
  bat.journal.sync();
  const space = findSpace(bat);
  bat.grouped('batch', () => {
    for (const index of indexes) {
      const hostOffset = space.takeZeroed(bat.geometry.blockBytes);
      bat.set(index, 1, () => hostOffset + STATE.present);
    }
  });
}

/** Gives a block a copy of the space that it shares, so that a write to one cannot change another. */
function unshare(bat: Bat, index: number, hostOffset: number): void {
  const { file, geometry } = bat;
  const entry = bat.entry(index);
  file.truncate(hostOffset + geometry.blockBytes);
  for (const { start, bytes } of scanTable(file, offsetOf(entry), geometry.blockBytes)) {
    file.writeBytes(hostOffset + start, bytes);
  }
  file.sync();
  bat.set(index, 1, () => hostOffset + stateOf(entry));
}
