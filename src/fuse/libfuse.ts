import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { add, say } from '../advice.js';
import { whenAtHand } from '../at-hand.js';
import { fileError, messageOf } from '../errors.js';
import { becomeIoFlusher, FILESYSTEM_NAME, type MountRequest } from '../host/fuse-mount.js';
import { isLinux } from '../host/libc.js';
import { mountAt } from '../host/mount-table.js';
import { ifPresent } from '../host/paths.js';
import { ROOT_ID } from './kernel/protocol.js';
import { invalidateNode, PageCaches } from './page-caches.js';
import {
  BLOCK_BYTES,
  blocksOf,
  ERRNO,
  failureErrno,
  type RawFile,
  type Share,
} from './raw-files.js';
import type { Transport } from './transport.js';

/** Takes a count or a negative errno, and a value where the call has one. */
type Reply = (result: number, value?: unknown) => void;
type Fuse = new (
  mountpoint: string,
  callbacks: object,
  options: object,
) => { mount(done: (error: Error | null) => void): void };

const HANDLE = { plain: 1, synchronous: 2 };
const END_POLL_MS = 200;

/** Serves through the fuse-native package, which works on the main thread only. */
export const serveByLibfuse: Transport = async (share, request, onReady, cutOff) => {
  const { mountpoint } = request;
  if (request.onFile) {
    throw fileError(
      'mount-failed',
      mountpoint,
      'the libfuse transport mounts on directories only.',
      say`Give a directory, or use ${add('transport', 'kernel')}.`,
    );
  }
  const caches = new PageCaches(() => invalidateAll(share));
  const fuse = new (loadFuseNative(mountpoint))(
    mountpoint,
    callbacksFor(share, caches),
    optionsFor(share, request),
  );
  becomeIoFlusher();
  const error = await new Promise<Error | null>((resolve) => fuse.mount(resolve));
  if (error)
    throw fileError(
      'mount-failed',
      mountpoint,
      `libfuse could not mount here (${messageOf(error)}). Use a directory that you own.`,
    );
  onReady();
  // The package does not tell when the mount ends.
  while (isConnected(mountpoint) && (!cutOff.aborted || caches.areDropping))
    await sleep(END_POLL_MS);
};

function loadFuseNative(mountpoint: string): Fuse {
  try {
    return createRequire(import.meta.url)('fuse-native') as Fuse;
  } catch {
    throw fileError(
      'mount-failed',
      mountpoint,
      'the libfuse transport needs the optional package fuse-native, which is not installed or ' +
        'does not load here.',
      say`Use ${add('transport', 'kernel')}.`,
    );
  }
}

/** The descriptor that libfuse reads its requests from. */
function fuseDevice(): number | undefined {
  const isDevice = (name: string): boolean =>
    ifPresent(() => fs.readlinkSync(`/proc/self/fd/${name}`)) === '/dev/fuse';
  const name = isLinux ? fs.readdirSync('/proc/self/fd').find(isDevice) : undefined;
  return name === undefined ? undefined : Number(name);
}

/** After a lazy unmount, open files still work although the mount table has no entry. */
function isConnected(mountpoint: string): boolean {
  return (isLinux ? fuseDevice() : mountAt(mountpoint)) !== undefined;
}

/** libfuse does not tell a file's node, but under `noforget` it numbers them on from the root. */
async function invalidateAll({ files }: Share): Promise<void> {
  const device = fuseDevice();
  if (device === undefined) return;
  await Promise.all(files.map((_file, index) => invalidateNode(device, ROOT_ID + 1 + index)));
}

function optionsFor(share: Share, request: MountRequest): object {
  // The package has no names for these and does not escape `fsname`, so they ride on it. For the
  // same reason, no text from the user may go there.
  const riders = [isLinux && 'big_writes', request.readOnly && 'ro', share.uncached && 'direct_io'];
  return {
    fsname: [FILESYSTEM_NAME, ...riders.filter(Boolean)].join(','),
    subtype: FILESYSTEM_NAME,
    allowOther: request.allowOther,
    defaultPermissions: true,
    kernelCache: !share.uncached,
    noforget: true,
    timeout: false,
  };
}

function attempt(share: Share, work: () => number | void): number {
  try {
    return work() ?? 0;
  } catch (error) {
    return -failureErrno(share, error);
  }
}

