import { basename } from 'node:path';
import { ALLOW_PARENT_WRITE } from '../advice.js';
import { fileError } from '../errors.js';
import { FORMATS } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import type { ChainFiles } from './chain-files.js';
import { isEmptyOverlay } from './empty-overlay.js';
import type { ImageFile } from './image-file.js';
import { leavesAmong, ownerOf, type Neighbour } from './neighbours.js';
import { dependentsOf, inUseAmong } from './settings.js';

const MOST_BRANCHES_NAMED = 5;

/** Throws `read-only` if writing `image` would ruin a child other than the one at `except`. */
export function refuseIfParent(image: ImageFile, except?: string): void {
  const children = dependentsOf(image, except).filter((child) => !isEmptyOverlay(child));
  const snapshots = children.filter(({ description }) => !description.parent?.stamp);
  const base = whoseBase(image, snapshots);
  const reason = base
    ? `${base.cause}, and writing would ruin that. ${base.wayOut}`
    : children[0]
      ? `the overlay ${children[0].path} depends on it, and writing would ruin that. Commit the overlay if it has changes to keep, and delete it.`
      : image.description.isBase &&
        'it is marked as the base of a snapshot, and writing would ruin that. Use the snapshot.';
  if (reason) throw fileError('read-only', image, reason, ALLOW_PARENT_WRITE);
}

/** Reading a base does no harm, but whoever picked it by mistake would work on old data. */
export function noticeIfParent(files: ChainFiles, image: ImageFile): void {
  // A machine's settings know better than the files that are left lying about.
  if (files.options.allowParentWrite || (image.ofMachine && !hasRedoLog(image))) return;
  const snapshots = dependentsOf(image).filter(({ description }) => !description.parent?.stamp);
  const base = whoseBase(image, snapshots);
  if (base) files.notice(`${image.path}: ${base.cause}.`);
}

/** VMware keeps the changes to an undoable or non-persistent disk there, and still names the base. */
function hasRedoLog({ source: { path, places } }: ImageFile): boolean {
  return places[0].names().some((name) => name.startsWith(`${basename(path)}.REDO`));
}

/** Names the snapshot that is in use. The newest file may be on a branch that the machine left. */
function whoseBase(
  image: ImageFile,
  snapshots: readonly Neighbour[],
): { cause: string; wayOut: string } | undefined {
  if (snapshots.length === 0) {
    const orphan = orphanedDeltaOf(image);
    if (orphan === undefined) return undefined;
    return {
      cause: `it seems to be the base of the snapshot ${orphan}, which has the newer data`,
      wayOut: 'A descriptor is lost: open that file, and name this one as its backing file.',
    };
  }
  const current = inUseAmong(image, snapshots);
  const [leaf, ...others] = current ? [current] : leavesAmong(snapshots.slice(0, 100));
  if (others.length === 0)
    return {
      cause: `it is the base of the snapshot ${(leaf ?? snapshots[0])?.path}, which has the newer data`,
      wayOut: 'Use that file.',
    };
  const names = [leaf, ...others].slice(0, MOST_BRANCHES_NAMED).map((one) => one?.path);
  return {
    cause: `it is the base of the snapshots ${names.join(', ')}, one of which has the newer data`,
    wayOut: "Open the machine's settings file, which knows the right one.",
  };
}

/** A snapshot's data that no descriptor ties to this image, because one of the two is lost. */
function orphanedDeltaOf(image: ImageFile): string | undefined {
  const [place] = image.source.places;
  const name = basename(image.source.path);
  const hasDescriptor = image.description.id !== undefined;
  const deltas = FORMATS.flatMap(
    (format) => format.snapshotParts?.(name, place.names()) ?? [],
  ).filter((delta) => delta !== name && !image.description.parts?.includes(delta));
  if (
    deltas.length === 0 ||
    (image.isRebuilt && image.description.parent) ||
    inUseAmong(image, [image])
  )
    return undefined;
  const orphan = deltas.find(
    (delta) => !hasDescriptor || !ifPresent(() => ownerOf(place.at(delta))),
  );
  return orphan && place.find(orphan);
}
