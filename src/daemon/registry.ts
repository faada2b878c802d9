import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileError } from '../errors.js';
import { currentUser } from '../host/fuse-mount.js';
import { mountAt } from '../host/mount-table.js';
import { ifPresent, namesIn } from '../host/paths.js';
import type { Failure, GuestJob } from './messages.js';

/** What a daemon keeps on file for `list` and `unmount`. It removes the file when it ends well. */
export interface DaemonRecord {
  readonly pid: number;
  /** Tells the daemon from a later process with its pid. */
  readonly startedAt: string;
  readonly mountpoint: string;
  readonly device: string;
  readonly path: string;
  readonly image: string;
  readonly otherImages?: readonly string[];
  readonly format: string;
  readonly overlay?: string;
  readonly size: number;
  readonly readOnly: boolean;
  readonly transport: string;
  readonly madeFolder?: string;
  readonly logPath?: string;
  /** With it, `madeFolder` is the private work folder. `names` are those of its volumes. */
  readonly guest?: GuestJob & { readonly names?: readonly string[] };
  readonly closing?: boolean;
  readonly failure?: Failure;
}

export interface Registered extends DaemonRecord {
  readonly recordPath: string;
}

/** These depend on the user alone, so that root finds another user's daemon. */
function foldersOf(uid: number): string[] {
  return [...(uid === 0 ? ['/run/imgmount'] : []), `/tmp/imgmount-${uid}`];
}

function isPrivate(folder: string, uid: number): boolean {
  const stats = ifPresent(() => fs.lstatSync(folder));
  return (
    stats !== undefined && stats.isDirectory() && stats.uid === uid && (stats.mode & 0o077) === 0
  );
}

/** This user's folder for records and logs, made if it is missing. */
export function stateFolder(): string {
  const { uid } = currentUser();
  const folders = foldersOf(uid);
  for (const folder of folders) {
    ifPresent(() => fs.mkdirSync(folder, 0o700));
    if (isPrivate(folder, uid)) return folder;
  }
  throw fileError(
    'mount-failed',
    folders.join(' or '),
    'imgmount keeps its records here, but the directory cannot be made or is not private to you. Remove it.',
  );
}

export function saveRecord(record: DaemonRecord, folder: string): Registered {
  const recordPath = join(folder, `${record.pid}-${record.startedAt}.json`);
  fs.writeFileSync(`${recordPath}.new`, JSON.stringify(record));
  fs.renameSync(`${recordPath}.new`, recordPath);
  return { ...record, recordPath };
}

export function loadRecord(recordPath: string): Registered | undefined {
  return ifPresent(() => ({
    ...(JSON.parse(fs.readFileSync(recordPath, 'utf8')) as DaemonRecord),
    recordPath,
  }));
}

export function recordsOf(uid = currentUser().uid): Registered[] {
  return foldersOf(uid)
    .filter((folder) => isPrivate(folder, uid))
    .flatMap((folder) =>
      (ifPresent(() => fs.readdirSync(folder)) ?? []).map((name) => join(folder, name)),
    )
    .flatMap((path) => (path.endsWith('.json') && loadRecord(path)) || []);
}

/** This user's records, and for root those of everyone. */
export function visibleRecords(): Registered[] {
  const { uid } = currentUser();
  const names = uid === 0 ? (ifPresent(() => fs.readdirSync('/tmp')) ?? []) : [];
  const others = names.flatMap((name) => /^imgmount-(\d+)$/.exec(name)?.[1] ?? []).map(Number);
  return [...new Set([uid, ...others])].flatMap((user) => recordsOf(user));
}

/** Removes what a daemon leaves behind, except a log that has something to say. */
export function tidyUp(record: Partial<Registered>): void {
  const { recordPath, logPath, mountpoint, madeFolder, guest } = record;
  if (logPath) ifPresent(() => fs.lstatSync(logPath).size === 0 && fs.unlinkSync(logPath));
  if (guest && !mountAt(guest.folder)) {
    for (const name of guest.names ?? []) removeEmpty(join(guest.folder, name));
    removeMade(guest.folder, guest.madeFolder);
  }
  if (guest && madeFolder)
    for (const name of namesIn(madeFolder)) removeEmpty(join(madeFolder, name));
  removeMade(mountpoint, madeFolder);
  if (recordPath) ifPresent(() => fs.unlinkSync(recordPath));
}

const removeEmpty = (folder: string): void => ifPresent(() => fs.rmdirSync(folder));

function removeMade(innermost: string | undefined, outermost: string | undefined): void {
  for (
    let folder = innermost;
    folder && outermost && folder.startsWith(outermost);
    folder = join(folder, '..')
  ) {
    removeEmpty(folder);
    if (folder === '/') break;
  }
}

export function holdsImage(
  { image, otherImages = [] }: DaemonRecord,
  realPath: string | undefined,
): boolean {
  return [image, ...otherImages].some((held) => held === realPath);
}
