import type { Run } from '../../disk/driver.js';
import { hasCode } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import type { BlockMap } from '../shared/block-map.js';
import { compact, isBeyondRepair, mendEntries } from '../shared/block-moves.js';
import { checkBitmaps } from './bitmap-check.js';
import { openPieces, type Piece } from './bundle.js';
import { readDescriptor, UNFINISHED, type Storage } from './descriptor.js';
import { HEADER, MARK } from './header.js';
import { beginWriting, endChanges, loadImage, type ExpandingImage } from './image.js';

const HOST_BLOCK_BYTES = 4096;

/** The file of a newer snapshot in the same storage. */
type Cover = BlockMap | 'plain';

/** As far as it can be: clusters of 63 sectors share their first and last host block with others. */
function isHole(file: HostFile, hostOffset: number, length: number): boolean {
  const start = alignUp(hostOffset, HOST_BLOCK_BYTES);
  const wholeBytes = alignDown(hostOffset + length, HOST_BLOCK_BYTES) - start;
  if (wholeBytes <= 0) return true;
  const gap = file.holeAt(start, wholeBytes);
  return gap.hole && gap.length === wholeBytes;
}

export function checkFile(file: HostFile, context: CheckContext, findings: Findings): void {
  const image = loadImage(file, context.tableCache);
  const { header, extension, blocks } = image;
  const { census, end } = blocks.survey(findings, context);
  if (extension.damage) findings.corruption(extension.damage);
  checkBitmaps(image, findings);
  for (const { hostOffset, length } of census.unclaimed(file.regular ? file.size : end)) {
    const clusters = Math.floor(length / header.clusterBytes);
    // The format allows unused clusters between others, so one that is a hole costs nothing.
    const isFree = hostOffset < end && isHole(file, hostOffset, length);
    if (clusters > 0 && !isFree)
      findings.leak(`${length} bytes at byte ${hostOffset} are unused`, clusters);
  }
  if (header.inUse === MARK.inUse) findings.leak('it is still marked as in use');
}

export function repairFile(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const load = (): ExpandingImage => loadImage(file, context.tableCache);
  const { header, extension, blocks } = load();
  const findings = new Findings();
  checkFile(file, context, findings);
  if (findings.corruptions + findings.leaks === 0 || isBeyondRepair(blocks, context)) return;
  // What looks unused may be the cluster that a damaged entry has lost.
  if (findings.corruptions > 0 && level === 'leaks') return;
  if (extension.necessary !== undefined) {
    context.notice(`${file.path}: its necessary feature ${extension.necessary} forbids a repair.`);
    return;
  }
  if (extension.damage) context.notice(`${file.path}: ${extension.damage}, and is dropped.`);
  // The mark makes the bitmaps untrusted until the BAT is sound enough to replace them.
  HEADER.updateIn(file, 0, {
    inUse: MARK.inUse,
    extensionSector: extension.hostOffset === undefined ? 0 : undefined,
  });
  file.sync();
  mendEntries(load().blocks, context);
  beginWriting(load(), context, 'outdate');
  compact(load().blocks, context);
  endChanges(file, header.inUse);
  file.sync();
}

/** The parts of a piece's range for which no newer snapshot has data, from the first to the last. */
function shownThrough(covers: readonly Cover[], range: GuestRange): GuestRange | undefined {
  const end = range.offset + range.length;
  let shown: GuestRange | undefined;
  for (let at = range.offset; at < end;) {
    let length = end - at;
    const isHidden = covers.some((cover) => {
      const run = runIn(cover, at, length);
      length = run.length;
      return run.kind !== 'absent';
    });
    const offset = shown?.offset ?? at;
    at += length;
    if (!isHidden) shown = { offset, length: at - offset };
  }
  return shown;
}

/** Where a cover is damaged itself, it has a finding of its own, and a read goes no deeper. */
function runIn(cover: Cover, guestOffset: number, length: number): Run {
  if (cover === 'plain') return { kind: 'zero', length };
  const { size, blockBytes } = cover.geometry;
  if (guestOffset >= size) return { kind: 'absent', length };
  try {
    return cover.map(guestOffset, Math.min(length, size - guestOffset));
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'truncated')) throw error;
    return { kind: 'zero', length: Math.min(length, blockBytes - (guestOffset % blockBytes)) };
  }
}

/** Passes on what is found in one file of a bundle, under its name and at its place in the disk. */
class PieceFindings extends Findings {
  constructor(
    private readonly piece: Piece,
    private readonly covers: readonly Cover[],
    private readonly whole: Findings,
  ) {
    super();
  }

  override corruption(message: string, guest?: GuestRange): void {
    const { file, storage } = this.piece;
    // A file may hold more than its storage.
    const length = guest ? Math.min(guest.length, storage.size - guest.offset) : 0;
    const shown = guest && shownThrough(this.covers, { offset: guest.offset, length });
    const range = shown && { offset: storage.guestStart + shown.offset, length: shown.length };
    this.whole.corruption(`${file.path}: ${message}`, range);
  }

  /** A snapshot's files are never written, so their leaks could not be repaired. */
  override leak(message: string, clusters?: number): void {
    if (this.piece.isTop) this.whole.leak(`${this.piece.file.path}: ${message}`, clusters);
  }
}

function checkPiece(
  piece: Piece,
  covers: readonly Cover[],
  context: CheckContext,
  whole: Findings,
): void {
  const { file, storage } = piece;
  const findings = new PieceFindings(piece, covers, whole);
  if (piece.plain) {
    const missing = { offset: file.size, length: storage.size - file.size };
    if (missing.length > 0) findings.pastEnd('some of its data', missing);
    return;
  }
  checkFile(file, context, findings);
  for (const key of ['total-clusters', 'allocated-clusters'] as const) {
    if (piece.isTop) whole.figures[key] = (whole.figures[key] ?? 0) + (findings.figures[key] ?? 0);
  }
}

/** Checks the files that make up the current disk, and no other branch of the snapshot tree. */
export function checkBundle(file: HostFile, context: CheckContext, findings: Findings): void {
  const covers = new Map<Storage, Cover[]>();
  for (const piece of openPieces(file, context).flat()) {
    const above = covers.get(piece.storage) ?? [];
    checkPiece(piece, above, context, findings);
    const cover = piece.plain ? 'plain' : loadImage(piece.file, context.tableCache).blocks;
    covers.set(piece.storage, [...above, cover]);
  }
  if (readDescriptor(file).unfinished) findings.leak(UNFINISHED, 0);
}

export function repairBundle(file: HostFile, context: CheckContext, level: RepairLevel): void {
  for (const piece of openPieces(file, context).flat()) {
    if (piece.isTop && !piece.plain) {
      repairFile(piece.file, context, level);
      continue;
    }
    const findings = new Findings();
    checkPiece(piece, [], context, findings);
    if (findings.corruptions === 0) continue;
    const why = piece.plain ? 'nothing else holds its missing end' : 'a snapshot is only read';
    context.notice(`${piece.file.path}: it stays damaged, since ${why}.`);
  }
}
