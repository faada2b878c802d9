import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { add, say } from '../../advice.js';
import { errnoOf, fileError, runAll } from '../../errors.js';
import { isUtf8Name } from '../../file-names.js';
import { onHost } from '../../host/host-error.js';
import type { HostFile } from '../../host/host-file.js';
import { createHostFile, openHostFile, syncFolder, type IoWrapper } from '../../host/open-file.js';
import { hostPath } from '../../host/paths.js';
import { withPinned } from '../../host/pinned-path.js';
import { isUrl } from '../../links.js';

/**
 * The files of an image that is being made. They are built in a hidden folder beside their
 * place, and get their names only when they are complete and durable.
 */
export class NewImage {
  readonly name: string;
  readonly file: HostFile;
  /** Where it is while it is being made. */
  readonly draftPath: string;
  private readonly folder: string;
  private readonly draftFolder: string;
  /** The image's own file first. */
  private readonly names: string[] = [];
  private open: HostFile[] = [];

  constructor(
    readonly path: string,
    private readonly options: { force?: boolean; wrapIo?: IoWrapper; mode?: number },
  ) {
    refuseUrl(path);
    this.name = basename(path);
    this.folder = dirname(path);
    this.vetTarget(path);
    this.draftFolder = join(this.folder, `.imgmount-${randomBytes(6).toString('hex')}.partial`);
    onHost(path, 'create it', () => fs.mkdirSync(hostPath(this.draftFolder), 0o700));
    this.draftPath = join(this.draftFolder, this.name);
    try {
      this.file = this.createPart(this.name);
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  createPart(name: string): HostFile {
    const path = join(this.folder, name);
    if (this.names.length > 0 && !isUtf8Name(name))
      throw fileError(
        'invalid-argument',
        path,
        'the image could not name it, as that is not valid UTF-8. Choose another name.',
      );
    this.vetTarget(path);
    const file = createHostFile(join(this.draftFolder, name), { ...this.options, name: path });
    this.names.push(name);
    this.open.push(file);
    return file;
  }

  /** Makes what was written durable, and closes the files. */
  closeFiles(): void {
    const files = this.open;
    this.open = [];
    runAll(files.flatMap((file) => [() => file.sync(), () => file.close()]));
  }

  /** Gives every file its name, the image's own last, so that it never shows without its parts. */
  publish(): void {
    this.closeFiles();
    const [own = this.name, ...parts] = this.names;
    if (parts.length > 0) {
      // An old image must not be seen with some of the new one's parts.
      if (this.options.force)
        onHost(this.path, 'replace it', () => fs.rmSync(hostPath(this.path), { force: true }));
      syncFolder(this.folder);
      for (const name of parts) this.moveIntoPlace(name);
      syncFolder(this.folder);
    }
    this.moveIntoPlace(own);
    syncFolder(this.folder);
  }

  /** Removes whatever was not published. */
  discard(): void {
    for (const file of this.open.splice(0)) file.close();
    fs.rmSync(hostPath(this.draftFolder), { recursive: true, force: true });
  }

  private moveIntoPlace(name: string): void {
    const [draft, target] = [join(this.draftFolder, name), join(this.folder, name)];
    onHost(target, 'create it', () => {
      try {
        // Unlike a rename, a link fails if the name was taken meanwhile.
        if (!this.options.force) return fs.linkSync(hostPath(draft), hostPath(target));
      } catch (error) {
        if (errnoOf(error) === 'EEXIST') throw error;
      }
      this.vetTarget(target);
      fs.renameSync(hostPath(draft), hostPath(target));
    });
  }

  private vetTarget(path: string): void {
    const stats = onHost(path, 'create it', () =>
      fs.lstatSync(hostPath(path), { throwIfNoEntry: false }),
    );
    if (!stats) return;
    if (!this.options.force)
      throw fileError(
        'exists',
        path,
        'it exists already.',
        'Choose another name.',
        say`To replace it, add ${add('force')}.`,
      );
    if (!stats.isFile())
      throw fileError(
        'exists',
        path,
        'it is not a regular file, so it is not replaced. Choose another name.',
      );
    // Fails if something has it open as an image.
    withPinned(path, (pinned) => openHostFile(pinned, { writable: true, lock: 'take' })).close();
  }
}

export function refuseUrl(output: string): void {
  if (isUrl(output))
    throw fileError(
      'invalid-argument',
      output,
      'imgmount does not write to servers.',
      'Name a local file, and upload that.',
    );
}
