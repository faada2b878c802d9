import * as fs from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { errnoOf, fileError } from '../../errors.js';
import { isReadOnlyDevice } from '../../host/block-devices.js';
import { onHost } from '../../host/host-error.js';
import { HostFile } from '../../host/host-file.js';
import { openHostFile, syncTimes, type OpenFileOptions } from '../../host/open-file.js';
import { hostPath, ifPresent, namesIn, realPathOf } from '../../host/paths.js';
import { withPinned } from '../../host/pinned-path.js';
import { sight, type Sighting } from '../../host/sighting.js';
import type { Place, Source, SourceKind, Version } from '../source.js';
import { SightedSource, type SightedIn } from './sighted.js';

export const local: SourceKind = { at: (address) => new LocalSource(address) };

/** A file or device of the host, as it was when it was looked up. */
class LocalSource implements Source {
  readonly realPath: string;
  readonly identity: string;
  readonly kind: Source['kind'];
  readonly origin = this;
  private knownPlaces: Source['places'] | undefined;

  constructor(readonly path: string) {
    const { realPath, identity, stats } = withPinned(path, (pinned) => pinned);
    this.realPath = realPath;
    this.identity = identity;
    this.kind = stats.isFile()
      ? 'file'
      : stats.isBlockDevice()
        ? 'device'
        : stats.isDirectory()
          ? 'folder'
          : 'other';
  }

  /** Its folder as it was given, and as links lead to it. */
  get places(): Source['places'] {
    if (this.knownPlaces) return this.knownPlaces;
    const [named, real] = [new LocalFolder(dirname(this.path)), dirname(this.realPath)];
    const isSame = ifPresent(() => realPathOf(named.path)) === real;
    return (this.knownPlaces = isSame ? [named] : [named, new LocalFolder(real)]);
  }

  version(): Version {
    const { size, mtimeNs, blocks, mode, gid } = this.stats();
    return {
      bytes: Number(size),
      modifiedNanoseconds: mtimeNs,
      usedBytes: Number(blocks) * 512,
      mode: Number(mode),
      gid: Number(gid),
    };
  }

  flushVersion(): void {
    syncTimes(this.path);
  }

  whyNotWritable(): string | undefined {
    const stats = this.stats();
    const reason = whyForbidden(this.path, Number(stats.mode));
    if (reason) return reason;
    return this.kind === 'device' && isReadOnlyDevice(stats)
      ? 'the device is read-only.'
      : undefined;
  }

  open(options: OpenFileOptions): HostFile {
    return withPinned(this.path, (pinned) => {
      // Whatever was decided about this source must hold for the file that is opened.
      if (pinned.identity === this.identity && pinned.realPath === this.realPath)
        return openHostFile(pinned, options);
      throw fileError('io', this, 'it was replaced while it was being opened.', 'Try again.');
    });
  }

  private stats(): fs.BigIntStats {
    return onHost(this.path, 'inspect it', () =>
      fs.statSync(hostPath(this.path), { bigint: true }),
    );
  }
}

/** Root may write anything, but a file without write bits was protected on purpose. */
function whyForbidden(path: string, mode: number): string | undefined {
  if ((mode & 0o222) === 0) return 'the file is write-protected.';
  try {
    fs.accessSync(hostPath(path), fs.constants.W_OK);
    return undefined;
  } catch (error) {
    return errnoOf(error) === 'EROFS'
      ? 'it is on a read-only filesystem.'
      : 'you have no permission to write it.';
  }
}

class LocalFolder implements SightedIn {
  readonly isSealed = false;
  readonly isComplete = true;
  private listing: readonly string[] | undefined;
  private resolved: { realPath: string | undefined; prefix: string } | undefined;
  private lastWritable: Sighting | undefined;

  constructor(readonly path: string) {}

  names(): readonly string[] {
    return (this.listing ??= namesIn(this.path));
  }

  /** A file that we may not look at counts, so that the error names the real cause. */
  find(path: string): string | undefined {
    try {
      if (!fs.statSync(hostPath(this.within(path)), { throwIfNoEntry: false })) return undefined;
    } catch (error) {
      if (errnoOf(error) !== 'EACCES') return undefined;
    }
    return this.within(path);
  }

  at(path: string): Source {
    return new LocalSource(this.within(path));
  }

  sight(name: string): Source | undefined {
    const { realPath, prefix } = (this.resolved ??= {
      realPath: ifPresent(() => realPathOf(this.path)),
      prefix: this.within('-').slice(0, -1),
    });
    const sighting = realPath && !name.includes('/') ? sight(realPath, name) : undefined;
    return sighting && new SightedSource(prefix + name, this, sighting);
  }

  /** The host is asked once for a run of files that have the same owner and mode. */
  whyNotWritable(path: string, sighting: Sighting): string | undefined {
    const { dev, uid, gid, mode } = sighting;
    const last = this.lastWritable;
    if (last?.dev === dev && last.uid === uid && last.gid === gid && last.mode === mode)
      return undefined;
    const reason = whyForbidden(path, mode);
    if (!reason) this.lastWritable = sighting;
    return reason;
  }

  folder(path: string): Place {
    const within = this.within(path);
    return new LocalFolder(
      within.endsWith('/..') ? (ifPresent(() => realPathOf(within)) ?? within) : within,
    );
  }

  missing(what: string): Error {
    return fileError('not-found', this, `${what} is missing.`, 'Copy it there.');
  }

  /** Joins without tidying `..` away, which would go wrong after a link. */
  private within(path: string): string {
    if (isAbsolute(path)) return path;
    const joined = `${this.path}/${path}`;
    return joined.split('/').includes('..') ? joined : join(this.path, path);
  }
}
