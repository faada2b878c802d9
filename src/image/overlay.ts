import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileError, hasCode, shellQuote } from '../errors.js';
import { FormatOptions } from '../formats/format-options.js';
import type { CreateRequest } from '../formats/format.js';
import type { HostFile } from '../host/host-file.js';
import { createHostFile } from '../host/open-file.js';
import { withPinned } from '../host/pinned-path.js';
import { ifPresent } from '../host/processes.js';
import { alignUp, SECTOR } from '../units.js';
import { refuseIfReadOnly, type OpenLayer } from './chain.js';
import { OVERLAY_FORMAT } from './formats.js';
import { identify } from './image-file.js';
import { NewImage, newParentLink } from './new-image.js';
import type { ImageOptions } from './options.js';
import { openSource } from './parents.js';
import type { ChainFiles, Source } from './source.js';
import { encodeStamp, stampIn, stampOf, verifyStamp } from './stamp.js';

function writeEmptyOverlay(file: HostFile, base: OpenLayer, parent: CreateRequest['parent']): void {
  OVERLAY_FORMAT.create?.({
    file,
    name: file.path,
    size: alignUp(base.layer.size, SECTOR),
    options: new FormatOptions(),
    parent,
    createPart: () => file,
    notice: () => undefined,
  });
}

/** Opens the overlay at `path`, made if it is missing, and makes sure that it belongs to `base`. */
export function openOverlay(
  files: ChainFiles,
  base: OpenLayer,
  path: string,
  options: ImageOptions,
): Source {
  if (!fs.existsSync(path)) {
    if (!base.file.regular) {
      files.notice(
        `${base.path}: an overlay notices only some changes to a device. Keep it unchanged while you need ${path}.`,
      );
    }
    // It will hold the guest's data, so it is no more readable than the base.
    const mode = (fs.statSync(base.realPath).mode & 0o044) | 0o600;
    const draft = new NewImage(path, { wrapIo: options.wrapIo, mode });
    try {
      const stamp = encodeStamp(stampOf(base, options.snapshot));
      writeEmptyOverlay(draft.file, base, { ...newParentLink(path, base), stamp });
      draft.publish();
    } finally {
      draft.discard();
    }
  }
  const overlay = withPinned(path, (pinned) => {
    if (files.holds(pinned))
      throw fileError(
        'invalid-argument',
        path,
        'it is part of the image itself. Give --overlay a new file.',
      );
    const traits = { named: true, outside: false, writable: !options.readOnly };
    return openSource(files, pinned, { format: OVERLAY_FORMAT.name }, traits);
  });
  if (overlay.writable) refuseIfReadOnly(overlay);
  const stamp = stampIn(overlay);
  if (!stamp) {
    throw fileError(
      'parent-mismatch',
      overlay,
      'it was not made by --overlay, so nothing ties it to this image. Give --overlay a new ' +
        `file, or mount it with its own parents: imgmount ${shellQuote(path)} MOUNTPOINT`,
    );
  }
  // During a commit the stamp cannot tell images apart, so the recorded path must.
  const [name = ''] = overlay.description.parent?.names ?? [];
  if (
    stamp.committing &&
    ifPresent(() => fs.realpathSync(resolve(dirname(overlay.realPath), name))) !== base.realPath
  ) {
    throw fileError(
      'parent-mismatch',
      overlay,
      `it is being committed into ${name}. Finish that with "imgmount commit".`,
    );
  }
  verifyStamp(overlay, stamp, base, options.snapshot);
  return overlay;
}

const MEMORY_FILESYSTEMS = [0x01021994, 0x858458f6]; // tmpfs and ramfs

/** An overlay with no name, so that nothing is left of it however the process ends. */
export function openEphemeralOverlay(
  files: ChainFiles,
  base: OpenLayer,
  options: ImageOptions,
): Source {
  const hostFile = createNameless(base, options);
  files.adopt(hostFile);
  writeEmptyOverlay(hostFile, base, newParentLink(base.realPath, base));
  const { path } = hostFile;
  const traits = { named: true, outside: false, writable: !options.readOnly };
  return { ...identify(hostFile, {}), ...traits, path, realPath: path, realPaths: [] };
}

function createNameless(base: OpenLayer, { wrapIo }: ImageOptions): HostFile {
  // Not beside the image: even a short-lived name would change an evidence folder's time.
  const folders = [process.env.TMPDIR, '/var/tmp', '/tmp', process.env.HOME];
  for (const folder of folders) {
    const type = folder && ifPresent(() => fs.statfsSync(folder).type);
    if (!folder || type === undefined || MEMORY_FILESYSTEMS.includes(Number(type))) continue;
    const path = join(folder, `.imgmount-${randomBytes(6).toString('hex')}`);
    try {
      const name = `(ephemeral overlay in ${folder})`;
      const file = createHostFile(path, { name, wrapIo, throwaway: true, mode: 0o600 });
      fs.unlinkSync(path);
      return file;
    } catch (error) {
      if (!hasCode(error, 'permission', 'read-only', 'no-space')) throw error;
    }
  }
  throw fileError(
    'io',
    base,
    'no folder on disk can hold its ephemeral overlay. Set TMPDIR to one that is not a tmpfs.',
  );
}
