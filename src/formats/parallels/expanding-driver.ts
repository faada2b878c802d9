import type { Allocation, Driver, Run } from '../../disk/driver.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import { Findings } from '../contract/findings.js';
import type { OpenContext } from '../contract/format.js';
import type { Resizing } from '../contract/layer.js';
import { BlockSpace } from '../shared/block-space.js';
import { checkBitmaps } from './bitmap-check.js';
import { headerChs, type Chs } from './chs.js';
import { readExtension, replacementFor, whyReadOnly } from './extension.js';
import { HEADER, MARK, readHeader, sizeFields } from './header.js';
import {
  beginWriting,
  endChanges,
  linkExtension,
  loadImage,
  releaseUnused,
  tellOfOutdating,
  type ExpandingImage,
} from './image.js';
import { entriesFor, extendBat } from './resize.js';

/** One expanding file. It has no zero entry, so the engine punches its clusters in place. */
export class ExpandingDriver implements Driver {
  size: number;
  readonly clusterBytes: number;
  readonly granuleBytes: number;
  private image: ExpandingImage;
  private space: BlockSpace;
  private readonly foundMark: number;
  private started = false;
  /** An extension was replaced, and its clusters are to be given back at the end. */
  private needsTidying = false;

  /** A bundle may use only the first `mostBytes` of the disk. */
  constructor(
    private readonly file: HostFile,
    private readonly context: OpenContext,
    mostBytes = Infinity,
  ) {
    this.image = loadImage(file, context.tableCache);
    this.space = new BlockSpace(this.image.blocks);
    const { header, extension } = this.image;
    this.size = Math.min(header.size, mostBytes);
    this.granuleBytes = this.clusterBytes = header.clusterBytes;
    this.foundMark = header.inUse;
    const reason = file.writable && whyReadOnly(extension);
    if (reason) throw fileError('read-only', file, reason);
    if (header.inUse === MARK.inUse) {
      context.notice(
        `${file.path}: it is marked as in use. Either it was not closed cleanly, or its VM is ` +
          'running and must be shut down first.',
      );
    }
  }

  get hasExtension(): boolean {
    return this.image.header.extensionSector > 0;
  }

  map(guestOffset: number, length: number): Run {
    return this.image.blocks.map(guestOffset, length);
  }

  allocate(guestOffset: number, length: number): Allocation {
    return this.space.allocate(guestOffset, length);
  }

  startWriting(): void {
    if (this.started) return;
    const wasOpen = this.foundMark === MARK.inUse;
    // Loaded anew, since an attempt that failed may have moved the extension.
    this.reload();
    // Closing will call the image sound and its bitmaps current, so it must first make them so.
    if (wasOpen) this.image.blocks.surveyOrRefuse();
    const findings = new Findings();
    checkBitmaps(this.image, findings);
    const bitmaps = wasOpen || findings.corruptions > 0 ? 'outdate' : 'keep';
    if (beginWriting(this.image, this.context, bitmaps)) this.needsTidying = true;
    this.reload();
    if (wasOpen) this.space.reclaim();
    this.started = true;
  }

  startChanging(): void {
    const { file } = this;
    if (this.image.extension.bitmaps === 0) return;
    // Not `reload`: allocations may be waiting, and their slots are known only to `space`.
    const extension = readExtension(file, readHeader(file));
    const replacement = replacementFor(extension, this.clusterBytes, 'outdate');
    if (!replacement) return file.sync();
    this.needsTidying = true;
    linkExtension(file, this.space.take().hostOffset, replacement);
    tellOfOutdating(this.image, this.context);
  }

  sync(): void {
    this.file.sync();
  }

  finishWriting(): void {
    if (!this.started) return;
    this.started = false;
    this.space.finish();
    if (this.needsTidying) releaseUnused(loadImage(this.file, this.context.tableCache));
    endChanges(this.file, this.foundMark);
  }

  prepareResize(size: number): Resizing {
    return this.prepareGrowth(size, undefined);
  }

  /** As `Layer.prepareResize`. `chs` is the geometry that its descriptor is about to get. */
  prepareGrowth(size: number, chs: Chs | undefined): Resizing {
    const batEntries = entriesFor(this.image, size);
    this.space.finish();
    extendBat(this.file, this.context.tableCache, size);
    this.reload({ size, entries: batEntries });
    this.size = size;
    return { commit: () => this.commitSize(size, batEntries, chs) };
  }

  private commitSize(size: number, batEntries: number, chs?: Chs): void {
    const { file, image } = this;
    const replacement = replacementFor(image.extension, this.clusterBytes, { size });
    let extensionSector = replacement === null ? 0 : image.header.extensionSector;
    if (replacement !== undefined) this.needsTidying = true;
    if (replacement) {
      const { hostOffset } = this.space.take();
      file.writeBytes(hostOffset, replacement);
      extensionSector = hostOffset / SECTOR;
    }
    file.sync();
    // One sector switches the size, the BAT's length and the bitmaps that depend on them.
    HEADER.updateIn(file, 0, {
      ...headerChs(image.header, size, chs),
      ...sizeFields(size),
      batEntries,
      extensionSector,
    });
    file.sync();
    this.space.finish();
    this.reload();
    if (this.image.extension.bitmaps < image.extension.bitmaps) {
      this.context.notice(
        `${file.path}: a dirty bitmap has no room to cover the larger disk, and is dropped.`,
      );
    }
  }

  private reload(pending?: { size: number; entries: number }): void {
    this.image = loadImage(this.file, this.context.tableCache, pending);
    this.space = new BlockSpace(this.image.blocks);
  }
}
