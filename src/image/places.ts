import * as fs from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { isUtf8Name } from '../file-names.js';
import { hostPath, ifPresent, namesIn, realPathOf } from '../host/paths.js';

export interface Located {
  readonly path: string;
  readonly realPath: string;
}

export interface Place {
  readonly path: string;
  /** False if this is a guess at where the file has moved. */
  readonly exact: boolean;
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

/** Where an image's names count from: its folder as it was given, and as links lead to it. */
export function foldersOf(image: Located): string[] {
  const given = dirname(image.path);
  const real = dirname(image.realPath);
  return ifPresent(() => realPathOf(given)) === real ? [given] : [given, real];
}

/** For each folder that has been listed, its names by their folded case. */
export type Listings = Map<string, Map<string, string[]>>;

function namesAlike(folder: string, name: string, listings: Listings): string[] {
  let listing = listings.get(folder);
  if (!listing) {
    listings.set(folder, (listing = new Map<string, string[]>()));
    for (const entry of namesIn(folder))
      listing.set(foldCase(entry), [...(listing.get(foldCase(entry)) ?? []), entry]);
  }
  return listing.get(foldCase(name)) ?? [];
}

/** The existing files that a name in an image may mean, best first. */
export function* placesFor(
  image: Located,
  name: string,
  listings: Listings = new Map(),
): Generator<Place> {
  const folders = foldersOf(image);
  const seen = new Set<string>();
  function* existing(paths: string[], exact: boolean): Generator<Place> {
    for (const path of paths) {
      if (!seen.has(path) && exists(path)) yield { path, exact };
      seen.add(path);
    }
  }
  for (const spelling of [name, name.replaceAll('\\', '/')]) {
    yield* existing(
      folders.map((folder) => within(folder, spelling)),
      true,
    );
  }
  const last = lastComponent(name);
  if (last === '') return;
  yield* existing(
    folders.map((folder) => within(folder, last)),
    false,
  );
  for (const folder of folders) {
    const alike = namesAlike(folder, last, listings);
    yield* existing(
      alike.map((entry) => within(folder, entry)),
      false,
    );
  }
}

/** Joins without tidying `..` away, which would go wrong after a link. */
function within(folder: string, name: string): string {
  if (isAbsolute(name)) return name;
  return `${folder}/${name}`.split('/').includes('..') ? `${folder}/${name}` : join(folder, name);
}

/** A file that we may not look at counts, so that the error names the real cause. */
function exists(path: string): boolean {
  try {
    fs.statSync(hostPath(path));
    return true;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EACCES';
  }
}

/** Where a file was looked for, and what may have hidden it, for a message. */
export function lookedIn(folders: readonly string[]): string {
  const odd = folders.flatMap(namesIn).find((name) => !isUtf8Name(name));
  const hint = odd && `; names there such as ${odd} are not UTF-8, so convert them with convmv`;
  return `${folders.join(' and ')}${hint ?? ''}`;
}
