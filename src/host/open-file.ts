import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { errnoOf } from '../errors.js';
import { PooledIo, type DescriptorPool, type PooledFile } from './descriptor-pool.js';
import { closeDescriptor, DescriptorIo, type FileIo, type OpenDescriptor } from './file-io.js';
import { onHost } from './host-error.js';
import { HostFile } from './host-file.js';
import { ImageLock } from './locks.js';
import { hostPath } from './paths.js';
import type { PinnedPath } from './pinned-path.js';
import type { Sighting } from './sighting.js';

/** Stands between a `HostFile` and the system, to record writes or inject faults. */
export type IoWrapper = (io: FileIo, path: string) => FileIo;

export interface OpenFileOptions {
  readonly writable: boolean;
  /** `none` is for a glance at a header, `share` for reading beside a writer. */
  readonly lock: 'take' | 'none' | 'share';
  readonly pool?: DescriptorPool;
  readonly wrapIo?: IoWrapper;
  /** Called if the file was opened although it could not be locked. */
  readonly onUnlocked?: () => void;
}

export function openHostFile(pinned: PinnedPath, options: OpenFileOptions): HostFile {
  const { path, realPath } = pinned;
  const { pool } = options;
  const keptOpen = ({ descriptor, lock }: OpenDescriptor): FileIo =>
    new DescriptorIo(descriptor, lock);
  const place = { folder: dirname(realPath), name: basename(realPath) };
  const io = pool
    ? new PooledIo(pooledFile(path, place, pool, options), pool, { pinned })
    : keptOpen(openLocked(pinned, options));
  return hostFileOn(io, pinned, pinned.stats.isFile(), options);
}

/** A file that is opened and locked when it is first used. That fails if it is no longer as seen. */
export function openSighted(
  located: Pick<PinnedPath, 'path' | 'realPath'>,
  seen: Sighting,
  pool: DescriptorPool,
  options: OpenFileOptions,
): HostFile {
  const io = new PooledIo(pooledFile(located.path, seen, pool, options), pool, { seen });
  return hostFileOn(io, located, true, options);
}

function pooledFile(
  path: string,
  { folder, name }: Pick<Sighting, 'folder' | 'name'>,
  pool: DescriptorPool,
  options: OpenFileOptions,
): PooledFile {
  const open = (pinned: PinnedPath): OpenDescriptor => openLocked(pinned, options);
  return { path, folder: pool.hold(folder), name, shared: options.lock === 'share', open };
}

function hostFileOn(
  io: FileIo,
  { path, realPath }: Pick<PinnedPath, 'path' | 'realPath'>,
  regular: boolean,
  options: OpenFileOptions,
): HostFile {
  try {
    return new HostFile(path, options.wrapIo?.(io, realPath) ?? io, {
      writable: options.writable,
      regular,
      shared: options.lock === 'share',
      inherited: true,
    });
  } catch (error) {
    io.close();
    throw error;
  }
}

function openLocked(pinned: PinnedPath, options: OpenFileOptions): OpenDescriptor {
  const descriptor = pinned.open(options.writable);
  if (options.lock !== 'take') return { descriptor };
  const opened = { descriptor, lock: new ImageLock(descriptor, pinned.path, options.writable) };
  try {
    if (!opened.lock.take()) options.onUnlocked?.();
    return opened;
  } catch (error) {
    closeDescriptor(opened);
    throw error;
  }
}

/** Makes a new, empty file, which messages call `name`. An existing one is an error. */
export function createHostFile(
  path: string,
  options: {
    name?: string;
    wrapIo?: IoWrapper;
    throwaway?: boolean;
    mode?: number;
    lock?: boolean;
  } = {},
): HostFile {
  const { name = path } = options;
  const descriptor = onHost(name, 'create it', () =>
    fs.openSync(hostPath(path), 'wx+', options.mode),
  );
  const lock = options.lock ? new ImageLock(descriptor, name, true) : undefined;
  lock?.take();
  const io = new DescriptorIo(descriptor, lock);
  const traits = { writable: true, regular: true, throwaway: options.throwaway };
  return new HostFile(name, options.wrapIo?.(io, path) ?? io, traits);
}

/** What a filesystem answers that cannot flush a folder, and a folder that we may not list. */
const CANNOT_FLUSH_FOLDER = ['EINVAL', 'ENOTSUP', 'ENOSYS', 'EBADF', 'EACCES'];

function fsyncPath(path: string): void {
  const descriptor = fs.openSync(hostPath(path), 'r');
  try {
    fs.fsyncSync(descriptor);
  } finally {
    closeDescriptor({ descriptor });
  }
}

/** Makes a file's modification time durable, which a barrier leaves out. */
export function syncTimes(path: string): void {
  onHost(path, 'flush it', () => fsyncPath(path));
}

/** Makes a folder's names durable, where its filesystem has a way to. */
export function syncFolder(path: string): void {
  onHost(path, 'flush it', () => {
    try {
      fsyncPath(path);
    } catch (error) {
      if (!CANNOT_FLUSH_FOLDER.includes(errnoOf(error) ?? '')) throw error;
    }
  });
}
