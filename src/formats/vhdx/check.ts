import type { HostFile } from '../../host/host-file.js';
import type { CheckContext } from '../contract/checkable.js';
import type { Findings } from '../contract/findings.js';
import { Bat } from './bat.js';
import { missingPart, readStructure, type Structure } from './structure.js';
import { Survey } from './survey.js';

/** Reports all damage but leaks. A pending log is none: the image is judged as it replays. */
export function inspect(
  bat: Bat,
  structure: Structure,
  context: CheckContext,
  findings: Findings,
): Survey {
  const { headers, regions, lostLog } = structure;
  if (headers.damagedAt !== undefined)
    findings.corruption(`the header at byte ${headers.damagedAt} is not valid`);
  if (regions.damagedAt !== undefined)
    findings.corruption(
      `the region table at byte ${regions.damagedAt} is not valid, or differs from the other`,
    );
  if (lostLog) {
    // Nothing says which pages the lost entries would have changed.
    const guest = lostLog === 'broken' ? { offset: 0, length: bat.geometry.size } : undefined;
    findings.corruption('the header names a log that has no valid sequence of entries', guest);
  }
  const missing = missingPart(structure);
  if (missing) findings.pastEnd(missing);
  return new Survey(bat, findings, { progress: (done, total) => context.progress(done, total) });
}

export function check(file: HostFile, context: CheckContext, findings: Findings): void {
  const structure = readStructure(file);
  inspect(new Bat(file, structure, context.tableCache), structure, context, findings).reportLeaks();
}
