import { joined, piecesWith } from '../sources/pieces.js';
import { glance, type Source } from '../sources/source.js';
import { alignUp, SECTOR } from '../units.js';
import type { Gate, Reference } from './gate.js';
import { packingIn, sampleOf, signedFormat } from './probe.js';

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

/** Backups are numbered too. Unlike pieces, each of them starts with a signature. */
function isOneOfASeries(source: Source): boolean {
  const isSigned = (one: Source): boolean => {
    const sample = glance(one, sampleOf);
    return (signedFormat({ ...sample, tail: Buffer.alloc(0) }) ?? packingIn(sample)) !== undefined;
  };
  if (source.kind !== 'file' || !isSigned(source)) return false;
  const [, stem = '', digits = ''] = /([^/]*)\.(\d+)$/s.exec(source.path) ?? [];
  const [place] = source.places;
  const next = `${stem}.${String(Number(digits) + 1).padStart(digits.length, '0')}`;
  return Number(digits) > 1 || !place.find(next) || isSigned(place.at(next));
}

/** Whether a child has room for no more than this one file. */
export function coversOnly(child: { readonly size: number }, piece: Source): boolean {
  return child.size <= alignUp(piece.version().bytes, SECTOR);
}
