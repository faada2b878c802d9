import { hasCode } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { Findings } from '../contract/findings.js';
import { markBitmapsInUse } from './bitmaps.js';
import { planHeaderRewrite } from './header-rewrite.js';
import {
  AUTOCLEAR,
  EXTENSION,
  INCOMPATIBLE,
  LARGEST_REFCOUNT_ORDER,
  readHeader,
  setIncompatible,
  switchHeader,
} from './header.js';
import { clearUnknownAutoclearBits } from './preparation.js';
import { forceBarrier, freeLeaks, planRebuild, reconcile, resurvey } from './reconcile.js';
import { RefcountLayout } from './refcounts.js';
import { References } from './references.js';
import { SNAPSHOT } from './snapshot-table.js';
import { recordSnapshotSizes, storeSnapshots } from './snapshots.js';
import { subjectOf } from './subject.js';
import { Survey } from './survey.js';
import { Volume, withVolume } from './volume.js';

export function check(file: HostFile, context: CheckContext, findings: Findings): void {
  const subject = { ...subjectOf(file, context), shownSnapshot: context.snapshot };
  const { clusterBytes, fields } = subject.header;
  const { references, vacancy, census } = new Survey(subject, findings);
  findings.figures['image-end-offset'] = Math.max(vacancy.end, census.end) * clusterBytes;
  findings.figures['total-clusters'] = Math.ceil(fields.size / clusterBytes);
  findings.figures['allocated-clusters'] = references.allocatedClusters;
  findings.figures['compressed-clusters'] = references.compressedClusters;
}

export function repair(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const survey = new Survey(subjectOf(file, context));
  const obstacle = obstacleTo(survey, level);
  if (obstacle) {
    context.notice(`${file.path}: nothing was repaired, because ${obstacle}`);
    return;
  }
  clearUnknownAutoclearBits(survey.subject);
  // A writer that was killed may have removed entries without a barrier.
  forceBarrier(survey.subject);
  if (level === 'all') repairAll(survey, context);
  else freeLeaks(survey);
  const findings = new Findings();
  check(file, context, findings);
  if (findings.corruptions + findings.leaks > 0) return;
  setIncompatible(file, INCOMPATIBLE.dirty | INCOMPATIBLE.corrupt, false);
}

function obstacleTo(survey: Survey, level: RepairLevel): string | undefined {
  const { unmendable } = survey.references;
  if (unmendable)
    return `${unmendable}. Copy out what is readable with "imgmount convert --salvage".`;
  if (level === 'all') return undefined;
  if (survey.needsRebuild)
    return 'its refcounts are lost or damaged. "imgmount check --repair all" rebuilds them.';
  if (survey.isComplete) return undefined;
  return 'what looks leaked may belong to a damaged entry. Use "imgmount check --repair all".';
}

function repairAll(found: Survey, context: CheckContext): void {
  const { subject, references } = found;
  const { file } = subject;
  const survey = found.verdicts ? mendEntries(found, context) : found;
  survey.requireComplete();
  const { layout, census } = survey;
  let { order } = layout;
  while (new RefcountLayout(layout.clusterBytes, order).highest < census.highestCount) order++;
  if (
    order > layout.order &&
    order <= LARGEST_REFCOUNT_ORDER &&
    subject.header.fields.version > 2
  ) {
    planRebuild(survey, order)();
    context.notice(`${file.path}: its refcounts were too narrow, and now have ${2 ** order} bits.`);
  } else reconcile(survey);

  const lost = new Set(references.lostSnapshots.map(({ recordOffset }) => recordOffset));
  if (lost.size === 0 && (subject.header.fields.version === 2 || !found.verdicts)) return;
  withVolume(new Volume(file, context), (volume) => {
    const kept = volume.snapshotList.snapshots.filter(
      ({ recordOffset }) => !lost.has(recordOffset),
    );
    if (lost.size > 0) storeSnapshots(volume, kept);
    else recordSnapshotSizes(volume);
  });
}

function dropBitmaps(file: HostFile): void {
  const autoclearFeatures = readHeader(file).fields.autoclearFeatures & ~AUTOCLEAR.bitmaps;
  switchHeader(file, { autoclearFeatures });
  // That ends them. But QEMU warns of an extension that is left, and refuses a malformed one.
  const header = readHeader(file);
  const extensions = header.extensions.filter(({ type }) => type !== EXTENSION.bitmaps);
  try {
    planHeaderRewrite(file, header, { ...header, extensions }).run();
  } catch (error) {
    const hasNoRoom = hasCode(error, 'invalid-argument');
    if (!hasNoRoom) throw error;
  }
}

const MOST_RANGES_NAMED = 8;

/** Drops what cannot be followed, and says so. Returns a survey of what is left. */
function mendEntries({ subject, references, verdicts }: Survey, context: CheckContext): Survey {
  const { file, dataFile } = subject;
  const say = (loss: string): void => context.notice(`${file.path}: ${loss}`);
  // Dropping an entry changes the disk.
  if (references.badEntries > 0 && !references.lostBitmaps)
    markBitmapsInUse(file, subject.header, context);
  const findings = new Findings();
  const withoutDoubts = verdicts && { ...verdicts, doubts: undefined };
  const { badEntries } = new References(subject, findings, withoutDoubts, true);
  if (badEntries > 0) {
    const ranges = findings.damaged.map(
      ({ offset, length }) => `${formatSize(length)} at ${offset}`,
    );
    if (ranges.length > MOST_RANGES_NAMED) ranges.splice(MOST_RANGES_NAMED, Infinity, 'and more');
    say(
      `the data behind ${badEntries} damaged entries could not be saved ` +
        `(${ranges.join(', ') || 'none of it in the current disk'}). It now reads as zeros, or ` +
        'as the parent where a whole table was lost or the image is of version 2.',
    );
  }
  if (references.lostBitmaps) {
    dropBitmaps(file);
    say('its persistent bitmaps could not be saved. The next backup must be a full one.');
  }
  if (references.lostSnapshotTable) {
    switchHeader(file, { nbSnapshots: 0, snapshotsOffset: 0 });
    say('its snapshots could not be saved, as their table lay past the end of the file.');
  }
  // They leave the table later, once space for a new one can be allocated.
  for (const { recordOffset, info } of references.lostSnapshots) {
    SNAPSHOT.updateIn(file, recordOffset, { l1TableOffset: 0, l1Size: 0 });
    say(`its snapshot "${info.name}" could not be saved.`);
  }
  // The file may grow, and space be freed, only once no dropped entry can come back.
  dataFile.sync();
  file.sync();
  return resurvey(subject);
}
