import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { backingFileOf } from '../host/loop.js';
import { mountAt, mountTable, type MountEntry } from '../host/mount-table.js';
import { ifPresent, isAtOrUnder } from '../host/paths.js';
import type { Registered } from './registry.js';

// No list of a guest's mounts is kept, as a killed command would leave it incomplete. They are
// told from the mount table instead.

export function ownerOf({ recordPath }: Registered): number | undefined {
  return ifPresent(() => fs.lstatSync(dirname(recordPath)).uid);
}

/** The mounts of a daemon's guest, each before the one that it lies on. None of them is touched. */
export function guestMountsOf(record: Registered): MountEntry[] {
  const { guest, mountpoint: files } = record;
  if (!guest) return [];
  const user = ownerOf(record);
  const isOnOurFile = ({ source }: MountEntry): boolean => {
    const file = backingFileOf(source);
    // Once the daemon's own mount is detached, a loop device shows its file as if that were the root.
    return file === undefined
      ? dirname(source) === files
      : [files, '/'].includes(dirname(file)) && file.includes('.raw');
  };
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
