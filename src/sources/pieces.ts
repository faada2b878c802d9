import { basename } from 'node:path';
import { fileError } from '../errors.js';
import { HostFile } from '../host/host-file.js';
import { JoinedIo } from './joined-io.js';
import { glance, type Source } from './source.js';

/** A file that was cut into numbered pieces: `disk.001`, `disk.002`, and so on. */

const MOST_PIECES = 10_000;
const NUMBERED = /^(.+)\.(\d{3,9})$/s;

export const withoutPieceNumber = (name: string): string => NUMBERED.exec(name)?.[1] ?? name;
export const isFirstPiece = (name: string): boolean => /\.0{2,8}[01]$/.test(name);

/** The names of the set that a file belongs to, in order. Undefined if it stands alone. */
export function piecesWith(source: Source): string[] | undefined {
  const [, stem, digits] = NUMBERED.exec(basename(source.path)) ?? [];
  if (!stem || !digits || source.kind !== 'file' || source.pieces) return undefined;
  const [place] = source.places;
  // `split` and FTK Imager go on from 999 to 1000.
  const isPadded =
    digits.startsWith('0') || place.find(`${stem}.${'1'.padStart(digits.length, '0')}`);
  const width = isPadded ? digits.length : 3;
  const nameOf = (number: number): string => `${stem}.${String(number).padStart(width, '0')}`;
  const first = place.find(nameOf(0)) ? 0 : 1;
  const names: string[] = [];
  while (names.length <= MOST_PIECES && place.find(nameOf(first + names.length)))
    names.push(nameOf(first + names.length));
  const next = first + names.length;
  // A year or a date is no piece number.
  const followsOthers = names.length > 0 && place.find(nameOf(Number(digits) - 1));
  if (!digits.startsWith('0') && Number(digits) > next && !followsOthers) return undefined;
  if (names.length > MOST_PIECES)
    throw fileError(
      'unsupported',
      source,
      `it has more than ${MOST_PIECES} pieces.`,
      'Join them with cat.',
    );
  const later = [basename(source.path), ...place.names()].find((name) => {
    const number = Number(NUMBERED.exec(name)?.[2]);
    return number > next && number <= MOST_PIECES && name === nameOf(number);
  });
  if (later)
    throw fileError(
      'not-found',
      source,
      `the piece ${nameOf(next)} is missing, and ${later} comes after it.`,
      'Copy it there.',
      IF_SEPARATE,
    );
  return names.length > 1 ? names : undefined;
}

export const IF_SEPARATE =
  'If this file is a whole disk, open it through a link with another name.';

/** It has the name and the identity of the first piece. */
export function joined(pieceSources: readonly [Source, ...Source[]]): Source {
  const [first] = pieceSources;
  const pieces = pieceSources.map((piece) => lengthOf(piece));
  const [pieceBytes = 0] = pieces;
  // All bytes after a piece that was cut short would be in the wrong place.
  const odd = pieces.findIndex((length, index) =>
    index < pieces.length - 1 ? length !== pieceBytes || length === 0 : length > pieceBytes,
  );
  if (odd >= 0)
    throw fileError(
      'truncated',
      first,
      `its piece ${pieceSources[odd]?.path} has ${pieces[odd]} bytes and the first has ${pieceBytes}, so one of them is incomplete.`,
      'Copy it again, or join the pieces with cat if their sizes are right.',
      IF_SEPARATE,
    );
  const { path, realPath, identity, origin, places } = first;
  return {
    ...{ path, realPath, identity, origin, places, pieces, pieceSources },
    kind: 'file',
    isPacked: first.isPacked,
    version: () => first.version(),
    whyNotWritable: () => pieceSources.map((piece) => piece.whyNotWritable()).find(Boolean),
    open(options) {
      const io = new JoinedIo(pieces, (index) => (pieceSources[index] as Source).open(options));
      // A glance reads two pieces. A mount may look up no path once it is ready.
      if (options.lock !== 'none' || places[0].isSealed) io.openAll();
      return new HostFile(path, io, { writable: options.writable, regular: true, inherited: true });
    },
  };
}

function lengthOf(piece: Source): number {
  // The version of an archive's member is that of the archive.
  if (piece.origin === piece) return piece.version().bytes;
  return glance(piece, ({ size }) => size);
}
