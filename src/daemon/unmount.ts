import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileError } from '../errors.js';
import { abortConnection, currentUser, unmountFuse } from '../host/fuse-mount.js';
import {
  holdersOf,
  mountAt,
  mountTable,
  unmountReaches,
  type MountEntry,
} from '../host/mount-table.js';
import { ifPresent, realPathOf } from '../host/paths.js';
import { isZombie, startTimeOf } from '../host/processes.js';
import { shellQuote } from '../printable.js';
import { isMounted } from './guest-mounts.js';
import { errorOf, type Notify } from './messages.js';
import { isDead, isOurs, resolveMountpoint } from './mountpoint.js';
import {
  holdsImage,
  loadRecord,
  recordsOf,
  tidyUp,
  visibleRecords,
  type Registered,
} from './registry.js';

const POLL_MS = 5;
/** A loop device lets go of its file a moment after its own unmount. */
const BUSY_PATIENCE_MS = 1000;
/** A daemon that has not begun to close by then is still serving someone. */
const END_PATIENCE_MS = 5000;

export function isRunning({ pid, startedAt }: Registered): boolean {
  return startTimeOf(pid) === startedAt;
}

export function recordOf(entry: MountEntry): Registered | undefined {
  const records = recordsOf(entry.owner).filter(
    ({ mountpoint, device, closing }) =>
      mountpoint === entry.mountpoint && device === entry.device && !closing,
  );
  return records.find(isRunning) ?? records[0];
}

/** A killed daemon may linger, while one of its threads waits in the kernel for the mount. */
export function isAbandoned(entry: MountEntry): boolean {
  const record = recordOf(entry);
  if (record && (!isRunning(record) || isZombie(record.pid))) return true;
  return isDead(entry.mountpoint);
}

/** Returns once the image is flushed, closed and unlocked. Throws if any of that failed. */
export async function unmountImage(
  given: string,
  notify: Notify = () => undefined,
  whenBusy = 'Release it, and unmount again.',
): Promise<void> {
  const mountpoint = findMountpoint(given);
  const entry = mountAt(mountpoint);
  if (!entry || !isOurs(entry)) {
    // Unmounted by other means, its daemon may still be flushing, or have failed to.
    const record = visibleRecords().find(
      (candidate) =>
        candidate.mountpoint === mountpoint && (isRunning(candidate) || candidate.failure),
    );
    if (record && !entry) return awaitEnd(record, notify);
    throw fileError(
      'not-found',
      mountpoint,
      'no image is mounted there. "imgmount list" shows the mounts.',
    );
  }
  const record = recordOf(entry);
  if (isAbandoned(entry)) return clearDeadMount(entry, notify);
  await unmountWhenIdle(entry, whenBusy);
  if (record) await awaitEnd(record, notify);
}

/** The raw file's path stands for its mount point, and so does an image that is mounted once. */
function findMountpoint(given: string): string {
  const path = resolveMountpoint(given);
  const entry = mountAt(path) ?? mountAt(dirname(path));
  if (entry && isOurs(entry)) return originalOf(entry).mountpoint;
  const [only, another] = mountAt(path)
    ? []
    : recordsOf().filter((record) => holdsImage(record, path) && isRunning(record));
  return only && !another ? only.mountpoint : path;
}

/** The daemon's own mount, of which a shared bind mount may show a copy elsewhere. */
function originalOf(entry: MountEntry): MountEntry {
  const table = mountTable();
  const isOriginal = (other: MountEntry): boolean =>
    other.device === entry.device &&
    unmountReaches(other, entry, table) &&
    recordOf(other) !== undefined;
  return table.find(isOriginal) ?? entry;
}

export async function clearDeadMount(entry: MountEntry, notify: Notify): Promise<void> {
  const record = recordOf(entry);
  const { loops } = holdersOf(entry.mountpoint);
  if (record && isRunning(record)) abortConnection(entry);
  const complaint =
    mountAt(entry.mountpoint)?.id === entry.id && unmountFuse(entry.mountpoint, true);
  if (complaint) throw cannotUnmount(entry, complaint);
  if (record) await awaitDeath(record);
  if (record) tidyUpAfter(record, entry.owner);
  notify(`${entry.mountpoint}: its daemon had died; cleared the stale mount.`);
  for (const { device, mountpoints } of loops) {
    const release =
      mountpoints.length > 0
        ? `umount ${mountpoints.map(shellQuote).join(' ')}`
        : `losetup -d ${device}`;
    notify(
      `${device} has lost its disk. Run "${release}", mount the image again, and fsck the guest.`,
    );
  }
}

/** A daemon that was killed a moment ago may not have let go of its locks yet. */
export async function awaitDeath(record: Registered): Promise<void> {
  for (let waited = 0; isRunning(record) && waited < END_PATIENCE_MS; waited += POLL_MS)
    await sleep(POLL_MS);
}

