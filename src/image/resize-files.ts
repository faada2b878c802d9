import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { errnoOf, runAll } from '../errors.js';
import type { ResizeFiles } from '../formats/contract/layer.js';
import { onHost } from '../host/host-error.js';
import type { HostFile } from '../host/host-file.js';
import { createHostFile, syncFolder, syncTimes } from '../host/open-file.js';
import { hostPath } from '../host/paths.js';
import { foldersOf, placesFor, type Listings } from './places.js';
import type { ChainFiles, Source } from './source.js';

/** A new file is private until it has the image's owner and permissions. */
const PRIVATE_MODE = 0o600;
const PERMISSION_BITS = 0o777;
const SAME_OWNER = -1;
/** How a filesystem says that it has no owners or modes, or that we may not give them. */
const REFUSALS = ['EPERM', 'EINVAL', 'ENOSYS', 'ENOTSUP', 'EOPNOTSUPP'];

/** The files that one resize makes beside an image. */
export class FilesBeside implements ResizeFiles {
  private readonly folder: string;
  private readonly listings: Listings = new Map();
  /** What was made here, and is no part of the image yet. */
  private unused: string[] = [];

  constructor(
    private readonly chain: ChainFiles,
    private readonly image: Source,
  ) {
    this.folder = dirname(image.realPath);
  }

  isTaken(name: string): boolean {
    const { image } = this;
    // A link that leads nowhere has a name too.
    const isListed = (folder: string): boolean =>
      onHost(join(folder, name), 'create it', () =>
        Boolean(fs.lstatSync(hostPath(join(folder, name)), { throwIfNoEntry: false })),
      );
    return foldersOf(image).some(isListed) || !placesFor(image, name, this.listings).next().done;
  }

  addPart(name: string, fill: (file: HostFile) => void): void {
    const path = join(this.folder, basename(name));
    const file = this.create(path, path);
    runAll([() => this.complete(file, path, fill), () => file.close()]);
  }

  replaceOwnFile(content: Buffer): HostFile {
    const { image, chain, folder } = this;
    const draft = join(folder, `.imgmount-${randomBytes(6).toString('hex')}.partial`);
    const file = this.create(draft, image.path);
    // The old file stays open too, so that the name is locked at every moment.
    chain.adopt(file);
    this.complete(file, draft, () => file.writeBytes(0, content));
    // The parts' names first: the new content must never be seen without them.
    syncFolder(folder);
    onHost(image.path, 'replace it', () =>
      fs.renameSync(hostPath(draft), hostPath(image.realPath)),
    );
    this.unused = [];
    // A commit goes on to describe the image.
    Object.assign(image, { file });
    syncFolder(folder);
    return file;
  }

  /** Removes the files that the image has not come to use. */
  discard(): void {
    for (const path of this.unused.splice(0)) fs.rmSync(hostPath(path), { force: true });
  }

  private create(path: string, name: string): HostFile {
    const { wrapIo } = this.chain.options;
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
    this.chain.notice(
      `${this.image.path}: its new files could not be given its owner (${uid}:${gid}). ` +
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
