import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { Worker } from 'node:worker_threads';
import { given, say, type Sentence } from '../advice.js';
import { errnoOf, fileError, type ImgmountError } from '../errors.js';
import { printable } from '../printable.js';
import { HELPERS, mountThroughHelper, runFusermount } from './fusermount.js';
import { foreign, foreignOnThread, isLinux } from './libc.js';
import { mountCall, MS, UMOUNT, unmountCall, UNTRUSTED } from './mount-calls.js';
import type { MountEntry } from './mount-table.js';
import { ifPresent } from './paths.js';

export const FILESYSTEM_NAME = 'imgmount';
const FUSE_DEVICE = '/dev/fuse';

const umount2OnThread = foreignOnThread<[string, number]>('int umount2(const char *, int)');
const prctl = foreign<[number, number, number, number, number]>(
  'int prctl(int, long, long, long, long)',
);

const PR_SET_IO_FLUSHER = 57;

export interface MountRequest {
  readonly mountpoint: string;
  /** What the mount table shows as the source. */
  readonly source: string;
  readonly onFile: boolean;
  readonly readOnly: boolean;
  readonly allowOther: boolean;
}

export function currentUser(): { uid: number; gid: number } {
  return { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
}

export const isRoot = (): boolean => currentUser().uid === 0;

const IN_A_CONTAINER =
  'In a container, start it with "docker run --device /dev/fuse --cap-add SYS_ADMIN".';

export function mayAllowOthers(): boolean {
  const settings = ifPresent(() => fs.readFileSync('/etc/fuse.conf', 'utf8')) ?? '';
  return isRoot() || /^\s*user_allow_other\b/m.test(settings);
}

/** Throws, with the way out, for the usual reasons why this user cannot mount here. */
export function vetFuseAccess({ mountpoint, allowOther }: MountRequest): void {
  if (!isLinux) return;
  const failure = (problem: Sentence): ImgmountError =>
    fileError('mount-failed', mountpoint, problem);
  try {
    fs.closeSync(fs.openSync(FUSE_DEVICE, 'r+'));
  } catch (error) {
    if (!['EACCES', 'EPERM'].includes(errnoOf(error) ?? '')) {
      throw failure(`${FUSE_DEVICE} is missing. Run "sudo modprobe fuse". ${IN_A_CONTAINER}`);
    }
    throw failure(
      `no permission to open ${FUSE_DEVICE}. Use sudo, or allow it with "sudo chmod 666 ${FUSE_DEVICE}". ${IN_A_CONTAINER}`,
    );
  }
  if (allowOther && !mayAllowOthers()) {
    throw failure(
      say`without root, ${given('allowOther')} needs the line user_allow_other in /etc/fuse.conf. Add it, or use sudo.`,
    );
  }
}

/** Mounts, and returns the descriptor on which the requests arrive. */
export function mountFuse(request: MountRequest, largestRead: number): number {
  const { mountpoint, readOnly } = request;
  // With these characters escaped, no file name can add an option.
  const source = request.source
    .replace(/\p{Cs}/gu, printable)
    .replace(/[%,\\"\p{Cc}]/gu, encodeURIComponent);
  const options = [
    'default_permissions',
    `max_read=${largestRead}`,
    ...(request.allowOther ? ['allow_other'] : []),
  ];
  const { uid, gid } = currentUser();
  if (uid !== 0) {
    const names = [`subtype=${FILESYSTEM_NAME}`, `fsname=${source}`];
    return mountThroughHelper(mountpoint, [
      readOnly ? 'ro' : 'rw',
      'noatime',
      ...options,
      ...names,
    ]);
  }
  const descriptor = fs.openSync(FUSE_DEVICE, 'r+');
  const rootMode = request.onFile ? fs.constants.S_IFREG : fs.constants.S_IFDIR;
  options.push(
    `fd=${descriptor}`,
    `rootmode=${rootMode.toString(8)}`,
    `user_id=${uid}`,
    `group_id=${gid}`,
  );
  const flags = UNTRUSTED | (readOnly ? MS.readOnly : 0);
  try {
    mountCall(source, mountpoint, `fuse.${FILESYSTEM_NAME}`, flags, options);
    return descriptor;
  } catch (error) {
    fs.closeSync(descriptor);
    throw fileError(
      'mount-failed',
      mountpoint,
      `the kernel refused to mount here (${errnoOf(error)}). ${IN_A_CONTAINER}`,
    );
  }
}

/**
 * Unmounts, and returns the system's complaint if that fails. With `detach`, a busy mount
 * vanishes now and ends when its last user lets go. The daemon must be able to answer meanwhile.
 */
export function unmountFuse(mountpoint: string, detach = false): string | undefined {
  if (!isLinux) {
    const { status, stderr } = spawnSync('umount', [...(detach ? ['-f'] : []), mountpoint]);
    return status === 0 ? undefined : String(stderr).trim();
  }
  if (currentUser().uid !== 0) return runFusermount(mountpoint, detach ? ['-u', '-z'] : ['-u']);
  const errno = unmountCall(mountpoint, detach ? UMOUNT.detach : 0);
  return errno === 'EBUSY' ? 'busy' : errno;
}

/** Starting a program looks its path up, and makes the starting thread wait for that. */
const RUN_FIRST_THAT_WORKS = `
  const { spawnSync } = require('node:child_process');
  const { workerData: commands } = require('node:worker_threads');
  const works = ([program, ...words]) => spawnSync(program, words, { stdio: 'ignore' }).status === 0;
  process.exitCode = commands.some(works) ? 0 : 1;`;

/**
 * `unmountFuse` for the daemon itself, whose main thread must go on serving. `route` leads to the
 * mount point even if a guest hides it. Resolves to whether it worked.
 */
export async function unmountOnThread(
  mountpoint: string,
  route: string,
  detach: boolean,
): Promise<boolean> {
  if (isLinux && currentUser().uid === 0)
    return (await umount2OnThread(route, UMOUNT.noFollow | (detach ? UMOUNT.detach : 0))) === 0;
  const workerData = isLinux
    ? HELPERS.map((helper) => [helper, detach ? '-uz' : '-u', '--', mountpoint])
    : [['umount', ...(detach ? ['-f'] : []), mountpoint]];
  return new Promise((resolve) =>
    new Worker(RUN_FIRST_THAT_WORKS, { eval: true, workerData })
      .on('exit', (code) => resolve(code === 0))
      .on('error', () => resolve(false)),
  );
}

/** Fails every request of a mount, which frees the threads of a killed daemon that wait for one. */
export function abortConnection({ mountpoint, device }: MountEntry): void {
  if (!isLinux) return;
  if (currentUser().uid === 0) unmountCall(mountpoint, UMOUNT.force);
  else
    ifPresent(() =>
      fs.writeFileSync(`/sys/fs/fuse/connections/${device.split(':')[1]}/abort`, '1', {
        flag: 'r+',
      }),
    );
}

/**
 * Keeps memory reclaim on this thread from waiting for a loop device that waits for this thread.
 * It needs CAP_SYS_RESOURCE; without that it does nothing.
 */
export function becomeIoFlusher(): boolean {
  return isLinux && prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) === 0;
}
