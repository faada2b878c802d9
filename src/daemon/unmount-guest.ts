import { fileError } from '../errors.js';
import { abortConnection, unmountFuse } from '../host/fuse-mount.js';
import { holdersOf, mountAt, mountTable, type MountEntry } from '../host/mount-table.js';
import { isZombie } from '../host/processes.js';
import { shellQuote } from '../printable.js';
import { guestMountsOf, hasOwnMount, isMounted, ownerOf } from './guest-mounts.js';
import type { Notify } from './messages.js';
import { resolveMountpoint } from './mountpoint.js';
import { holdsImage, visibleRecords, type Registered } from './registry.js';
import {
  awaitDeath,
  awaitEnd,
  cannotUnmount,
  isRunning,
  tidyUpAfter,
  unmountImage,
  whoHolds,
} from './unmount.js';

const isAlive = (record: Registered): boolean => isRunning(record) && !isZombie(record.pid);

/** The daemon whose guest is on `folder`, or was until a moment ago. */
export function guestAt(folder: string): Registered | undefined {
  const records = visibleRecords().filter(({ guest }) => guest?.folder === folder);
  return (
    records.find((record) => isRunning(record) && isMounted(record)) ??
    records.find(isMounted) ??
    (mountAt(folder) ? undefined : records.find((record) => isRunning(record) || record.failure))
  );
}

/** `unmountImage`, for a guest's folder too. An image stands for its only mount. */
export function unmountAnything(given: string, notify: Notify): Promise<void> {
  const path = resolveMountpoint(given);
  const [only, another] = visibleRecords().filter(
    (record) => holdsImage(record, path) && isRunning(record),
  );
  const record = guestAt(path) ?? (only?.guest && !another ? only : undefined);
  const around =
    mountAt(path) &&
    visibleRecords().find((one) =>
      guestMountsOf(one).some(({ mountpoint }) => mountpoint === path),
    );
  if (!record && around?.guest)
    throw fileError(
      'invalid-argument',
      path,
      'it is a part of a guest.',
      `To unmount all of it, run: imgmount unmount ${shellQuote(around.guest.folder)}`,
    );
  return record ? unmountGuest(record, notify) : unmountImage(given, notify);
}

/** Returns once the image is flushed, closed and unlocked. A busy guest is left whole. */
export async function unmountGuest(record: Registered, notify: Notify): Promise<void> {
  if (!isAlive(record) && isMounted(record)) return clearDeadGuest(record, notify);
  const mounts = guestMountsOf(record);
  refuseIfBusy(record, mounts);
  for (const entry of mounts) {
    const complaint = unmountFuse(entry.mountpoint);
    // The daemon may be taking them away itself, after a signal.
    if (!complaint || mountAt(entry.mountpoint)?.id !== entry.id) continue;
    throw /busy/i.test(complaint)
      ? busy(entry.mountpoint, whoHolds(entry.mountpoint))
      : cannotUnmount(entry, complaint);
  }
  // A driver may still be writing out. The daemon ends when that has let go.
  if (hasOwnMount(record)) unmountFuse(record.mountpoint, true);
  await awaitEnd(record, notify);
}

export async function clearIfDead(record: Registered | undefined, notify: Notify): Promise<void> {
  if (record && !isAlive(record) && isMounted(record)) await clearDeadGuest(record, notify);
}

async function clearDeadGuest(record: Registered, notify: Notify): Promise<void> {
  const own = hasOwnMount(record) ? mountAt(record.mountpoint) : undefined;
  if (own && isRunning(record)) abortConnection(own);
  // The lowest first: that takes the rest along, and no path leads through a dead filesystem.
  for (const entry of [...guestMountsOf(record).reverse(), ...(own ? [own] : [])]) {
    const complaint = mountAt(entry.mountpoint) && unmountFuse(entry.mountpoint, true);
    if (complaint && mountAt(entry.mountpoint)?.id === entry.id)
      throw cannotUnmount(entry, complaint);
  }
  await awaitDeath(record);
  tidyUpAfter(record, ownerOf(record));
  const loss = record.readOnly
    ? ''
    : ` The guest's latest changes may be lost: run "imgmount fsck" on ${record.image}.`;
  notify(`${record.guest?.folder}: its daemon had died; cleared the stale mounts.${loss}`);
}

const busy = (path: string, why: string): Error =>
  fileError('in-use', path, `it is busy: ${why}.`, 'Release it, and unmount again.');

function refuseIfBusy(record: Registered, mounts: readonly MountEntry[]): void {
  const ids = new Set(mounts.map(({ id }) => id));
  // Not ours to undo: unmounting a bound /dev could take the host's own mounts along.
  const foreign = mountTable().find(({ id, parentId }) => ids.has(parentId) && !ids.has(id));
  if (foreign)
    throw busy(
      record.guest?.folder ?? '',
      `${foreign.source} is mounted on ${foreign.mountpoint} (run: umount ${shellQuote(foreign.mountpoint)})`,
    );
  for (const { mountpoint } of mounts.filter(({ parentId }) => !ids.has(parentId))) {
    const { loops, processes } = holdersOf(mountpoint);
    if (loops.length + processes.length > 0) throw busy(mountpoint, whoHolds(mountpoint));
  }
}
