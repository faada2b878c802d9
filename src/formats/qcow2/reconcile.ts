// Brings the stored refcounts and copied flags into line with a survey. At every point, no count
// is below its references and no shared cluster is flagged as copied, unless that was so before.

import { fileError, hasCode } from '../../errors.js';
import { isAllZeros } from '../../zeros.js';
import { encodePointer, pointersIn, visitL2Table } from './entries.js';
import { planHeaderRewrite } from './header-rewrite.js';
import {
  HEADER,
  MAGIC,
  POINTER_BYTES,
  readHeader,
  switchHeader,
  type Extension,
  type Fields,
} from './header.js';
import { NewRefcounts } from './rebuild.js';
import { RefcountLayout } from './refcounts.js';
import type { Subject } from './subject.js';
import { Survey } from './survey.js';

/** Surveys the image as its header is now, or as it would be with `changes` and `extensions`. */
export function resurvey(
  subject: Subject,
  changes: Partial<Fields> = {},
  extensions?: Extension[],
): Survey {
  const header = readHeader(subject.file);
  return new Survey({
    ...subject,
    header: {
      ...header,
      fields: { ...header.fields, ...changes },
      extensions: extensions ?? header.extensions,
    },
  });
}

/** Also flushes what an earlier process wrote, which `sync` skips for a file that we did not. */
export function forceBarrier({ file }: Subject): void {
  switchHeader(file, { magic: MAGIC });
}

/** Sets the flag of every exclusive cluster of the active disk, or clears that of every other. */
export function fixCopiedFlags({ subject, census, references }: Survey, copied: boolean): void {
  const { file, header } = subject;
  const { clusterBytes, fields } = header;
  const isWrong = (entry: { hostOffset: number; copied: boolean }): boolean =>
    entry.copied !== copied && (census.count(entry.hostOffset / clusterBytes) === 1) === copied;
  for (const [index, pointer] of pointersIn(file, fields.l1TableOffset, fields.l1Size)) {
    if (pointer.hostOffset === 0 || !isWrong(pointer)) continue;
    const entryOffset = fields.l1TableOffset + index * POINTER_BYTES;
    file.writeBytes(entryOffset, encodePointer(pointer.hostOffset, copied));
  }
  for (const [tableOffset, { snapshot }] of references.l2Tables) {
    if (snapshot || header.hasDataFile) continue;
    visitL2Table(file, header, tableOffset, (entry) => {
      if (!entry.hasCluster || !isWrong(entry)) return false;
      entry.copied = copied;
      return true;
    });
  }
  file.sync();
}

/** Moves each stored count to `pick(stored, references)`, durably. */
function adjustRefcounts(survey: Survey, pick: (a: number, b: number) => number): void {
  const { layout, census } = survey;
  const { file } = survey.subject;
  const { clusterBytes, perBlock } = layout;
  const bytes = Buffer.allocUnsafe(clusterBytes);
  const end = Math.max(survey.fileClusters, census.end);
  for (const [block, hostOffset] of survey.blocks) {
    file.read(bytes, 0, clusterBytes, hostOffset);
    const first = block * perBlock;
    // Past the end of the file only a crash leaves counts, and QEMU would leak their clusters.
    const inFile = Math.min(Math.max(end - first, 0), perBlock);
    const pastEnd = bytes.subarray(Math.ceil((inFile * layout.bits) / 8));
    const count = isAllZeros(pastEnd) ? Math.min(inFile + 8, perBlock) : perBlock;
    let changed = false;
    for (let index = 0; index < count; index++) {
      const stored = layout.get(bytes, index);
      const wanted = pick(stored, census.count(first + index));
      if (wanted === stored) continue;
      layout.set(bytes, index, wanted);
      changed = true;
    }
    if (changed) file.writeBytes(hostOffset, bytes);
  }
  file.sync();
}

/** Turns what nothing refers to into holes, and cuts it off the end of the file. */
function releaseUnused({ subject: { file }, census, layout }: Survey): void {
  const { clusterBytes } = layout;
  for (const [first, end] of census.gaps()) {
    file.release(first * clusterBytes, (end - first) * clusterBytes);
  }
  if (file.regular && file.size > census.end * clusterBytes)
    file.truncate(census.end * clusterBytes);
}

/** Lowers counts to the references, whose removal must be durable, and frees the space. */
export function freeLeaks(survey: Survey): void {
  adjustRefcounts(survey, Math.min);
  if (survey.wrongFlags > 0) fixCopiedFlags(survey, true);
  releaseUnused(survey);
}

/** Makes the counts safe for the references of a survey. */
export function raiseRefcounts(survey: Survey): void {
  const { layout, census, subject } = survey;
  if (census.highestCount > layout.highest) {
    throw fileError(
      'unsupported',
      subject.file,
      `its ${layout.bits}-bit refcounts cannot count ${census.highestCount} uses of a cluster. ` +
        'Widen them with "imgmount amend -o refcount_bits=16".',
    );
  }
  // Flags first: a shared cluster that is flagged as copied would be written in place.
  if (survey.contested > 0) fixCopiedFlags(survey, false);
  if (survey.tooLow > 0) adjustRefcounts(survey, Math.max);
}

/** Returns the function that replaces all refcounts with new ones, or throws if they cannot fit. */
export function planRebuild(survey: Survey, refcountOrder: number): () => void {
  const { subject, census, vacancy } = survey;
  const { file, header } = subject;
  const layout = new RefcountLayout(header.clusterBytes, refcountOrder);
  // The census holds the old refcounts too, so they stay whole until the header has switched.
  const start = Math.max(file.regular ? survey.fileClusters : vacancy.end, census.end);
  const refcounts = new NewRefcounts(file, layout, census, start);
  return () => {
    // What a killed writer has unlinked must be gone for good before its space is used.
    forceBarrier(subject);
    fixCopiedFlags(survey, false);
    const fields = refcounts.write(new Set(survey.refcountClusters));
    switchHeader(file, header.fields.version > 2 ? { ...fields, refcountOrder } : fields);
    freeLeaks(resurvey(subject));
  };
}

/** Makes every count and flag exact, in an image whose references are all known. */
export function reconcile(survey: Survey): void {
  if (survey.needsRebuild && survey.census.highestCount <= survey.layout.highest) {
    planRebuild(survey, survey.layout.order)();
    return;
  }
  raiseRefcounts(survey);
  freeLeaks(survey);
}

/**
 * Switches the header to tables that are written and counted already. Before the switch the counts
 * rise to serve both the old state and the new, and only after it do they fall.
 */
export function switchTables(
  subject: Subject,
  changes: Partial<Fields>,
  extensions?: Extension[],
): void {
  const { file } = subject;
  const future = resurvey(subject, changes, extensions);
  future.requireComplete();
  try {
    raiseRefcounts(future);
  } catch (error) {
    if (hasCode(error, 'unsupported')) freeLeaks(resurvey(subject));
    throw error;
  }
  if (extensions) {
    const header = readHeader(file);
    const fixedPart = HEADER.patch(header.fixedPart, changes);
    planHeaderRewrite(file, header, { ...header, fixedPart, extensions }).run();
  } else switchHeader(file, changes);
  freeLeaks(future);
}
