import { foldCase, lastComponent } from '../sources/names.js';
import type { Place } from '../sources/source.js';

/** What stays of a name when a machine is renamed. */
const ENDING = /(-\d{6})?(-(flat|delta|sesparse|ctk|[sf]\d{3,}))?\.\w+$/;
/** What browsers and file managers add to a copy. */
const COPY_MARK = / ?\(\d+\)| - copy| copy|\.(bak|old|orig)$/g;
const MOST_TWINS = 3;
const MOST_LOOKED_AT = 16;

/** Names the files that a missing one may have become. `isFree` says that nothing else uses one. */
export function twinAdvice(
  place: Place,
  missing: string,
  isFree: (name: string) => boolean,
): string | undefined {
  const wanted = foldCase(lastComponent(missing));
  const ending = ENDING.exec(wanted)?.[0];
  const others = place.names().filter((name) => foldCase(name) !== wanted);
  const stem = wanted.replace(/\.\w+$/, '');
  const likeness: ((name: string) => boolean)[] = [
    (name) => name.replace(COPY_MARK, '') === wanted,
    // Where only a descriptor is lost, its extent can be opened.
    (name) =>
      name.startsWith(stem) &&
      /^-(flat|delta|sesparse|[sf]001)\.vmdk$/.test(name.slice(stem.length)),
    (name) => ending !== undefined && ENDING.exec(name)?.[0] === ending,
  ];
  const twins = likeness
    .map((isAlike) => others.filter((name) => isAlike(foldCase(name))))
    .map((names) => (names.length > MOST_LOOKED_AT ? [] : names.filter(isFree)))
    .find(({ length }) => length > 0 && length <= MOST_TWINS);
  return twins && mayBeNow(twins);
}

export function mayBeNow(names: readonly string[]): string {
  return `It may now be ${names.join(' or ')}.`;
}
