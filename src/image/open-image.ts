import { CopyOnRead } from '../disk/copy-on-read.js';
import { DiskFilter, type Disk } from '../disk/disk.js';
import { Engine } from '../disk/engine.js';
import { hasCode, ImgmountError, runAll } from '../errors.js';
import {
  closingOnError,
  driversOf,
  openLayer,
  openParents,
  openTop,
  type Layers,
} from './chain.js';
import { noticeIfParent, refuseIfParent } from './children.js';
import type { ImageOptions } from './options.js';
import { openEphemeralOverlay, openOverlay } from './overlay.js';
import { guestCanChangeProbe, RawGuard } from './raw-guard.js';
import type { ChainFiles } from './source.js';

/** An open chain. Closing it releases every file and lock, even if the flush fails. */
export class Image extends DiskFilter {
  readonly engine: Engine;
  private closed = false;
  private inheritedIsFlushed = false;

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
    });
    let disk: Disk = engine;
    if (options.copyOnRead) disk = new CopyOnRead(engine, (message) => files.notice(message));
    if (options.format === undefined && guestCanChangeProbe(top))
      disk = new RawGuard(disk, top.path);
    super(disk);
    this.engine = engine;
  }

  /** The guest's logical sector size. */
  get sectorBytes(): number | undefined {
    return this.layers.map(({ description }) => description.sectorBytes).find(Boolean);
  }

  override flush(): void {
    this.inner.flush();
    this.flushInherited();
  }

  override close(): void {
    if (this.closed) return;
    this.closed = true;
    runAll([
      () => this.inner.close(),
      () => this.writable && this.flushInherited(),
      () => this.files.close(),
    ]);
  }

  /** A daemon that was killed may have left unflushed writes in any file of the chain. */
  private flushInherited(): void {
    if (!this.inheritedIsFlushed && !this.files.options.ephemeral) this.files.syncAll();
    this.inheritedIsFlushed = true;
  }
}

/** Opens an image with its parents. Where it cannot be written, it is read-only, with a notice. */
export function openImage(path: string, given: ImageOptions = {}): Image {
  const options = { ...given, onNotice: withoutRepeats(given.onNotice) };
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
    options.onNotice(`opened read-only: ${error.message}`);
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
    return new Image(files, [layer, ...openParents(files, top)], options);
  });
}

function openUnderOverlay(path: string, options: ImageOptions): Image {
  const base = openChain(path, { ...options, cacheSizes: undefined, copyOnRead: false }, false);
  const { files, layers } = base;
  return closingOnError(files, () => {
    noticeIfParent(files, layers[0]);
    const overlay =
      options.overlay === undefined
        ? openEphemeralOverlay(files, layers[0], options)
        : openOverlay(files, layers, options.overlay, options);
    if (!overlay) return base;
    if (overlay.writable && options.overlay !== undefined && !options.allowParentWrite)
      refuseIfParent(overlay);
    const top = openLayer(files, overlay, { cacheSizes: options.cacheSizes });
    return new Image(files, [top, ...layers], options, true);
  });
}

function vetCombination(options: ImageOptions): void {
  const hasOverlay = options.overlay !== undefined || options.ephemeral;
  const onlyReads = options.forceShare || options.ignoreParentId || options.snapshot !== undefined;
  const problem = [
    options.overlay !== undefined &&
      options.ephemeral &&
      '--overlay and --ephemeral exclude each other. Give one.',
    options.copyOnRead &&
      (options.readOnly || (onlyReads && !hasOverlay)) &&
      '--copy-on-read writes to the top layer, which these options make read-only. Leave one out.',
    options.readWrite &&
      (options.readOnly || (onlyReads && !hasOverlay)) &&
      '--read-write cannot be had with these options, which only read. Leave one out.',
    options.forceShare &&
      options.overlay !== undefined &&
      'an overlay is only valid while its image stays unchanged. With --force-share, use --ephemeral.',
  ].find(Boolean);
  if (problem) throw new ImgmountError('invalid-argument', problem);
}

/** Falling back to read-only opens the files a second time. */
function withoutRepeats(onNotice: ImageOptions['onNotice']): (message: string) => void {
  const seen = new Set<string>();
  return (message) => {
    if (!seen.has(message)) onNotice?.(message);
    seen.add(message);
  };
}
