import * as fs from 'node:fs';
import { fileError } from '../errors.js';
import { onHost } from './host-error.js';
import { isLinux } from './libc.js';
import { hostPath, readLink, realPathOf } from './paths.js';

export const O_PATH = 0o10000000;
const { O_RDONLY, O_RDWR, O_NONBLOCK, O_NOFOLLOW, O_EXCL } = fs.constants;
export const canPin = isLinux && fs.existsSync('/proc/self/fd');

/**
 * The file that a path led to at one moment. A decision made on `realPath` and `stats` holds for
 * what `open` opens, whatever happens to the path meanwhile. Pinning does not open the file, so
 * it cannot block on a pipe or wake a device.
 */
export class PinnedPath {
  readonly realPath: string;
  readonly stats: fs.BigIntStats;
  private readonly pin: number | undefined;

  /** `route` is another way to the file, and does not end in a link. `path` is then for messages. */
  constructor(
    readonly path: string,
    route?: string,
  ) {
    if (path.includes('\0')) throw fileError('not-found', path, 'no file can have this name.');
    const [way, flags] = route === undefined ? [path, O_PATH] : [route, O_PATH | O_NOFOLLOW];
    const pin = canPin
      ? onHost(path, 'open it', () => fs.openSync(hostPath(way), flags))
      : undefined;
    this.pin = pin;
    [this.realPath, this.stats] = onHost(path, 'open it', () =>
      pin === undefined
        ? [realPathOf(way), fs.statSync(hostPath(way), { bigint: true })]
        : [readLink(`/proc/self/fd/${pin}`), fs.fstatSync(pin, { bigint: true })],
    );
  }

  /** Equal for two names of one file. */
  get identity(): string {
    return identityOf(this.stats);
  }

  open(writable: boolean): number {
    if (!this.stats.isFile() && !this.stats.isBlockDevice()) {
      const kind = this.stats.isDirectory() ? 'a directory' : 'a pipe, socket or character device';
      throw fileError('unknown-format', this, `it is ${kind}. Name an image file or block device.`);
    }
    // On a block device, O_EXCL fails if the kernel has it mounted.
    const exclusive = writable && this.stats.isBlockDevice() ? O_EXCL : 0;
    const flags = (writable ? O_RDWR : O_RDONLY) | exclusive;
    return onHost(this.path, writable ? 'open it for writing' : 'open it', () => {
      if (this.pin !== undefined) return fs.openSync(`/proc/self/fd/${this.pin}`, flags);
      const descriptor = fs.openSync(hostPath(this.realPath), flags | O_NONBLOCK | O_NOFOLLOW);
      if (identityOf(fs.fstatSync(descriptor, { bigint: true })) === this.identity) {
        return descriptor;
      }
      fs.closeSync(descriptor);
      throw fileError('io', this, 'it was replaced while it was being opened. Try again.');
    });
  }

  release(): void {
    if (this.pin !== undefined) fs.closeSync(this.pin);
  }
}

export function identityOf(stats: fs.BigIntStats): string {
  return stats.isBlockDevice() ? `device ${stats.rdev}` : fileIdentityOf(stats);
}

export function fileIdentityOf({ dev, ino }: Pick<fs.BigIntStats, 'dev' | 'ino'>): string {
  return `${dev}:${ino}`;
}

export function withPinned<Result>(
  path: string,
  use: (pinned: PinnedPath) => Result,
  route?: string,
): Result {
  const pinned = new PinnedPath(path, route);
  try {
    return use(pinned);
  } finally {
    pinned.release();
  }
}
