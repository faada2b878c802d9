import * as fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { given, say, type Sentence } from '../advice.js';
import { errnoOf, fileError } from '../errors.js';
import { isUtf8Name } from '../file-names.js';
import { FILESYSTEM_NAME } from '../host/fuse-mount.js';
import { onHost } from '../host/host-error.js';
import { mountAt, type MountEntry } from '../host/mount-table.js';
import { absolutePath, ifPresent, readLink, realPathOf } from '../host/paths.js';
import { shellQuote } from '../printable.js';
import type { MountJob } from './messages.js';

const MOST_LINKS = 40;

/** The path as the mount table has it. The mount itself is not touched, as it may be dead. */
export function resolveMountpoint(given: string): string {
  let path = absolutePath(given);
  for (let links = 0; links < MOST_LINKS && path !== '/'; links++) {
    const parent = dirname(path);
    const place = join(
      ifPresent(() => realPathOf(parent)) ?? resolveMountpoint(parent),
      basename(path),
    );
    const target = mountAt(place) ? undefined : ifPresent(() => readLink(place));
    if (target === undefined) return place;
    path = resolve(dirname(place), target);
  }
  return path;
}

export function isOurs({ type, source }: MountEntry): boolean {
  return (
    type === `fuse.${FILESYSTEM_NAME}` || (type.endsWith('fuse') && source === FILESYSTEM_NAME)
  );
}

/** Asks the mount something that the kernel never answers from its cache. */
export function isDead(mountpoint: string): boolean {
  try {
    fs.statfsSync(mountpoint);
    return false;
  } catch (error) {
    return ['ENOTCONN', 'ECONNABORTED', 'ENXIO'].includes(errnoOf(error) ?? '');
  }
}

/** Makes sure that a resolved path can be mounted on, and makes it if it is missing. */
export function prepareMountpoint(
  mountpoint: string,
  /** An option that was given, and shows more than one file. */
  severalFiles: string | undefined,
): Pick<MountJob, 'onFile' | 'madeFolder'> {
  const refuse = (problem: Sentence): Error => fileError('mount-failed', mountpoint, problem);
  if (!isUtf8Name(mountpoint))
    throw refuse('the path is not valid UTF-8, which a mount point must be. Choose another.');
  const existing = mountAt(mountpoint);
  if (existing && isOurs(existing)) {
    throw refuse(
      `it is in use: ${existing.source} is mounted there. Choose another, or run: imgmount unmount ${shellQuote(mountpoint)}`,
    );
  }
  return onHost(mountpoint, 'use it as the mount point', () => {
    const stats = fs.statSync(mountpoint, { throwIfNoEntry: false });
    if (!stats) return { onFile: false, madeFolder: fs.mkdirSync(mountpoint, { recursive: true }) };
    if (stats.isFile()) {
      if (severalFiles)
        throw refuse(
          say`${given(severalFiles)} shows several files, so it needs a directory. Give one.`,
        );
      return { onFile: true, madeFolder: undefined };
    }
    if (!stats.isDirectory())
      throw refuse('it is neither a directory nor a regular file. Give an empty directory.');
    if (existing)
      throw refuse(`it is in use: ${existing.source} is mounted there. Choose another directory.`);
    if (fs.readdirSync(mountpoint).length > 0) {
      throw refuse(
        'the directory is not empty, and a mount would hide its files. Give an empty or a new one.',
      );
    }
    return { onFile: false, madeFolder: undefined };
  });
}
