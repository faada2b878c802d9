import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { fileError } from '../errors.js';
import { closeDescriptor, DescriptorIo, type OpenDescriptor, type ZeroMode } from './file-io.js';
import { HeldFolder } from './held-folder.js';
import { onHost } from './host-error.js';
import { filesystemOf } from './host-filesystem.js';
import { identityOf, withPinned, type PinnedPath } from './pinned-path.js';

/** FAT keeps times to two seconds. */
const COARSEST_TIME_NS = 2_000_000_000n;

/** Keeps only the most recently used of an image's many extent files open. */
export class DescriptorPool {
  /** In order of last use. */
  private readonly open = new Set<PooledIo>();
  private newest: PooledIo | undefined;
  private readonly folders = new Map<string, HeldFolder>();

  constructor(private readonly limit = 512) {}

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

  /** A path to a file that stays good until `close`, whatever is mounted meanwhile. */
  routeTo({ path, realPath }: PinnedPath): string {
    const place = dirname(realPath);
    const folder = this.folders.get(place) ?? onHost(path, 'open it', () => new HeldFolder(place));
    this.folders.set(place, folder);
    return folder.pathTo(basename(realPath));
  }

  close(): void {
    for (const folder of this.folders.values()) folder.release();
    this.folders.clear();
  }
}

export class PooledIo extends DescriptorIo {
  private current: number | undefined;
  private unsynced = false;
  /** The file as it was when its descriptor was last closed. */
  private parked: fs.BigIntStats | undefined;
  private readonly path: string;
  private readonly route: string;

  constructor(
    pinned: PinnedPath,
    private readonly pool: DescriptorPool,
    private readonly open: (pinned: PinnedPath) => OpenDescriptor,
  ) {
    super(-1);
    this.path = pinned.path;
    this.route = pool.routeTo(pinned);
    ({ descriptor: this.current, lock: this.lock } = open(pinned));
    pool.touch(this);
  }

  override descriptor(): number {
    this.current ??= this.reopen();
    this.pool.touch(this);
    return this.current;
  }

  override sync(): void {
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
    this.current = undefined;
    this.pool.forget(this);
    if (descriptor !== undefined) closeDescriptor({ descriptor, lock: this.lock });
  }

  private reopen(): number {
    if (!this.parked) throw this.syncFailure ?? fileError('io', this.path, 'it has been closed.');
    const opened = withPinned(this.path, this.open, this.route);
    this.lock = opened.lock;
    if (isSameFile(this.parked, opened.descriptor)) return opened.descriptor;
    closeDescriptor(opened);
    throw fileError('io', this.path, 'it was replaced while in use. Put the original back.');
  }
}

function isSameFile(before: fs.BigIntStats, descriptor: number): boolean {
  const now = fs.fstatSync(descriptor, { bigint: true });
  if (identityOf(now) === identityOf(before)) return true;
  // Some filesystems number a file anew once the kernel has forgotten it.
  const drift = now.mtimeNs - before.mtimeNs;
  return (
    now.isFile() &&
    now.dev === before.dev &&
    now.size === before.size &&
    (drift < 0n ? -drift : drift) <= COARSEST_TIME_NS &&
    !filesystemOf(descriptor).stableInodes
  );
}
