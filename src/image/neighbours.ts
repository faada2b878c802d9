import { basename } from 'node:path';
import { ImgmountError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Format, Sample } from '../formats/contract/format.js';
import { formatByExtension, FORMATS } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import { candidatesIn, foldCase, lastComponent } from '../sources/names.js';
import { glance, type Located, type Place, type Source } from '../sources/source.js';
import { sampleOf, signedFormat } from './probe.js';

/** An image that is known from its header alone. */
export interface Neighbour extends Located {
  readonly entry: Source;
  readonly format: Format;
  readonly description: Description;
}

export type Described = Pick<Neighbour, 'path' | 'realPath' | 'entry' | 'description'>;

/** Bounds the work in a crowded folder. The likeliest names are looked at first. */
const MOST_LOOKED_AT = 1000;
const MOST_FETCHED = 32;

/** Undefined if `locate` fails, or finds no image other than `except`. */
export function neighbourAt(locate: () => Source, except?: Located): Neighbour | undefined {
  try {
    const entry = locate();
    const { path, realPath } = entry;
    if (entry.kind !== 'file' || realPath === except?.realPath) return undefined;
    return glance(entry, (file) => {
      const format = signedFormat(sampleOf(file), path);
      return format && { path, realPath, entry, format, description: format.describe(file) };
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

const PART_NAME = /-([sf]\d+|flat|delta|sesparse|ctk)\.vmdk$/i;

/** The images in some folders, other than `image` and those of its `parts` that are named as such. */
export function* neighboursOf(
  image: Located,
  places: readonly Place[],
  parts: readonly string[] = [],
): Generator<Neighbour> {
  const ownName = basename(image.path);
  const ownParts = new Set(parts);
  const isOwn = (name: string): boolean =>
    (ownParts.has(name) && PART_NAME.test(name)) ||
    FORMATS.some(({ series }) => series?.follows(ownName, name));
  const namesOfOthers = (place: Place): string[] =>
    place.names().filter((name) => !(place === places[0] && isOwn(name)));
  const ranked = places.flatMap((place) =>
    namesOfOthers(place).map((name) => {
      const isPart = PART_NAME.test(name);
      const isEntry = FORMATS.some(({ entryFile }) => entryFile === name);
      const tier = isEntry ? 3 : isPart ? 0 : formatByExtension(name) ? 2 : 1;
      return { place, name, rank: tier * 1000 + sharedPrefix(name, ownName) };
    }),
  );
  const most = places.some(({ isRemote }) => isRemote) ? MOST_FETCHED : MOST_LOOKED_AT;
  for (const { place, name } of ranked.sort((a, b) => b.rank - a.rank).slice(0, most)) {
    const neighbour = neighbourAt(() => place.at(name), image);
    if (neighbour) yield neighbour;
  }
}

/** Whether a name in `from` leads to `target`; with `anyGuess`, by any of its readings. */
export function leadsTo(
  from: Pick<Neighbour, 'entry'>,
  name: string,
  target: Located,
  anyGuess: boolean,
): boolean {
  for (const candidate of candidatesIn(from.entry.places, name)) {
    if (ifPresent(() => candidate.source().realPath) === target.realPath) return true;
    if (!anyGuess) break;
  }
  return false;
}

/** The image beside `part` that lists it as one of its files. */
export function ownerOf(part: Source): Neighbour | undefined {
  const ownName = foldCase(basename(part.path));
  const lists = (neighbour: Neighbour, name: string): boolean =>
    foldCase(lastComponent(name)) === ownName && leadsTo(neighbour, name, part, false);
  const owns = (neighbour: Neighbour): boolean | undefined =>
    neighbour.description.parts?.some((name) => lists(neighbour, name));
  // A web server lists no names, but has the likeliest one.
  const likeliest = basename(part.path).replace(PART_NAME, '.vmdk');
  const guessed = part.places[0].isRemote && neighbourAt(() => part.places[0].at(likeliest), part);
  if (guessed && owns(guessed)) return guessed;
  for (const neighbour of neighboursOf(part, part.places)) if (owns(neighbour)) return neighbour;
  return undefined;
}

/** The first file of the series in which `part` is a later one. */
export function firstOfSeries(
  part: Source,
  sample: Sample,
): Pick<Neighbour, 'path' | 'entry'> | undefined {
  const ownName = basename(part.path);
  const name = FORMATS.map(({ series }) => series?.firstName(ownName, sample)).find(Boolean);
  const [found] = name ? candidatesIn(part.places, name) : [];
  return found && { path: found.path, entry: found.source() };
}

function isChild(child: Described, parent: Described): boolean {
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

/** The images beside `image`, in `Snapshots/` or `elsewhere`, that build on it: newest first, leaves before others. */
export function descendantsOf(
  image: Described,
  except?: string,
  elsewhere: readonly Place[] = [],
): Neighbour[] {
  // A remote image is never written, and its folder may hold a whole fleet.
  if (image.entry.places[0].isRemote) return [];
  const folders = image.entry.places.flatMap((place) => [place, place.folder('Snapshots')]);
  const remaining = new Set(
    [...neighboursOf(image, [...folders, ...elsewhere], image.description.parts)].filter(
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
  const modified = ({ entry }: Neighbour): bigint =>
    ifPresent(() => entry.version().modifiedNanoseconds) ?? 0n;
  return found.sort(
    (a, b) => Number(parents.has(a)) - Number(parents.has(b)) || Number(modified(b) - modified(a)),
  );
}

/** The images nearby that have the same base as `image`. */
export function relativesOf(image: Described): Neighbour[] {
  const nearby = [...neighboursOf(image, parentPlaces(image.entry))];
  const seen = new Set<Described>();
  let base = image;
  for (let parent; (parent = nearby.find((one) => !seen.has(one) && isChild(base, one)));) {
    seen.add((base = parent));
  }
  return [...nearby.filter((one) => seen.has(one)), ...descendantsOf(base)];
}

/** Of some images, those that none of the others builds on. */
export function leavesAmong(images: readonly Neighbour[]): Neighbour[] {
  return images.filter((image) => !images.some((other) => isChild(other, image)));
}

/** Where a parent without a usable path is looked for: beside its child, and one folder up. */
export function parentPlaces({ places }: Source): Place[] {
  return [...places, (places.at(-1) as Place).folder('..')];
}
