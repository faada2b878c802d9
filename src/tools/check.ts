import { mergeRanges } from '../disk/ranges.js';
import { causeOf, fileError, hasCode, ImgmountError, messageOf, runAll } from '../errors.js';
import type { RepairLevel } from '../formats/contract/checkable.js';
import { Findings, type Finding, type GuestRange } from '../formats/contract/findings.js';
import { formatByExtension } from '../formats/list.js';
import type { ChainFiles } from '../image/chain-files.js';
import { described, openParents, withTop } from '../image/chain.js';
import type { ImageFile } from '../image/image-file.js';
import { openChain } from '../image/open-image.js';
import { readContents, type Contents } from '../volumes/contents.js';
import { partitionsTouching } from '../volumes/partitions.js';
import { checkContext, type ToolOptions } from './tool-options.js';

export interface CheckOptions extends ToolOptions {
  readonly repair?: RepairLevel;
}

/** The state after any repair. */
export interface CheckReport {
  readonly path: string;
  readonly format: string | undefined;
  readonly corruptions: number;
  readonly leaks: number;
  readonly corruptionsFixed: number;
  readonly leaksFixed: number;
  readonly findings: readonly Finding[];
  readonly damaged: readonly (GuestRange & { partitions: number[] })[];
  readonly figures: Findings['figures'];
  readonly hashes: Findings['hashes'];
  readonly unacquired: Findings['unacquired'];
  /** False if the format has no repair at all. */
  readonly repairable: boolean;
}

export function checkImage(path: string, options: CheckOptions = {}): CheckReport {
  const { repair } = options;
  if (options.givenKeys?.length) vetKeys(path, options);
  let top: ImageFile | undefined;
  let before = new Findings();
  let after = before;
  try {
    withTop(path, options, repair ? 'repair' : 'read', (files, source) => {
      top = source;
      after = before = inspect(files, source, options);
      if (!repair || !source.format.repair) return;
      if (before.corruptions + before.leaks === 0 && !isFlagged(source)) return;
      source.format.repair(source.file, checkContext(files, source, options), repair);
      files.syncAll();
      after = inspect(files, described(source), options);
    });
  } catch (error) {
    if (top || !hasCode(error, 'corrupt', 'truncated')) throw error;
    after.corruption(causeOf(error));
  }
  const chainProblem = top && brokenLink(path, options);
  const table = after.damaged.length > 0 ? partitionsOf(path, options) : undefined;
  const fixed = {
    corruptionsFixed: Math.max(before.corruptions - after.corruptions, 0),
    leaksFixed: Math.max(before.leaks - after.leaks, 0),
  };
  if (chainProblem) after.corruption(chainProblem);
  const format = top?.format ?? formatByExtension(path);
  return {
    path: top?.path ?? path,
    format: top?.format.name,
    corruptions: after.corruptions,
    leaks: after.leaks,
    ...fixed,
    findings: after.listed,
    damaged: mergeRanges(after.damaged).map((range) => ({
      ...range,
      partitions: table ? partitionsTouching(table.partitions, range.offset, range.length) : [],
    })),
    figures: after.figures,
    hashes: after.hashes,
    unacquired: after.unacquired,
    repairable: !format || format.repair !== undefined,
  };
}

/** The tables are not encrypted, so a check needs no key. A wrong one is an error all the same. */
function vetKeys(path: string, options: CheckOptions): void {
  try {
    const image = openChain(path, { ...options, onNotice: undefined }, false);
    runAll([() => options.keys?.refuseUnusedKeys(), () => image.close()]);
  } catch (error) {
    if (!(error instanceof ImgmountError) || hasCode(error, 'permission')) throw error;
  }
}

/** A repair also clears the marks that an unclean end has left. */
function isFlagged({ description }: ImageFile): boolean {
  return description.dirty === true || description.readOnlyReason !== undefined;
}

function inspect(files: ChainFiles, source: ImageFile, options: CheckOptions): Findings {
  const findings = new Findings();
  if (!source.format.check) throw fileError('unsupported', source, 'its format has no check.');
  try {
    const { helperThreads } = options;
    const context = { ...checkContext(files, source, options), helperThreads };
    source.format.check(source.file, context, findings);
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'truncated', 'not-found')) throw error;
    findings.corruption(causeOf(error));
  }
  return findings;
}

function brokenLink(path: string, options: CheckOptions): string | undefined {
  try {
    withTop(path, options, 'read', (files, top) => [...openParents(files, top)]);
    return undefined;
  } catch (error) {
    if (
      !(error instanceof ImgmountError) ||
      hasCode(error, 'reference-refused', 'in-use', 'invalid-argument', 'permission')
    )
      throw error;
    return `the chain is broken: ${messageOf(error, options.face)}`;
  }
}

function partitionsOf(path: string, options: CheckOptions): Contents | undefined {
  try {
    const image = openChain(path, { ...options, onNotice: undefined }, false);
    try {
      return readContents(image);
    } finally {
      image.close();
    }
  } catch (error) {
    if (error instanceof ImgmountError) return undefined;
    throw error;
  }
}
