import { basename } from 'node:path';
import { ifPresent } from '../host/paths.js';
import { joined, piecesWith, withoutPieceNumber } from '../sources/pieces.js';
import { glance, type Source } from '../sources/source.js';
import { alignUp, SECTOR } from '../units.js';
import type { Gate, Reference } from './gate.js';
import { sampleOf } from './probe.js';
import { startsAsAWhole } from './whole-disk.js';

/** The whole file that a numbered piece belongs to, or else the source itself. */
export function wholeOf(source: Source, admit?: (first: Source, piece: Source) => void): Source {
  if (source.pieces || !/\.\d+$/.test(source.path) || isOneOfASeries(source)) return source;
  const [first, ...further] = (piecesWith(source) ?? []).map((name) => source.places[0].at(name));
  if (!first) return source;
  for (const piece of [first, ...further]) if (piece.path !== source.path) admit?.(source, piece);
  return joined([first, ...further]);
}

/** A piece has no header, so it is followed only where it really lies beside the first. */
export function admitPiece(gate: Gate, from: Source, piece: Source): void {
  const { path, realPath } = from;
  const owner: Reference['from'] = { path, realPath, source: from, named: false };
  gate.admit({ from: owner, role: 'part', target: piece, hasHeader: () => false });
}

/** Backups are numbered too. Unlike pieces, each of them starts as a whole disk does. */
function isOneOfASeries(source: Source): boolean {
  const own = source.kind === 'file' && glance(source, sampleOf);
  if (!own || !startsAsAWhole(own)) return false;
  const [place] = source.places;
  const name = basename(source.path);
  const [, stem = '', digits = ''] = /^(.*)\.(\d+)$/s.exec(name) ?? [];
  const [before, after] = [-1, 1]
    .map((step) => `${stem}.${String(Number(digits) + step).padStart(digits.length, '0')}`)
    .map((other) => (place.find(other) ? other : undefined));
  const otherName =
    before ??
    after ??
    place.names().find((one) => one !== name && one !== stem && withoutPieceNumber(one) === stem);
  const other = otherName !== undefined && ifPresent(() => glance(place.at(otherName), sampleOf));
  if (!other || startsAsAWhole(other)) return true;
  // A later piece may start with one of the guest's own archives, but then has the usual size.
  return Number(digits) > 1 && other.size !== own.size;
}

/** Whether a child has room for no more than this one file. */
export function coversOnly(child: { readonly size: number }, piece: Source): boolean {
  return child.size <= alignUp(piece.version().bytes, SECTOR);
}
