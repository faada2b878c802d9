import { spawnSync, type SpawnSyncOptions } from 'node:child_process';
import * as fs from 'node:fs';
import { errnoOf, fileError } from '../errors.js';
import { big64, i32, padding, struct, u64 } from '../struct.js';
import { addressOf, foreign, IOVEC, systemError } from './libc.js';

const socketpair = foreign<[number, number, number, Int32Array]>(
  'int socketpair(int, int, int, void *)',
);
const recvmsg = foreign<[number, Buffer, number]>('int64_t recvmsg(int, void *, int)');

export const HELPERS = ['fusermount3', 'fusermount'];

const AF_UNIX = 1;
const SOCK_STREAM_CLOEXEC = 0x80001;
const MSG_DONTWAIT_CLOEXEC = 0x40000040;
const SCM_RIGHTS = 1;

// As 64-bit Linux lays them out.
const MSGHDR = struct('le', {
  name: padding(16),
  iov: big64,
  iovLength: u64,
  control: big64,
  controlLength: u64,
  flags: padding(8),
});
const RIGHTS = struct('le', {
  length: u64,
  level: i32,
  type: i32,
  descriptor: i32,
  end: padding(4),
});

/** Runs the set-uid helper, and returns its complaint if it fails. */
export function runFusermount(
  mountpoint: string,
  flags: string[],
  options: SpawnSyncOptions = {},
): string | undefined {
  for (const helper of HELPERS) {
    const { error, status, stderr } = spawnSync(helper, [...flags, '--', mountpoint], options);
    if (errnoOf(error) === 'ENOENT') continue;
    return status === 0
      ? undefined
      : String(stderr ?? error)
          .trim()
          .replaceAll('\n', ' ');
  }
  throw fileError(
    'mount-failed',
    mountpoint,
    'without root, mounting needs fusermount3, which is not installed. Install the fuse3 ' +
      'package (sudo apt install fuse3), or use sudo.',
  );
}

/** Has fusermount3 mount, and returns the open /dev/fuse that it sends back. */
export function mountThroughHelper(mountpoint: string, options: string[]): number {
  const pair = new Int32Array(2);
  if (socketpair(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, pair) !== 0) throw systemError('socketpair');
  const [ours = -1, theirs = -1] = pair;
  try {
    const complaint = runFusermount(mountpoint, ['-o', options.join(',')], {
      stdio: ['ignore', 'ignore', 'pipe', theirs],
      env: { ...process.env, _FUSE_COMMFD: '3' },
    });
    if (complaint === undefined) return receiveDescriptor(ours);
    throw fileError(
      'mount-failed',
      mountpoint,
      `${complaint}. Use a mount point that you own, or sudo.`,
    );
  } finally {
    fs.closeSync(ours);
    fs.closeSync(theirs);
  }
}

function receiveDescriptor(socket: number): number {
  // One block holds all that the message points to, so it is alive for as long as the message.
  const block = Buffer.alloc(MSGHDR.bytes + IOVEC.bytes + RIGHTS.bytes + 1);
  const iovAt = MSGHDR.bytes;
  const rightsAt = iovAt + IOVEC.bytes;
  const address = (at: number): bigint => addressOf(block) + BigInt(at);
  IOVEC.patch(block, { base: address(rightsAt + RIGHTS.bytes), length: 1 }, iovAt);
  MSGHDR.patch(block, {
    iov: address(iovAt),
    iovLength: 1,
    control: address(rightsAt),
    controlLength: RIGHTS.bytes,
  });
  if (recvmsg(socket, block, MSG_DONTWAIT_CLOEXEC) < 0) throw systemError('recvmsg');
  const { type, descriptor } = RIGHTS.decode(block, rightsAt);
  if (type !== SCM_RIGHTS) throw systemError('recvmsg', 'EBADMSG');
  return descriptor;
}
