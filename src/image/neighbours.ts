import { basename, dirname, join } from 'node:path';
import { ImgmountError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Format } from '../formats/contract/format.js';
import { formatByExtension, FORMATS } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import { openHostFile } from '../host/open-file.js';
import { ifPresent, namesIn, realPathOf } from '../host/paths.js';
import { withPinned, type PinnedPath } from '../host/pinned-path.js';
import { foldCase, foldersOf, lastComponent, placesFor, type Located } from './places.js';
import { sampleOf, signedFormat } from './probe.js';

/** An image that lies near another, known from its header alone. */
export interface Neighbour extends Located {
  readonly format: Format;
  readonly description: Description;
  readonly modified: bigint;
}

/** Bounds the work in a crowded folder. The likeliest names are looked at first. */
const MOST_LOOKED_AT = 1000;

/** Reads a file without locking it, and closes it again. */
export function glance<Result>(pinned: PinnedPath, look: (file: HostFile) => Result): Result {
  const file = openHostFile(pinned, { writable: false, lock: 'none' });
  try {
    return look(file);
  } finally {
    file.close();
  }
}

export function neighbourAt(path: string, except?: Located): Neighbour | undefined {
  try {
    return withPinned(path, (pinned) => {
      if (!pinned.stats.isFile() || pinned.realPath === except?.realPath) return undefined;
      return glance(pinned, (file) => {
        const format = signedFormat(sampleOf(file), path);
        if (!format) return undefined;
        const { realPath, stats } = pinned;
        return {
          path,
          realPath,
          format,
          description: format.describe(file),
          modified: stats.mtimeNs,
        };
      });
    });
  } catch (error) {
    if (error instanceof ImgmountError) return undefined;
    throw error;
  }
}

function sharedPrefix(a: string, b: string): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

/** The images in some folders, other than `image`. */
export function* neighboursOf(image: Located, folders: readonly string[]): Generator<Neighbour> {
  const ownName = basename(image.path);
  const ranked = folders.flatMap((folder) =>
    namesIn(folder).map((name) => {
      const isPart = /-([sf]\d+|flat|delta|sesparse|ctk)\.vmdk$/i.test(name);
      const isEntry = FORMATS.some(({ entryFile }) => entryFile === name);
      const tier = isEntry ? 3 : isPart ? 0 : formatByExtension(name) ? 2 : 1;
      return { path: join(folder, name), rank: tier * 1000 + sharedPrefix(name, ownName) };
    }),
  );
  for (const { path } of ranked.sort((a, b) => b.rank - a.rank).slice(0, MOST_LOOKED_AT)) {
    const neighbour = neighbourAt(path, image);
    if (neighbour) yield neighbour;
  }
}

/** Whether a name in `from` leads to `target`; with `anyGuess`, by any of its readings. */
function leadsTo(from: Located, name: string, target: Located, anyGuess: boolean): boolean {
  for (const { path } of placesFor(from, name)) {
    if (ifPresent(() => realPathOf(path)) === target.realPath) return true;
    if (!anyGuess) break;
  }
  return false;
}

/** The image beside `part` that lists it as one of its files. */
export function ownerOf(part: Located): Neighbour | undefined {
  const ownName = foldCase(basename(part.path));
  const lists = (neighbour: Neighbour, name: string): boolean =>
    foldCase(lastComponent(name)) === ownName && leadsTo(neighbour, name, part, false);
  for (const neighbour of neighboursOf(part, foldersOf(part))) {
    if (neighbour.description.parts?.some((name) => lists(neighbour, name))) return neighbour;
  }
  return undefined;
}

type Described = Located & { readonly description: Description };

function isChild(child: Neighbour, parent: Described): boolean {
  const link = child.description.parent;
  if (!link) return false;
  const { id, uuid } = parent.description;
  if (link.uuid !== undefined) return link.uuid === uuid;
  const sameId = id !== undefined && (link.ids?.includes(id) ?? false);
  // VirtualBox keeps a child in Snapshots/, with a path that is stale once the folder has moved.
  const sameName = (name: string): boolean =>
    foldCase(lastComponent(name)) === foldCase(basename(parent.path));
  return link.names.some(
    (name) => (sameId && sameName(name)) || leadsTo(child, name, parent, sameId),
  );
}

/** The images beside `image`, or in `Snapshots/`, that build on it: newest first, leaves before others. */
export function descendantsOf(image: Described, except?: string): Neighbour[] {
  const folders = foldersOf(image).flatMap((folder) => [folder, join(folder, 'Snapshots')]);
  const remaining = new Set(
    [...neighboursOf(image, folders)].filter(
      ({ description, realPath }) => description.parent && realPath !== except,
    ),
  );
  const family: Described[] = [image];
  const found: Neighbour[] = [];
  const parents = new Set<Described>();
  for (const member of family) {
    for (const candidate of remaining) {
      if (!isChild(candidate, member)) continue;
      remaining.delete(candidate);
      parents.add(member);
      family.push(candidate);
      found.push(candidate);
    }
  }
  return found.sort(
    (a, b) => Number(parents.has(a)) - Number(parents.has(b)) || Number(b.modified - a.modified),
  );
}

/** Where a parent without a usable path is looked for: beside its child, and one folder up. */
export function parentFolders(child: Located): string[] {
  return [...foldersOf(child), dirname(dirname(child.realPath))];
}
