import { add, given, say } from '../advice.js';
import { CopyOnRead } from '../disk/copy-on-read.js';
import { ClearFilter, type Disk } from '../disk/disk.js';
import { Engine } from '../disk/engine.js';
import { adviceOf, fileError, hasCode, runAll, usageError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Source } from '../sources/source.js';
import type { ChainFiles } from './chain-files.js';
import {
  closingOnError,
  driversOf,
  openLayer,
  openParents,
  openTop,
  type Layers,
  type OpenLayer,
} from './chain.js';
import { noticeIfParent, refuseIfParent } from './children.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { liesOnOnePiece, openOverlay } from './overlay.js';
import { guestCanChangeProbe, RawGuard } from './raw-guard.js';
import { openEphemeralOverlay } from './throwaway.js';

/** An open chain. Closing it releases every file and lock, even if the flush fails. */
export class Image extends ClearFilter {
  readonly engine: Engine;
  private readonly copier: CopyOnRead | undefined;
  private closed = false;

  constructor(
    readonly files: ChainFiles,
    readonly layers: Layers,
    options: ImageOptions,
    /** The top layer is that of `overlay` or `ephemeral`. */
    readonly hasOverlay = false,
  ) {
    const [top] = layers;
    const engine = new Engine(top.layer, driversOf(layers).slice(1), {
      name: top.path,
      writable: top.writable,
      writeback: options.cache === 'writeback',
      helperThreads: options.helperThreads,
      parentsAreStable: !options.forceShare,
      flushInherited: options.ephemeral ? undefined : () => files.syncAll(),
      sectorBytes:
        options.sectorSize ??
        layers.map(({ description }) => description.sectorBytes).find(Boolean),
    });
    const copier = options.copyOnRead
      ? new CopyOnRead(engine, (message) => files.notice(message))
      : undefined;
    let disk: Disk = copier ?? engine;
    if (options.format === undefined && guestCanChangeProbe(top))
      disk = new RawGuard(disk, top.path);
    super(disk);
    this.engine = engine;
    this.copier = copier;
  }

  /** The image that was named, under any overlay. */
  get base(): OpenLayer {
    return this.layers[this.hasOverlay ? 1 : 0] as OpenLayer;
  }

  /** What stores the files of the chain, the top one's first. */
  get origins(): Source[] {
    return [...new Set(this.layers.flatMap(({ origins }) => [...origins]))];
  }

  /** Runs reads that are no reason to copy on read, such as a glance at the partitions. */
  glancing<Result>(look: () => Result): Result {
    const { copier } = this;
    if (copier) copier.isPaused = true;
    try {
      return look();
    } finally {
      if (copier) copier.isPaused = false;
    }
  }

  override close(): void {
    if (this.closed) return;
    this.closed = true;
    runAll([() => this.inner.close(), () => this.files.close()]);
  }
}

/** Opens an image with its parents. Where it cannot be written, it is read-only, with a notice. */
export function openImage(path: string, asked: ImageOptions = {}): Image {
  // Falling back to read-only opens the files a second time.
  const options = { deferParts: true, ...asked, notices: new Notices(asked) };
  vetCombination(options);
  if (options.overlay !== undefined || options.ephemeral) return openUnderOverlay(path, options);
  const { readOnly, forceShare, ignoreParentId, snapshot } = options;
  if (readOnly || forceShare || ignoreParentId || snapshot !== undefined) {
    const image = openChain(path, options, false);
    noticeIfParent(image.files, image.layers[0]);
    return image;
  }
  try {
    return openChain(path, options, true);
  } catch (error) {
    if (!hasCode(error, 'read-only') || options.copyOnRead || options.readWrite) throw error;
    const image = openChain(path, options, false);
    const { cause, remedies } = adviceOf(error);
    options.notices.tell(say`opened read-only: ${cause}`, ...remedies);
    return image;
  }
}

/** Like `openImage`, with no overlay, and with `read-only` thrown if `writable` cannot be had. */
export function openChain(path: string, options: ImageOptions, writable: boolean): Image {
  const { files, top } = openTop(path, options, writable ? 'write' : 'read');
  return closingOnError(files, () => {
    if (writable && !options.allowParentWrite) refuseIfParent(top);
    const { cacheSizes, snapshot } = options;
    const layer = openLayer(files, top, { cacheSizes, snapshot });
    const layers = [layer, ...openParents(files, top)] as const;
    if (writable) refuseIfPlainOverEncrypted(top, layers);
    return new Image(files, layers, options);
  });
}

function openUnderOverlay(path: string, options: ImageOptions): Image {
  const onePiece = liesOnOnePiece(options.overlay, path);
  const base = openChain(
    path,
    { ...options, cacheSizes: undefined, copyOnRead: false, onePiece },
    false,
  );
  const { files, layers } = base;
  return closingOnError(files, () => {
    noticeIfParent(files, layers[0]);
    if (options.overlay !== undefined && !options.readOnly)
      refuseIfPlainOverEncrypted({ path: options.overlay }, layers);
    const overlay =
      options.overlay === undefined
        ? openEphemeralOverlay(files, layers, options)
        : openOverlay(files, layers, options.overlay, options);
    if (!overlay) return base;
    if (overlay.writable && options.overlay !== undefined && !options.allowParentWrite)
      refuseIfParent(overlay);
    const top = openLayer(files, overlay, { cacheSizes: options.cacheSizes });
    return new Image(files, [top, ...layers], options, true);
  });
}

/** Writes to a child would put decrypted bytes into it. */
export function refuseIfPlainOverEncrypted(
  child: { path: string; description?: Description },
  chain: Layers,
): void {
  const encrypted = chain.find(({ description }) => description.encrypted);
  if (!encrypted || child.description?.encrypted) return;
  throw fileError(
    'read-only',
    child,
    `it would hold decrypted data of ${encrypted.path}, as ${child.description ? 'it is not encrypted itself' : 'imgmount makes no encrypted overlays'}.`,
    say`For changes that are thrown away, use ${add('ephemeral')}, which encrypts them.`,
    'To keep changes, write to the encrypted image or a copy of it.',
  );
}

const SECTOR_SIZES = [512, 1024, 2048, 4096];

export function vetSectorSize({ sectorSize }: ImageOptions): void {
  if (sectorSize !== undefined && !SECTOR_SIZES.includes(sectorSize))
    throw usageError(say`${given('sectorSize')} is one of ${SECTOR_SIZES.join(', ')}.`);
}

function vetCombination(options: ImageOptions): void {
  const hasOverlay = options.overlay !== undefined || options.ephemeral;
  const onlyReads = options.forceShare || options.ignoreParentId || options.snapshot !== undefined;
  vetSectorSize(options);
  const problem = [
    options.overlay !== undefined &&
      options.ephemeral &&
      say`${given('overlay')} and ${given('ephemeral')} exclude each other. Give one.`,
    options.copyOnRead &&
      (options.readOnly || (onlyReads && !hasOverlay)) &&
      say`${given('copyOnRead')} writes to the top layer, which these options make read-only. Leave one out.`,
    options.readWrite &&
      (options.readOnly || (onlyReads && !hasOverlay)) &&
      say`${given('readWrite')} cannot be had with these options, which only read. Leave one out.`,
    options.forceShare &&
      options.overlay !== undefined &&
      say`an overlay is only valid while its image stays unchanged. With ${given('forceShare')}, use ${add('ephemeral')}.`,
  ].find(Boolean);
  if (problem) throw usageError(problem);
}
