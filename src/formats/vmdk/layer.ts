import { basename } from 'node:path';
import { USE_OVERLAY } from '../../advice.js';
import type { Allocation, Clearing, Driver, Run } from '../../disk/driver.js';
import { JoinedDriver } from '../../disk/joined-driver.js';
import { fileError, runAll } from '../../errors.js';
import type { ZeroMode } from '../../host/file-io.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, NewParent, ResizeFiles, Resizing } from '../contract/layer.js';
import { ClosedExtent, ReadOnlyExtent } from './closed-extent.js';
import { DeferredExtent } from './deferred-extent.js';
import { renewContentId } from './descriptor-edit.js';
import type { Descriptor } from './descriptor.js';
import { readDiskFile } from './disk-file.js';
import { ExtentOpener, sharedFile, type Extent } from './extents.js';
import { relink } from './relink.js';
import { prepareGrowth } from './resize.js';
import { SparseExtent } from './sparse-extent.js';

/** One VMDK: its extents, end to end. */
export class VmdkLayer implements Layer {
  /** Only where every byte can be made to show the parent again. */
  readonly empty: (() => void) | undefined;
  private readonly extents: Extent[];
  private driver: Driver;
  private isWriting = false;

  constructor(
    private file: HostFile,
    private readonly context: OpenContext,
  ) {
    const disk = readDiskFile(file);
    this.extents = new ExtentOpener(disk, context).openAll((extent) => this.takeOn(extent));
    this.driver = this.joined();
    if (this.sparse.length === this.extents.length)
      this.empty = () => this.sparse.forEach((extent) => extent.empty());
    if (context.writable) this.vetWriting(disk.descriptor);
  }

  get size(): number {
    return this.driver.size;
  }

  get clusterBytes(): number {
    return this.driver.clusterBytes;
  }

  get granuleBytes(): number {
    return this.driver.granuleBytes;
  }

  map(guestOffset: number, length: number): Run {
    return this.driver.map(guestOffset, length);
  }

  allocate(guestOffset: number, length: number): Allocation {
    return this.driver.allocate(guestOffset, length);
  }

  clear(guestOffset: number, length: number, mode: ZeroMode): Clearing {
    return this.driver.clear?.(guestOffset, length, mode) ?? { done: false, length };
  }

  startWriting(): void {
    this.sparse.forEach(bringInStep);
    this.isWriting = true;
  }

  startChanging(): void {
    // Durable before any data: a child must never find the id it knows on changed content.
    if (!this.context.keepId) this.renewId();
  }

  sync(): void {
    this.driver.sync();
  }

  markCorrupt(): void {
    this.isWriting = false;
  }

  finishWriting(): void {
    this.isWriting = false;
    runAll(this.sparse.map((extent) => () => extent.finishWriting()));
  }

  prepareResize(size: number, files: ResizeFiles): Resizing {
    const { file, extents, context } = this;
    this.driver.sync();
    const growth = prepareGrowth(
      readDiskFile(file),
      extents.at(-1) as Extent,
      size,
      files,
      context,
    );
    extents.push(...growth.added);
    this.driver = this.joined();
    return {
      commit: () => {
        this.file = growth.commit();
      },
    };
  }

  renewId(): void {
    renewContentId(readDiskFile(this.file).descriptor);
  }

  relink(parent: NewParent): void {
    relink(this.file, parent);
  }

  private get sparse(): SparseExtent[] {
    return this.extents.map(writableSparse).filter((extent) => extent !== undefined);
  }

  /** Does for a deferred extent what has been done for the others so far. */
  private takeOn(extent: Extent): void {
    const sparse = writableSparse(extent);
    if (sparse && this.isWriting) bringInStep(sparse);
    if (this.driver instanceof JoinedDriver) this.driver.fitUnits(extent.driver);
  }

  private joined(): Driver {
    const drivers = this.extents.map(({ line, driver }) =>
      line.access === 'RDONLY' ? new ReadOnlyExtent(this.file.path, driver) : driver,
    );
    const [only, ...others] = drivers;
    return only && others.length === 0 ? only : new JoinedDriver(drivers);
  }

  private vetWriting(descriptor: Descriptor): void {
    const { file, context, extents } = this;
    const shared = sharedFile(extents);
    if (shared?.writable) {
      throw fileError(
        'read-only',
        file,
        `two of its extents use the same bytes of ${shared.path}.`,
        USE_OVERLAY,
      );
    }
    const closed = extents.filter(
      ({ line, driver }) => line.access !== 'RW' || driver instanceof ClosedExtent,
    );
    if (closed.length === extents.length)
      throw fileError('read-only', file, 'none of its extents can be written.', USE_OVERLAY);
    if (closed.length > 0) {
      context.notice(
        `${file.path}: some of its extents cannot be written, and writes there will fail.`,
        USE_OVERLAY,
      );
    }
    const tracksChanges =
      descriptor.value('changeTrackPath') ||
      extents.some((extent) => extent.tracksChanges) ||
      context.hasNeighbour(`${basename(file.path).replace(/\.vmdk$/i, '')}-ctk.vmdk`);
    if (tracksChanges) {
      context.notice(
        `${file.path}: it has change tracking, which will not see what is written here. After ` +
          'a write, reset the tracking in VMware: its backups need a new full run.',
      );
    }
  }
}

function writableSparse({ line, driver }: Extent): SparseExtent | undefined {
  const loaded = driver instanceof DeferredExtent ? driver.loaded : driver;
  return line.access === 'RW' && loaded instanceof SparseExtent ? loaded : undefined;
}

/** Other readers would miss a write into a grain that only a redundant table shows so far. */
function bringInStep(extent: SparseExtent): void {
  if (extent.geometry.unclean) extent.beginWriting();
}
