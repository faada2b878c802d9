import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { Amendment, AmendPlan } from '../contract/changeable.js';
import type { CheckContext } from '../contract/checkable.js';
import { markBitmapsInUse } from './bitmaps.js';
import { downgrade, downgradedHeader, vetDowngrade } from './downgrade.js';
import { unlock } from './encryption.js';
import { planHeaderRewrite, withParent, type HeaderContent } from './header-rewrite.js';
import { COMPATIBLE, HEADER, readHeader, switchHeader, type Header } from './header.js';
import { readSettings } from './options.js';
import { prepareForWriting } from './preparation.js';
import { planRebuild, resurvey } from './reconcile.js';
import { RefcountLayout } from './refcounts.js';
import { vetResize } from './sizes.js';
import { recordSnapshotSizes } from './snapshots.js';
import { subjectOf } from './subject.js';
import { Survey } from './survey.js';
import { Volume, withVolume } from './volume.js';

function upgradedHeader(header: Header): HeaderContent {
  const fixedPart = Buffer.concat([header.fixedPart], HEADER.bytes);
  const { refcountOrder } = header.fields;
  HEADER.patch(fixedPart, { version: 3, refcountOrder, headerLength: HEADER.bytes });
  return { ...header, fixedPart };
}

function vetWidth(survey: Survey, refcountOrder: number): void {
  const { census, layout, subject } = survey;
  const { bits, highest } = new RefcountLayout(layout.clusterBytes, refcountOrder);
  if (census.highestCount > highest) {
    throw fileError(
      'invalid-argument',
      subject.file,
      `one of its clusters is used ${census.highestCount} times, and refcount_bits=${bits} ` +
        `counts only to ${highest}. Choose a larger width.`,
    );
  }
  planRebuild(survey, refcountOrder);
}

export function planAmend(file: HostFile, context: CheckContext, amendment: Amendment): AmendPlan {
  const { options, size, parent } = amendment;
  const subject = subjectOf(file, context);
  const { header } = subject;
  const { fields } = header;
  const wasLazy = (fields.compatibleFeatures & COMPATIBLE.lazyRefcounts) !== 0n;
  const { version, refcountOrder, lazyRefcounts } = readSettings(options, {
    ...fields,
    lazyRefcounts: wasLazy,
  });
  options.done();
  const upgrades = version > fields.version;
  const downgrades = version < fields.version;
  const rebuilds = refcountOrder !== fields.refcountOrder;
  // Another name may be the same parent, moved. Gaining or losing one changes what the holes show.
  const changesHoles = parent !== undefined && !parent !== !header.backingName;

  if (downgrades) vetDowngrade(subject, size ?? fields.size);
  if (size !== undefined) vetResize(subject, size, Math.max(version, fields.version));
  if (parent && header.rawDataFile) {
    throw fileError(
      'invalid-argument',
      file,
      'an image with a raw data file cannot have a parent.',
    );
  }
  // Each rewrite is tried on the header that the one before it leaves.
  let planned: HeaderContent & Pick<Header, 'usedBytes' | 'clusterBytes'> = header;
  const plan = (content: HeaderContent): void => {
    const { usedBytes } = planHeaderRewrite(file, planned, content);
    planned = { ...content, usedBytes, clusterBytes: header.clusterBytes };
  };
  if (upgrades) plan(upgradedHeader(header));
  if (parent !== undefined) plan(withParent(planned, parent));
  if (downgrades) plan(downgradedHeader(planned));
  if (upgrades || downgrades || rebuilds || size !== undefined || header.dirty) {
    const survey = new Survey(subject);
    if (header.dirty) survey.requireComplete();
    else survey.requireSound();
    if (rebuilds) vetWidth(survey, refcountOrder);
  }
  // Version 2 hides a parent with real zeros, which must be encrypted.
  const cipher = downgrades && planned.backingName ? unlock(file, header, context.keys) : undefined;

  const rewrite = (change: (current: Header) => HeaderContent): void => {
    const current = readHeader(file);
    planHeaderRewrite(file, current, change(current)).run();
  };
  return {
    beforeResize() {
      prepareForWriting(subject);
      if (upgrades) {
        withVolume(new Volume(file, context), recordSnapshotSizes);
        rewrite(upgradedHeader);
      }
      if (rebuilds) planRebuild(resurvey(subject), refcountOrder)();
      if (lazyRefcounts !== wasLazy && !downgrades) {
        const compatibleFeatures = fields.compatibleFeatures ^ COMPATIBLE.lazyRefcounts;
        switchHeader(file, { compatibleFeatures });
      }
      if (changesHoles) markBitmapsInUse(file, header, context);
      if (parent !== undefined) rewrite((current) => withParent(current, parent));
    },
    afterResize() {
      if (downgrades) downgrade(file, context, cipher);
    },
  };
}