function callbacksFor(share: Share, caches: PageCaches): object {
  const mountedAt = Date.now();
  const fileAt = (path: string): RawFile | undefined =>
    share.files.find(({ name }) => `/${name}` === path);
  const withFile = (path: string, reply: Reply, work: (file: RawFile) => number | void): void => {
    const file = fileAt(path);
    if (!file) return reply(-ERRNO.EPERM);
    whenAtHand(
      () => work(file) ?? 0,
      reply,
      (error) => reply(-failureErrno(share, error)),
    );
  };
  const refuse = (...values: unknown[]): void => (values.at(-1) as Reply)(-ERRNO.EPERM);
  const flush = (...values: unknown[]): void =>
    (values.at(-1) as Reply)(attempt(share, () => share.disk.flush()));
  const isSet = (id: number): boolean => id >= 0 && id < 2 ** 32 - 1;
  return {
    readdir: (_path: string, reply: Reply) =>
      reply(0, ['.', '..', ...share.files.map(({ name }) => name)]),
    getattr(path: string, reply: Reply) {
      const file = fileAt(path);
      if (!file && path !== '/') return reply(-ERRNO.ENOENT);
      const { mode, uid, gid } = file?.ownership ?? share.folder;
      const time = file?.modified ?? mountedAt;
      const shape = file
        ? { mode: mode | fs.constants.S_IFREG, size: file.disk.size, blocks: blocksOf(share, file) }
        : { mode: mode | fs.constants.S_IFDIR, nlink: 2 };
      reply(0, { ...shape, uid, gid, blksize: BLOCK_BYTES, atime: time, mtime: time, ctime: time });
    },
    statfs(_path: string, reply: Reply) {
      // The package carries 32 bits of each count.
      const blocks = (bytes: number): number =>
        Math.min(Math.ceil(bytes / BLOCK_BYTES), 2 ** 32 - 1);
      const free = share.freeBytes();
      const counts = {
        blocks: blocks(share.usedBytes + free),
        bfree: blocks(free),
        bavail: blocks(free),
      };
      reply(0, {
        ...counts,
        bsize: BLOCK_BYTES,
        frsize: BLOCK_BYTES,
        files: share.files.length,
        namemax: 255,
      });
    },
    open: (path: string, flags: number, reply: Reply) =>
      reply(
        fileAt(path)?.refusesOpen(flags) ? -ERRNO.EROFS : 0,
        flags & fs.constants.O_DSYNC ? HANDLE.synchronous : HANDLE.plain,
      ),
    read: (
      path: string,
      _handle: number,
      buffer: Buffer,
      length: number,
      offset: number,
      reply: Reply,
    ) =>
      withFile(path, reply, (file) => {
        // Nothing here tells a direct read from one that fills the cache.
        caches.noteFilled(file);
        const count = file.clip(offset, length);
        if (count > 0) file.disk.read(buffer, 0, count, offset);
        return count;
      }),
    write: (
      path: string,
      handle: number,
      buffer: Buffer,
      length: number,
      offset: number,
      reply: Reply,
    ) => {
      // Files that overlap cannot be mapped shared here, so no page is dirty, and one drop will do.
      const replyWhenSeen = (result: number): void => {
        const file = fileAt(path);
        if (caches.mayHoldPages(file)) void caches.drop(file).then(() => reply(result));
        else reply(result);
      };
      withFile(path, replyWhenSeen, (file) => {
        const count = file.write(buffer, 0, length, offset, false);
        if (handle === HANDLE.synchronous) share.disk.flush();
        return count;
      });
    },
    fsync: flush,
    fsyncdir: flush,
    truncate: (path: string, size: number, reply: Reply) =>
      withFile(path, reply, (file) => file.truncate(size)),
    utimens: (_path: string, _accessed: number, _modified: number, reply: Reply) => reply(0),
    chmod: (path: string, mode: number, reply: Reply) =>
      withFile(path, reply, ({ ownership }) => void (ownership.mode = mode & 0o777)),
    chown: (path: string, uid: number, gid: number, reply: Reply) =>
      withFile(path, reply, ({ ownership }) => {
        if (isSet(uid)) ownership.uid = uid;
        if (isSet(gid)) ownership.gid = gid;
      }),
    ...Object.fromEntries(['create', 'mkdir', 'unlink', 'rename'].map((name) => [name, refuse])),
  };
}