/** Another user's record could name any path, so root removes nothing on its word. */
export function tidyUpAfter(record: Registered, owner = currentUser().uid): void {
  if (owner === currentUser().uid) tidyUp(record);
}

async function unmountWhenIdle(entry: MountEntry, whenBusy: string): Promise<void> {
  const { mountpoint, device } = entry;
  const table = mountTable();
  const copy = table.find(
    (other) =>
      device &&
      other.device === device &&
      other.mountpoint !== mountpoint &&
      !unmountReaches(entry, other, table),
  );
  if (copy) {
    throw fileError(
      'in-use',
      mountpoint,
      `it is busy: it is also mounted on ${copy.mountpoint}. First run: umount ${shellQuote(copy.mountpoint)}`,
    );
  }
  const deadline = Date.now() + BUSY_PATIENCE_MS;
  for (let complaint; (complaint = unmountFuse(mountpoint)); await sleep(10 * POLL_MS)) {
    // A guest that is mounted over the path hides it, which gives another complaint.
    if (!/busy/i.test(complaint) && holdersOf(mountpoint).loops.length === 0)
      throw cannotUnmount(entry, complaint);
    if (Date.now() > deadline)
      throw fileError('in-use', mountpoint, `it is busy: ${whoHolds(mountpoint)}.`, whenBusy);
  }
}

export function cannotUnmount({ mountpoint }: MountEntry, complaint: string): Error {
  return fileError(
    'permission',
    mountpoint,
    `cannot unmount it (${complaint}). Do it as the user who mounted it, or with sudo.`,
  );
}

export function whoHolds(mountpoint: string): string {
  const { loops, processes } = holdersOf(mountpoint);
  const reasons = loops.map(({ device, mountpoints }) =>
    mountpoints.length > 0
      ? `the loop device ${device} is mounted on ${mountpoints.join(' and ')} (run: umount ${mountpoints.map(shellQuote).join(' ')})`
      : `the loop device ${device} is attached to it (run: losetup -d ${device})`,
  );
  if (processes.length > 0) reasons.push(`it is open in ${processes.join(', ')}`);
  if (reasons.length === 0) reasons.push('this process, or one of another user, has it open');
  return reasons.join('; ');
}

export async function awaitEnd(record: Registered, notify: Notify): Promise<void> {
  const { recordPath, logPath, pid } = record;
  const mountpoint = record.guest?.folder ?? record.mountpoint;
  const deadline = Date.now() + END_PATIENCE_MS;
  // The record goes only after the image is closed.
  let latest: Registered | undefined;
  for (; (latest = loadRecord(recordPath)) && isRunning(record); await sleep(POLL_MS)) {
    if (latest.closing || Date.now() < deadline) continue;
    throw fileError(
      'in-use',
      mountpoint,
      `it is detached, but process ${pid} still serves it to a loop device, an open file or ` +
        'another mount namespace. The image stays locked until that lets go.',
    );
  }
  latest &&= loadRecord(recordPath);
  const lines = ifPresent(() =>
    fs
      .readFileSync(logPath ?? '', 'utf8')
      .trimEnd()
      .split('\n'),
  )?.filter(Boolean);
  if (lines?.length)
    notify(
      `${logPath} has ${lines.length === 1 ? 'a message' : `${lines.length} messages`} from this mount; the last: ${lines.at(-1)?.replace(/^\S+ imgmount: /, '')}`,
    );
  if (!latest) return;
  tidyUpAfter(latest, fs.lstatSync(dirname(recordPath)).uid);
  throw latest.failure
    ? errorOf(latest.failure)
    : fileError(
        'io',
        latest.image,
        'its daemon died before it had flushed. Run "imgmount check" on it.',
      );
}

/** Waits for daemons that were unmounted by other means and still hold this image or place. */
export async function awaitLeavers(images: readonly string[], mountpoint: string): Promise<void> {
  const realPaths = images.map((image) => ifPresent(() => realPathOf(image)));
  for (const record of recordsOf()) {
    if (isMounted(record)) continue;
    const isHere = (record.guest?.folder ?? record.mountpoint) === mountpoint;
    if (!isRunning(record)) {
      // The user may have put the folders to other use since.
      const guest = record.guest && { ...record.guest, madeFolder: undefined, names: [] };
      if (!record.failure || isHere)
        tidyUp({ ...record, guest, madeFolder: guest && record.madeFolder });
    } else if (isHere || realPaths.some((path) => holdsImage(record, path))) {
      // Whatever keeps it from ending shows again, better explained, as the image's lock.
      await awaitEnd(record, () => undefined).catch(() => undefined);
    }
  }
}
