import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { backingFileOf } from '../host/loop.js';
import { mountAt, mountTable, type MountEntry } from '../host/mount-table.js';
import { ifPresent, isAtOrUnder } from '../host/paths.js';
import type { Registered } from './registry.js';

// No list of a guest's mounts is kept, as a killed command would leave it incomplete. They are
// told from the mount table instead.

/**
 * What the names of a daemon's files hold, and no volume's own name can. Once its mount is
 * detached, a loop device shows nothing else of where its file is.
 */
export const markOf = (mountpoint: string): string => `@${basename(dirname(mountpoint))}`;

export function ownerOf({ recordPath }: Registered): number | undefined {
  return ifPresent(() => fs.lstatSync(dirname(recordPath)).uid);
}

/** The mounts of a daemon's guest, each before the one that it lies on. None of them is touched. */
export function guestMountsOf(record: Registered): MountEntry[] {
  const { guest, mountpoint: files } = record;
  if (!guest) return [];
  const user = ownerOf(record);
  const isOnOurFile = ({ source }: MountEntry): boolean =>
    (backingFileOf(source) ?? source).includes(markOf(files));
  const table = mountTable();
  const depthOf = (entry: MountEntry): number => {
    const parent = table.find(({ id }) => id === entry.parentId && id !== entry.id);
    return parent ? depthOf(parent) + 1 : 0;
  };
  return (
    table
      .filter(
        ({ mountpoint }) =>
          isAtOrUnder(mountpoint, guest.folder) || dirname(mountpoint) === dirname(files),
      )
      // Another user's record could name any path.
      .filter((entry) => (user === 0 || entry.owner === user) && isOnOurFile(entry))
      .sort((a, b) => depthOf(b) - depthOf(a))
  );
}

export function hasOwnMount({ mountpoint, device, closing }: Registered): boolean {
  return mountAt(mountpoint)?.device === device && !closing;
}

/** Whether anything of a daemon's is in the mount table. */
export function isMounted(record: Registered): boolean {
  return hasOwnMount(record) || (!record.closing && guestMountsOf(record).length > 0);
}
