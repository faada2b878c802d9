import * as fs from 'node:fs';
import { fileError } from '../errors.js';
import { closeDescriptor, DescriptorIo, type OpenDescriptor, type ZeroMode } from './file-io.js';
import { HeldFolder } from './held-folder.js';
import { onHost } from './host-error.js';
import { filesystemOf } from './host-filesystem.js';
import { ifPresent, realPathOf } from './paths.js';
import { withPinned, type PinnedPath } from './pinned-path.js';
import type { FileState } from './sighting.js';
import { syncFilesystemOf } from './sync-filesystem.js';

/** FAT keeps times to two seconds. */
const COARSEST_TIME_NS = 2_000_000_000n;

export const MOST_OPEN_PARTS = 512;

/** Keeps only the most recently used of an image's many extent files open. */
export class DescriptorPool {
  /** In order of last use. */
  private readonly open = new Set<PooledIo>();
  private newest: PooledIo | undefined;
  private readonly folders = new Map<string, HeldFolder>();
  /** The folders with files that were put off, until their filesystems have been flushed. */
  private readonly unflushed = new Set<HeldFolder>();
  private readonly flushedDevices = new Set<bigint>();

  constructor(private readonly limit = MOST_OPEN_PARTS) {}

  touch(io: PooledIo): void {
    if (io === this.newest) return;
    this.open.delete(io);
    this.open.add(io);
    this.newest = io;
    for (const oldest of this.open) {
      if (this.open.size <= this.limit) break;
      oldest.park();
    }
  }

  forget(io: PooledIo): void {
    this.open.delete(io);
    if (io === this.newest) this.newest = undefined;
  }

  /** The folder at a path without links. It stays good until `close`, whatever is mounted. */
  hold(realPath: string): HeldFolder {
    const known = this.folders.get(realPath);
    if (known) return known;
    const folder = onHost(realPath, 'open it', () => new HeldFolder(realPath));
    // What was decided about a file in it must hold for the file that is opened through it.
    if (ifPresent(() => realPathOf(folder.path)) !== realPath) {
      folder.release();
      throw fileError('io', realPath, 'it was replaced while it was being opened.', 'Try again.');
    }
    this.folders.set(realPath, folder);
    return folder;
  }

  /** Notes that a file in `folder` is taken on without being opened. */
  putOff(folder: HeldFolder): void {
    this.unflushed.add(folder);
    if (this.flushedDevices.size > 0) this.flushedDevices.clear();
  }

  /** Flushes the files that were put off all at once, where that spares opening each for it. */
  syncPutOff(): void {
    for (const folder of this.unflushed) {
      const device = syncFilesystemOf(folder.path);
      if (device !== undefined) this.flushedDevices.add(device);
    }
    this.unflushed.clear();
  }

  hasFlushed({ dev }: FileState): boolean {
    return this.flushedDevices.has(dev);
  }

  close(): void {
    for (const folder of this.folders.values()) folder.release();
    this.folders.clear();
    this.unflushed.clear();
  }
}

/** Where a file of a pool is, and how it is opened. */
export interface PooledFile {
  /** For messages. */
  readonly path: string;
  readonly folder: HeldFolder;
  readonly name: string;
  /** Another process may be writing it. */
  readonly shared: boolean;
  readonly open: (pinned: PinnedPath) => OpenDescriptor;
}

export class PooledIo extends DescriptorIo {
  private current: number | undefined;
  private unsynced = false;
  /** The file as it was when its descriptor was last closed. */
  private parked: FileState | undefined;
  /** The file as it was seen, for as long as it has never been opened. */
  private unopened: FileState | undefined;

  /** A pinned file is opened now, and one that was only seen when it is first used. */
  constructor(
    private readonly file: PooledFile,
    private readonly pool: DescriptorPool,
    known: { pinned: PinnedPath } | { seen: FileState },
  ) {
    super(-1);
    if ('seen' in known) {
      this.unopened = known.seen;
      pool.putOff(file.folder);
    } else {
      ({ descriptor: this.current, lock: this.lock } = file.open(known.pinned));
      pool.touch(this);
    }
  }

  override descriptor(): number {
    this.current ??= this.reopen();
    this.pool.touch(this);
    return this.current;
  }

  override size(): number {
    return this.unopened ? Number(this.unopened.size) : super.size();
  }

  override sync(): void {
    if (this.unopened && this.pool.hasFlushed(this.unopened)) return;
    super.sync();
    this.unsynced = false;
  }

  override write(buffer: Uint8Array, start: number, length: number, offset: number): number {
    this.unsynced = true;
    return super.write(buffer, start, length, offset);
  }

  override truncate(size: number): void {
    this.unsynced = true;
    super.truncate(size);
  }

  override zero(offset: number, length: number, mode: ZeroMode): boolean {
    this.unsynced = true;
    return super.zero(offset, length, mode);
  }

  /** Syncs first, as a later descriptor might never hear of this one's write errors. */
  park(): void {
    const descriptor = this.current as number;
    try {
      try {
        if (this.unsynced) fs.fdatasyncSync(descriptor);
        this.parked = fs.fstatSync(descriptor, { bigint: true });
      } finally {
        this.close();
      }
    } catch (error) {
      this.syncFailure = error as Error;
    }
  }

  override close(): void {
    const descriptor = this.current;
    this.current = this.unopened = undefined;
    this.pool.forget(this);
    if (descriptor !== undefined) closeDescriptor({ descriptor, lock: this.lock });
  }

  private reopen(): number {
    const { path, folder, name, shared, open } = this.file;
    const before = this.unopened ?? this.parked;
    if (!before) throw this.syncFailure ?? fileError('io', path, 'it has been closed.');
    // A new file may get a deleted one's number, and an overlay's stamp was checked against this.
    const mustBeUnchanged = this.unopened !== undefined && !shared;
    const opened = withPinned(
      path,
      (pinned) => {
        const found = pinned.stats.isFile() ? open(pinned) : undefined;
        if (found && isSameFile(before, pinned, found.descriptor, mustBeUnchanged)) return found;
        if (found) closeDescriptor(found);
        const what = mustBeUnchanged ? 'replaced or changed' : 'replaced';
        throw fileError('io', path, `it was ${what} while in use. Put the original back.`);
      },
      folder.pathTo(name),
    );
    this.lock = opened.lock;
    this.unopened = undefined;
    return opened.descriptor;
  }
}

function isSameFile(
  before: FileState,
  { stats }: PinnedPath,
  descriptor: number,
  mustBeUnchanged: boolean,
): boolean {
  // Its number is that from before the opening, which may renumber it on overlayfs. The rest is
  // taken under the lock.
  if (stats.dev !== before.dev) return false;
  const now = fs.fstatSync(descriptor, { bigint: true });
  const drift = now.mtimeNs - before.mtimeNs;
  const isUnchanged = now.size === before.size && drift === 0n;
  if (stats.ino === before.ino && (isUnchanged || !mustBeUnchanged)) return true;
  // Some filesystems number a file anew once the kernel has forgotten it.
  return (
    now.size === before.size &&
    (drift < 0n ? -drift : drift) <= COARSEST_TIME_NS &&
    !filesystemOf(descriptor).stableInodes
  );
}
