import { normalize } from 'node:path';
import { isUtf8Name } from '../file-names.js';
import type { Place, Source } from './source.js';

/** A file that a name may mean. */
export interface Candidate {
  readonly path: string;
  /** False if this is a guess at where the file has moved. */
  readonly exact: boolean;
  source(): Source;
}

/** The last component of a POSIX, Windows or datastore (`[store] vm/disk.vmdk`) path. */
export function lastComponent(name: string): string {
  return (
    name
      .replace(/^\[[^\]]*\] |^[a-z]:/i, '')
      .split(/[\\/]/)
      .at(-1) ?? name
  );
}

export function foldCase(name: string): string {
  return name.normalize('NFC').toLowerCase();
}

/** Thousands of extents in another letter case must not fold their folder's names once each. */
const FOLDED_NAMES = new WeakMap<Place, Map<string, string[]>>();

function namesAlike(place: Place, name: string): string[] {
  let folded = FOLDED_NAMES.get(place);
  if (!folded) {
    FOLDED_NAMES.set(place, (folded = new Map<string, string[]>()));
    for (const entry of place.names())
      folded.set(foldCase(entry), [...(folded.get(foldCase(entry)) ?? []), entry]);
  }
  return folded.get(foldCase(name)) ?? [];
}

/** The existing files that a name in an image or a machine's settings may mean, best first. */
export function* candidatesIn(places: readonly Place[], name: string): Generator<Candidate> {
  const seen = new Set<string>();
  function* existing(spellings: (place: Place) => string[], exact: boolean): Generator<Candidate> {
    for (const place of places) {
      for (const spelling of spellings(place)) {
        const path = place.find(spelling);
        if (path === undefined || seen.has(path)) continue;
        seen.add(path);
        yield { path, exact, source: () => place.at(spelling) };
      }
    }
  }
  for (const spelling of new Set([name, name.replaceAll('\\', '/')]))
    yield* existing(() => [spelling], true);
  const last = lastComponent(name);
  if (last === '') return;
  yield* existing(() => [last], false);
  yield* existing((place) => namesAlike(place, last), false);
}

/** Where a file was looked for, and what may have hidden it, for a message. */
export function lookedIn(places: readonly Place[]): string {
  if (places.every(({ isSealed }) => isSealed)) return 'the archive';
  const odd = places.flatMap((place) => place.names()).find((name) => !isUtf8Name(name));
  const remark = places.map((place) => place.remark).find(Boolean);
  const hint = odd && `; names there such as ${odd} are not UTF-8, so convert them with convmv`;
  return `${places.map(({ path }) => path).join(' and ')}${hint ?? ''}${remark ? `; ${remark}` : ''}`;
}

/** The path of a file from a folder, if it lies under that. */
export function pathUnder(folder: Place, path: string): string {
  if (path.startsWith(`${folder.path}/`)) return path.slice(folder.path.length + 1);
  const tidied = normalize(`${folder.path}/`).replace(/^\.\//, '');
  return path.startsWith(tidied) ? path.slice(tidied.length) : path;
}
