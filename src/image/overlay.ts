import { dirname, resolve } from 'node:path';
import { fileError } from '../errors.js';
import type { CreateRequest } from '../formats/contract/creatable.js';
import { FormatOptions } from '../formats/contract/format-options.js';
import { OVERLAY_FORMAT } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import { exists, ifPresent, realPathOf } from '../host/paths.js';
import { shellQuote } from '../printable.js';
import { sourceAt } from '../sources/list.js';
import { NewImage } from '../sources/local/new-image.js';
import { alignUp, SECTOR } from '../units.js';
import type { ChainFiles } from './chain-files.js';
import { refuseIfReadOnly, type Layers, type OpenLayer } from './chain.js';
import { isEmptyOverlay } from './empty-overlay.js';
import type { ImageFile } from './image-file.js';
import { descendantsOf, neighbourAt, type Neighbour } from './neighbours.js';
import type { ImageOptions } from './options.js';
import { newParentLink } from './parent-link.js';
import { coversOnly } from './pieces.js';
import { changeSince, encodeStamp, stampIn, stampOf, verifyStamp } from './stamp.js';

export function writeEmptyOverlay(
  file: HostFile,
  size: number,
  parent: CreateRequest['parent'],
): void {
  OVERLAY_FORMAT.create?.({
    file,
    name: file.path,
    size: alignUp(size, SECTOR),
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
  const mode = (base.entry.version().mode & 0o044) | 0o600;
  const draft = new NewImage(path, { wrapIo: options.wrapIo, mode, force });
  try {
    const stamp = encodeStamp(stampOf(base, options.snapshot));
    writeEmptyOverlay(draft.file, base.layer.size, { ...newParentLink(path, chain), stamp });
    draft.publish();
  } finally {
    draft.discard();
  }
}

function namesBase(
  { description, realPath }: Pick<Neighbour, 'description' | 'realPath'>,
  base: OpenLayer,
): boolean {
  const [name = ''] = description.parent?.names ?? [];
  if (name === base.realPath) return true;
  return ifPresent(() => realPathOf(resolve(dirname(realPath), name))) === base.realPath;
}

/** Whether an existing overlay was made for a numbered piece alone. */
export function liesOnOnePiece(overlayPath: string | undefined, path: string): boolean {
  if (overlayPath === undefined || !/\.\d+$/.test(path)) return false;
  const description = neighbourAt(() => sourceAt(overlayPath))?.description;
  return description?.parent?.format === 'raw' && coversOnly(description, sourceAt(path));
}

/** The overlay at `path`, if its base has changed since it was made. */
function outdatedOverlay(
  base: OpenLayer,
  path: string,
  options: ImageOptions,
): Neighbour | undefined {
  const overlay = neighbourAt(() => sourceAt(path));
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
): ImageFile | undefined {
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
  const source = sourceAt(path);
  if (files.holds(source))
    throw fileError(
      'invalid-argument',
      path,
      'it is part of the image itself.',
      'Give the overlay a new name.',
    );
  const traits = { named: true, outside: false, writable: !options.readOnly && !isInDoubt };
  const overlay = files.addImage(source, { format: OVERLAY_FORMAT.name }, traits);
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
