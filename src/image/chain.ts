import { given, say, USE_BACKING } from '../advice.js';
import type { Driver } from '../disk/driver.js';
import { corrupt, fileError } from '../errors.js';
import type { OpenContext } from '../formats/contract/format.js';
import type { Layer } from '../formats/contract/layer.js';
import { RAW } from '../formats/list.js';
import { cannotWrite, ChainFiles } from './chain-files.js';
import { entryFor, traitsOf } from './entry.js';
import { identifyAtGlance, type ImageFile } from './image-file.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { openParent } from './parents.js';
import { packingIn, sampleOf } from './probe.js';
import { refuseIfInUse, remarksOn } from './settings.js';
import { stampIn, verifyStamp } from './stamp.js';
import { isRaw } from './unwrap.js';

export const LONGEST_CHAIN = 1024;

export interface OpenLayer extends ImageFile {
  readonly layer: Layer;
  /** The internal snapshot that it shows. */
  readonly snapshot: string | undefined;
}

/** A chain, the top one first. */
export type Layers = readonly [OpenLayer, ...OpenLayer[]];

/** `repair` is `write` for an image that says it must not be written. */
export type Access = 'read' | 'write' | 'repair';

/**
 * Opens and locks the image that the user named, without its tables or its parents.
 * Throws `read-only`, with the reason, if it cannot be written as asked.
 */
export function openTop(
  path: string,
  options: ImageOptions,
  access: Access,
): { files: ChainFiles; top: ImageFile } {
  const notices = options.notices ?? new Notices(options);
  const entry = entryFor(path, { ...options, notices });
  const { source, namedBy, ofMachine } = entry;
  const selection = {
    format: entry.format,
    disk: entry.disk,
    wantsAll: options.severalDisks === 'of-archives-too',
    isGivenParent: Boolean(options.backing?.length),
  };
  const traits = traitsOf(entry, access !== 'read');
  // Asked before the lock too, so that an image that is only ever read can be shared.
  if (traits.writable) {
    const { path, realPath } = source;
    const image = {
      ...identifyAtGlance(source, selection),
      path,
      realPath,
      entry: source,
      namedBy,
    };
    if (access === 'write') refuseIfReadOnly(image);
    if (!options.ignoreMachineState) refuseIfInUse(image);
  }
  const files = new ChainFiles(namedBy?.settings ?? source, { ...options, notices });
  return closingOnError(files, () => {
    const top = { ...files.addImage(source, selection, traits), namedBy, ofMachine };
    if (access === 'write' || (access === 'repair' && !top.file.writable)) refuseIfReadOnly(top);
    if (!namedBy && !isRaw(options.format))
      for (const remark of remarksOn(top)) files.notice(remark);
    if (isRaw(options.format) && packingIn(sampleOf(top.file))?.compression)
      files.notice(
        say`${top.path}: it is compressed, and with ${given('format')} it is not unpacked.`,
      );
    return { files, top };
  });
}

/** `openTop` for the length of `work`. */
export function withTop<Result>(
  path: string,
  options: ImageOptions,
  access: Access,
  work: (files: ChainFiles, top: ImageFile) => Result,
): Result {
  const { files, top } = openTop(path, options, access);
  try {
    return work(files, top);
  } finally {
    files.close();
  }
}

/** The same source, after its header has changed. */
export function described<Kind extends ImageFile>(source: Kind): Kind {
  return { ...source, description: source.format.describe(source.file) };
}

export function refuseIfReadOnly(
  image: Pick<ImageFile, 'path' | 'source' | 'format' | 'description'>,
): void {
  const { source, format, description } = image;
  const reason =
    source.whyNotWritable() ??
    description.readOnlyReason ??
    (source.pieces && format !== RAW && 'it is cut into pieces, so it cannot grow.');
  if (reason) throw cannotWrite(image, reason);
}

export function closingOnError<Result>(files: { close(): void }, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    files.close();
    throw error;
  }
}

export function openLayer(
  files: ChainFiles,
  source: ImageFile,
  extra: Partial<OpenContext> = {},
): OpenLayer {
  if (extra.snapshot !== undefined && !source.description.snapshots?.length) {
    throw fileError(
      'invalid-argument',
      source,
      'it has no internal snapshots.',
      say`Leave ${given('snapshot')} out.`,
    );
  }
  const layer = source.format.open(source.file, files.contextFor(source, extra));
  if (!Number.isSafeInteger(layer.size)) {
    throw fileError(
      'unsupported',
      source,
      'its disk is larger than 8 PiB, so its header is likely damaged.',
    );
  }
  const description = { ...source.description, ...layer.learned };
  return { ...source, description, layer, snapshot: extra.snapshot };
}

/** Yields the parents of `top`, nearest first, and throws at a broken link. */
export function* openParents(
  files: ChainFiles,
  top: ImageFile,
  backing = files.options.backing ?? [],
): Generator<OpenLayer> {
  const { ignoreParentId } = files.options;
  let child = top;
  let depth = 0;
  for (let link; (link = child.description.parent); depth++) {
    if (depth >= LONGEST_CHAIN)
      throw corrupt(top, `its chain has more than ${LONGEST_CHAIN} parents`);
    const source = openParent(files, child, link, {
      given: backing[depth],
      ignoreId: ignoreParentId,
    });
    const stamp = stampIn(child);
    const lacksSnapshot = (wanted: string): boolean =>
      !source.description.snapshots?.some(({ id, name }) => [id, name].includes(wanted));
    if (stamp?.snapshot && lacksSnapshot(stamp.snapshot)) {
      throw fileError(
        'parent-mismatch',
        child,
        `it lies on the snapshot "${stamp.snapshot}", which ${source.path} does not have.`,
        USE_BACKING,
      );
    }
    const parent = openLayer(files, source, { snapshot: stamp?.snapshot || undefined });
    if (stamp) {
      verifyStamp(child, stamp, parent, stamp.snapshot, files.toleratingChange);
    }
    yield parent;
    child = parent;
  }
  if (depth < backing.length) {
    throw fileError(
      'invalid-argument',
      child,
      say`it has no parent for ${given('backing', backing[depth])} to stand for.`,
      'Leave that out.',
    );
  }
}

/** Every driver of some layers, nearest first. */
export function driversOf(layers: readonly OpenLayer[]): Driver[] {
  return layers.flatMap(({ layer }) => [layer, ...(layer.beneath ?? [])]);
}
