import { basename } from 'node:path';
import { IGNORE_MACHINE_STATE, USE_OVERLAY, USE_READ_ONLY } from '../advice.js';
import { fileError } from '../errors.js';
import { MOST_NAMES } from '../host/paths.js';
import { shellQuote } from '../printable.js';
import { foldCase } from '../sources/names.js';
import type { Place, Source } from '../sources/source.js';

export function refuseIfVmwareLocked({ path, realPath, places }: Source): void {
  const lock = [basename(path), realPath]
    .map((name) => places[0].find(`${name}.lck`))
    .find(Boolean);
  if (lock === undefined) return;
  throw fileError(
    'in-use',
    path,
    `VMware's lock ${lock} lies beside it, so its VM may be running.`,
    'Shut the VM down first.',
    USE_READ_ONLY,
    USE_OVERLAY,
    IGNORE_MACHINE_STATE,
    `If it is not running, remove the lock: rm -r ${shellQuote(lock)}`,
  );
}

const LISTED_LOCKS = new WeakMap<Place, Set<string>>();

/** For thousands of files in one folder: it asks the folder's listing, where that is whole. */
export function mayBeVmwareLocked(place: Place, name: string): boolean {
  const names = place.names();
  if (names.length === 0 || names.length >= MOST_NAMES)
    return place.find(`${name}.lck`) !== undefined;
  let locks = LISTED_LOCKS.get(place);
  if (!locks) {
    locks = new Set(names.filter((entry) => /\.lck$/i.test(entry)).map(foldCase));
    LISTED_LOCKS.set(place, locks);
  }
  return locks.size > 0 && locks.has(foldCase(`${name}.lck`));
}
