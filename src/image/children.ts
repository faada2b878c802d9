import { ALLOW_PARENT_WRITE } from '../advice.js';
import { fileError } from '../errors.js';
import type { ChainFiles } from './chain-files.js';
import { isEmptyOverlay } from './empty-overlay.js';
import type { ImageFile } from './image-file.js';
import { descendantsOf } from './neighbours.js';

/** Throws `read-only` if writing `image` would ruin a child other than the one at `except`. */
export function refuseIfParent(image: ImageFile, except?: string): void {
  const newest = descendantsOf(image, except).find((child) => !isEmptyOverlay(child));
  if (!newest && image.description.isBase) {
    throw fileError(
      'read-only',
      image,
      'it is marked as the base of a snapshot, and writing would ruin that. Use the snapshot.',
      ALLOW_PARENT_WRITE,
    );
  }
  if (!newest) return;
  throw fileError(
    'read-only',
    image,
    newest.description.parent?.stamp
      ? `the overlay ${newest.path} depends on it, and writing would ruin that. Commit the ` +
          'overlay if it has changes to keep, and delete it.'
      : `it is the base of the snapshot ${newest.path}, which has the newer data, and writing ` +
          'would ruin that. Use that file.',
    ALLOW_PARENT_WRITE,
  );
}

/** Reading a base does no harm, but whoever picked it by mistake would work on old data. */
export function noticeIfParent(files: ChainFiles, image: ImageFile): void {
  if (files.options.allowParentWrite) return;
  const newest = descendantsOf(image).find(({ description }) => !description.parent?.stamp);
  if (newest)
    files.notice(
      `${image.path}: it is the base of the snapshot ${newest.path}, which has the newer data.`,
    );
}
