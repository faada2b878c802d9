import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { errnoOf, runAll } from '../../errors.js';
import { onHost } from '../../host/host-error.js';
import type { HostFile } from '../../host/host-file.js';
import { createHostFile, syncFolder, syncTimes, type IoWrapper } from '../../host/open-file.js';
import { hostPath } from '../../host/paths.js';
import { candidatesIn } from '../names.js';
import type { Source } from '../source.js';

/** A new file is private until it has the image's owner and permissions. */
const PRIVATE_MODE = 0o600;
const PERMISSION_BITS = 0o777;
const SAME_OWNER = -1;
/** How a filesystem says that it has no owners or modes, or that we may not give them. */
const REFUSALS = ['EPERM', 'EINVAL', 'ENOSYS', 'ENOTSUP', 'EOPNOTSUPP'];

/** The open image that is being resized. */
export interface Resized {
  readonly source: Source;
  readonly file: HostFile;
  readonly wrapIo: IoWrapper | undefined;
  notice(message: string): void;
  /** Takes over a file that is to replace the image's own, and closes it in the end. */
  adopt(file: HostFile): void;
  replaced(file: HostFile): void;
}

/** The files that one resize makes beside an image. */
export class FilesBeside {
  private readonly folder: string;
  /** What was made here, and is no part of the image yet. */
  private unused: string[] = [];

  constructor(private readonly image: Resized) {
    this.folder = dirname(image.source.realPath);
  }

  isTaken(name: string): boolean {
    const { places } = this.image.source;
    // A link that leads nowhere has a name too.
    const isListed = (folder: string): boolean =>
      onHost(join(folder, name), 'create it', () =>
        Boolean(fs.lstatSync(hostPath(join(folder, name)), { throwIfNoEntry: false })),
      );
    return places.some(({ path }) => isListed(path)) || !candidatesIn(places, name).next().done;
  }

  addPart(name: string, fill: (file: HostFile) => void): void {
    const path = join(this.folder, basename(name));
    const file = this.create(path, path);
    runAll([() => this.complete(file, path, fill), () => file.close()]);
  }

  replaceOwnFile(content: Buffer): HostFile {
    const { image, folder } = this;
    const draft = join(folder, `.imgmount-${randomBytes(6).toString('hex')}.partial`);
    const file = this.create(draft, image.source.path);
    // The old file stays open too, so that the name is locked at every moment.
    image.adopt(file);
    this.complete(file, draft, () => file.writeBytes(0, content));
    // The parts' names first: the new content must never be seen without them.
    syncFolder(folder);
    onHost(image.source.path, 'replace it', () =>
      fs.renameSync(hostPath(draft), hostPath(image.source.realPath)),
    );
    this.unused = [];
    image.replaced(file);
    syncFolder(folder);
    return file;
  }

  /** Removes the files that the image has not come to use. */
  discard(): void {
    for (const path of this.unused.splice(0)) fs.rmSync(hostPath(path), { force: true });
  }

  private create(path: string, name: string): HostFile {
    const { wrapIo } = this.image;
    const file = createHostFile(path, { name, wrapIo, mode: PRIVATE_MODE, lock: true });
    this.unused.push(path);
    return file;
  }

  private complete(file: HostFile, path: string, fill: (file: HostFile) => void): void {
    onHost(path, 'set its permissions', () => this.copyAccess(file.descriptor()));
    fill(file);
    file.sync();
    syncTimes(path);
  }

  /** A resize under sudo must not lock the hypervisor's user out of the disk. */
  private copyAccess(descriptor: number): void {
    const { uid, gid, mode } = fs.fstatSync(this.image.file.descriptor());
    unlessRefused(() => fs.fchownSync(descriptor, SAME_OWNER, gid));
    unlessRefused(() => fs.fchmodSync(descriptor, mode & PERMISSION_BITS));
    unlessRefused(() => fs.fchownSync(descriptor, uid, gid));
    const made = fs.fstatSync(descriptor);
    if (made.uid === uid && made.gid === gid) return;
    this.image.notice(
      `${this.image.source.path}: its new files could not be given its owner (${uid}:${gid}). ` +
        'If the hypervisor cannot open them, set that with chown.',
    );
  }
}

function unlessRefused(change: () => void): void {
  try {
    change();
  } catch (error) {
    if (!REFUSALS.includes(errnoOf(error) ?? '')) throw error;
  }
}
