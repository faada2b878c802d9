import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileError, hasCode } from '../errors.js';
import type { CreateRequest } from '../formats/contract/creatable.js';
import { FormatOptions } from '../formats/contract/format-options.js';
import { OVERLAY_FORMAT } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import { createHostFile } from '../host/open-file.js';
import { exists, hostPath, ifPresent, realPathOf } from '../host/paths.js';
import { withPinned } from '../host/pinned-path.js';
import { shellQuote } from '../printable.js';
import { alignUp, SECTOR } from '../units.js';
import { refuseIfReadOnly, type Layers, type OpenLayer } from './chain.js';
import { isEmptyOverlay } from './empty-overlay.js';
import { identify } from './image-file.js';
import { descendantsOf, neighbourAt, type Neighbour } from './neighbours.js';
import { NewImage, newParentLink } from './new-image.js';
import type { ImageOptions } from './options.js';
import { openSource } from './parents.js';
import type { ChainFiles, Source } from './source.js';
import { changeSince, encodeStamp, stampIn, stampOf, verifyStamp } from './stamp.js';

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

function createOverlay(
  files: ChainFiles,
  chain: Layers,
  path: string,
  options: ImageOptions,
  force = false,
): void {
  const [base] = chain;
  if (!base.file.regular) {
    files.notice(
      `${base.path}: an overlay notices only some changes to a device. Keep it unchanged while you need ${path}.`,
    );
  }
  // It will hold the guest's data, so it is no more readable than the base.
  const mode = (fs.statSync(hostPath(base.realPath)).mode & 0o044) | 0o600;
  const draft = new NewImage(path, { wrapIo: options.wrapIo, mode, force });
  try {
    const stamp = encodeStamp(stampOf(base, options.snapshot));
    writeEmptyOverlay(draft.file, base, { ...newParentLink(path, chain), stamp });
    draft.publish();
  } finally {
    draft.discard();
  }
}

function namesBase(
  { description, realPath }: Omit<Neighbour, 'modified'>,
  base: OpenLayer,
): boolean {
  const [name = ''] = description.parent?.names ?? [];
  return ifPresent(() => realPathOf(resolve(dirname(realPath), name))) === base.realPath;
}

/** The overlay at `path`, if its base has changed since it was made. */
function outdatedOverlay(
  base: OpenLayer,
  path: string,
  options: ImageOptions,
): Neighbour | undefined {
  const overlay = neighbourAt(path);
  const stamp = overlay && stampIn(overlay);
  return stamp && changeSince(overlay, stamp, base, options.snapshot) ? overlay : undefined;
}

/**
 * Opens the overlay at `path`, and makes sure that it belongs to `base`. A missing one is made,
 * and so is an empty one that its base has outgrown; when only reading, there is then none.
 */
export function openOverlay(
  files: ChainFiles,
  chain: Layers,
  path: string,
  options: ImageOptions,
): Source | undefined {
  const [base] = chain;
  const outdated = outdatedOverlay(base, path, options);
  const isSpent =
    outdated !== undefined &&
    namesBase(outdated, base) &&
    isEmptyOverlay(outdated) &&
    descendantsOf(outdated).length === 0;
  if (isSpent || !exists(path)) {
    if (options.readOnly) {
      files.notice(
        `${path}: ${isSpent ? 'it is empty' : 'there is no such overlay'}, so ${base.path} is shown as it is.`,
      );
      return undefined;
    }
    createOverlay(files, chain, outdated?.realPath ?? path, options, isSpent);
  }
  const isInDoubt = outdated !== undefined && !isSpent && options.ignoreParentId;
  if (isInDoubt && (options.readWrite || options.copyOnRead))
    throw fileError(
      'read-only',
      path,
      'its image has changed, so it can only be read. Use a new overlay.',
    );
  const overlay = withPinned(path, (pinned) => {
    if (files.holds(pinned))
      throw fileError(
        'invalid-argument',
        path,
        'it is part of the image itself.',
        'Give the overlay a new name.',
      );
    const traits = { named: true, outside: false, writable: !options.readOnly && !isInDoubt };
    return openSource(files, pinned, { format: OVERLAY_FORMAT.name }, traits);
  });
  if (overlay.writable) refuseIfReadOnly(overlay);
  const stamp = stampIn(overlay);
  if (!stamp) {
    throw fileError(
      'parent-mismatch',
      overlay,
      'it was not made as an overlay, so nothing ties it to this image.',
      `Give the overlay a new name, or mount this file with its own parents: imgmount ${shellQuote(path)} MOUNTPOINT`,
    );
  }
  // During a commit the stamp cannot tell images apart, so the recorded path must.
  if (stamp.committing && !namesBase(overlay, base)) {
    throw fileError(
      'parent-mismatch',
      overlay,
      `it is being committed into ${overlay.description.parent?.names[0]}. Finish that with "imgmount commit".`,
    );
  }
  verifyStamp(
    overlay,
    stamp,
    base,
    options.snapshot,
    overlay.writable ? undefined : files.toleratingChange,
  );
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
  writeEmptyOverlay(hostFile, base, newParentLink(base.realPath, [base]));
  const { path } = hostFile;
  const traits = { named: true, outside: false, writable: !options.readOnly };
  return { ...identify(hostFile, {}), ...traits, path, realPath: path, realPaths: [] };
}

function createNameless(base: OpenLayer, { wrapIo }: ImageOptions): HostFile {
  // Not beside the image: even a short-lived name would change an evidence folder's time.
  const folders = [process.env.TMPDIR, '/var/tmp', '/tmp', process.env.HOME];
  for (const folder of folders) {
    const type = folder && ifPresent(() => fs.statfsSync(hostPath(folder)).type);
    if (!folder || type === undefined || MEMORY_FILESYSTEMS.includes(Number(type))) continue;
    const path = join(folder, `.imgmount-${randomBytes(6).toString('hex')}`);
    try {
      const name = `(ephemeral overlay in ${folder})`;
      const file = createHostFile(path, { name, wrapIo, throwaway: true, mode: 0o600 });
      fs.unlinkSync(hostPath(path));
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
