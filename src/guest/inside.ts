import * as fs from 'node:fs';
import { hostPath, ifPresent, readLink } from '../host/paths.js';
import { O_PATH } from '../host/pinned-path.js';

// A guest's paths are followed one name at a time, from descriptor to descriptor. So no link, no
// `..` and no rename meanwhile leads out of the guest.

const MOST_LINKS = 40;
const MOST_STEPS = 512;

export interface Found {
  /** Leads to exactly this file, for as long as `use` runs. */
  readonly route: string;
  /** From the guest's root, without links. */
  readonly path: string;
  readonly stats: fs.Stats;
}

const routeTo = (descriptor: number): string => `/proc/self/fd/${descriptor}`;

/**
 * Finds `path` as a guest whose root is `root` would, and passes it to `use`. Undefined if it is
 * missing or cannot be reached. Without `followLast`, a link at its end is itself the result.
 */
export function withInside<Result>(
  root: string,
  path: string,
  use: (found: Found) => Result,
  followLast = true,
): Result | undefined {
  const trail = [{ name: '', descriptor: fs.openSync(hostPath(root), O_PATH) }];
  const here = (): number => trail.at(-1)?.descriptor as number;
  const backTo = (length: number): void =>
    trail.splice(length).forEach(({ descriptor }) => fs.closeSync(descriptor));
  try {
    const ahead = path.split('/');
    for (let name, links = 0, steps = 0; (name = ahead.shift()) !== undefined;) {
      if (++steps > MOST_STEPS) return undefined;
      if (name === '..') backTo(Math.max(trail.length - 1, 1));
      if (['', '.', '..'].includes(name)) continue;
      const next = `${routeTo(here())}/${name}`;
      const descriptor = ifPresent(() =>
        fs.openSync(hostPath(next), O_PATH | fs.constants.O_NOFOLLOW),
      );
      if (descriptor === undefined) return undefined;
      trail.push({ name, descriptor });
      const isLink = ifPresent(() => fs.fstatSync(descriptor).isSymbolicLink());
      if (!isLink || (ahead.length === 0 && !followLast)) continue;
      const target = ifPresent(() => readLink(next));
      if (target === undefined || ++links > MOST_LINKS) return undefined;
      backTo(target.startsWith('/') ? 1 : trail.length - 1);
      ahead.unshift(...target.split('/'));
    }
    const stats = ifPresent(() => fs.fstatSync(here()));
    const found = trail.map(({ name }) => name).join('/') || '/';
    return stats && use({ route: routeTo(here()), path: found, stats });
  } finally {
    backTo(0);
  }
}

export function statInside(root: string, path: string): fs.Stats | undefined {
  return withInside(root, path, ({ stats }) => stats);
}

/** Up to `limit` bytes of a regular file. Anything else, such as a pipe, is not even opened. */
export function readInside(root: string, path: string, limit: number): Buffer | undefined {
  return withInside(root, path, ({ route, stats }) =>
    stats.isFile() ? ifPresent(() => readAt(route, 0, Math.min(limit, stats.size))) : undefined,
  );
}

export function readAt(path: string, offset: number, length: number): Buffer {
  const descriptor = fs.openSync(path, 'r');
  try {
    const buffer = Buffer.alloc(length);
    return buffer.subarray(0, fs.readSync(descriptor, buffer, 0, length, offset));
  } finally {
    fs.closeSync(descriptor);
  }
}
