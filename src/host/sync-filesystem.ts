import * as fs from 'node:fs';
import { release } from 'node:os';
import { foreign, isLinux } from './libc.js';
import { ifPresent } from './paths.js';

/** ext4, XFS, btrfs and tmpfs. Others, such as FUSE, may answer without asking their storage. */
const FLUSHED_WHOLE = [0xef53, 0x58465342, 0x9123683e, 0x01021994];

const syncfs = foreign<[number]>('int syncfs(int)');

/** Before Linux 5.8, `syncfs` succeeds even if a page could not be written. */
function reportsErrors(): boolean {
  const [major = 0, minor = 0] = release().split('.').map(parseFloat);
  return isLinux && (major > 5 || (major === 5 && minor >= 8));
}

/**
 * Flushes the whole filesystem of a folder, and returns its device if every file on that is now
 * durable. Otherwise each file needs its own flush, which also tells whose error it was.
 */
export function syncFilesystemOf(folder: string): bigint | undefined {
  const descriptor = reportsErrors() ? ifPresent(() => fs.openSync(folder, 'r')) : undefined;
  if (descriptor === undefined) return undefined;
  try {
    return ifPresent(() =>
      FLUSHED_WHOLE.includes(fs.statfsSync(folder).type) && syncfs(descriptor) === 0
        ? fs.fstatSync(descriptor, { bigint: true }).dev
        : undefined,
    );
  } finally {
    fs.closeSync(descriptor);
  }
}
