import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileError, hasCode } from '../../errors.js';
import { HostFile } from '../../host/host-file.js';
import { createHostFile, type IoWrapper } from '../../host/open-file.js';
import { hostPath, ifPresent } from '../../host/paths.js';

const MEMORY_FILESYSTEMS = [0x01021994, 0x858458f6]; // tmpfs and ramfs

interface NamelessOptions {
  readonly wrapIo?: IoWrapper;
  readonly mayUseMemory?: boolean;
}

/** A new file on disk with no name, so that nothing is left of it however the process ends. */
export function createNameless(purpose: string, options: NamelessOptions = {}): HostFile {
  return placeNameless(purpose, options).file;
}

/** `createNameless`, which also tells the folder that it chose. */
export function placeNameless(
  purpose: string,
  { wrapIo, mayUseMemory }: NamelessOptions = {},
): { file: HostFile; folder: string } {
  // Not beside the image: even a short-lived name would change an evidence folder's time.
  const folders = [process.env.TMPDIR, '/var/tmp', '/tmp', process.env.HOME].flatMap((folder) => {
    const type = folder && ifPresent(() => Number(fs.statfsSync(hostPath(folder)).type));
    return folder && typeof type === 'number'
      ? { folder, isMemory: MEMORY_FILESYSTEMS.includes(type) }
      : [];
  });
  const onDisk = folders.filter(({ isMemory }) => !isMemory);
  for (const { folder } of new Set([...onDisk, ...(mayUseMemory ? folders : [])])) {
    const path = join(folder, `.imgmount-${randomBytes(6).toString('hex')}`);
    try {
      const name = `(${purpose} in ${folder})`;
      const file = createHostFile(path, { name, wrapIo, throwaway: true, mode: 0o600 });
      fs.unlinkSync(hostPath(path));
      return { file, folder };
    } catch (error) {
      if (!hasCode(error, 'permission', 'read-only', 'no-space')) throw error;
    }
  }
  throw fileError(
    'io',
    `(${purpose})`,
    'no directory on disk can hold it.',
    'Set TMPDIR to one that is not a tmpfs.',
  );
}
