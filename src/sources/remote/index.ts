import { createHash } from 'node:crypto';
import { causeOf, fileError, hasCode, ImgmountError } from '../../errors.js';
import { HostFile } from '../../host/host-file.js';
import type { Place, Source, Version } from '../source.js';
import { blockCache, holdBlockCache } from './block-cache.js';
import { urlOf, type Address, type RemoteObject } from './protocol.js';
import { RemoteIo } from './remote-io.js';

/** How one kind of server spells the segments of a path. */
export interface Dialect {
  readonly canList: boolean;
  escape(name: string): string;
  unescape(segment: string): string;
}

let lastId = 0;

function withCache<Result>(use: (id: number) => Result): Result {
  const release = holdBlockCache();
  try {
    return use(++lastId);
  } finally {
    release();
  }
}

const pathOf = ({ origin, segments }: Address, dialect: Dialect): string =>
  [origin, ...segments.map((segment) => dialect.unescape(segment))].join('/');

/** An address that ends with a slash, or has no path, is a folder. */
export function remoteSource(address: Address, dialect: Dialect): Source {
  const { segments } = address;
  const isFolder = !segments.at(-1) && !address.query;
  const own = isFolder ? { ...address, segments: segments.slice(0, -1) } : address;
  const above = { ...own, segments: own.segments.slice(0, -1), isQueryBorrowed: true };
  return new RemoteSource(own, dialect, new RemoteFolder(above, dialect), isFolder);
}

class RemoteSource implements Source {
  readonly path: string;
  readonly realPath: string;
  readonly identity: string;
  readonly kind: Source['kind'];
  readonly origin = this;
  readonly places: Source['places'];
  readonly inside: Place | undefined;
  private readonly object: RemoteObject | undefined;

  constructor(
    private readonly address: Address,
    dialect: Dialect,
    folder: Place,
    isFolder = false,
  ) {
    const path = (this.path = pathOf(address, dialect));
    this.realPath = urlOf(address);
    this.kind = isFolder ? 'folder' : 'file';
    this.places = [folder];
    this.inside = isFolder ? new RemoteFolder(address, dialect) : undefined;
    this.object = isFolder ? undefined : withCache((id) => blockCache().find(id, path, address));
    // A query may be all that tells two files apart, and a renewed link leads to the same one.
    this.identity = `${path} ${this.version().tag ?? hashOf(address.query ?? '')}`;
  }

  version(): Version {
    const { size = 0, etag, lastModified } = this.object?.pin ?? {};
    const { origin, query, authorization } = this.address;
    const isPublic = !query && !authorization && origin.startsWith('http');
    return {
      bytes: size,
      modifiedNanoseconds: BigInt(Math.max(Date.parse(lastModified ?? '') || 0, 0)) * 1_000_000n,
      // An ETag tells only the versions of one object apart: nginx's is the size and the second.
      tag: etag && hashOf(`${etag.replace(/^W\//, '')} ${this.object?.startHash}`),
      usedBytes: size,
      mode: isPublic ? 0o644 : 0o600,
      gid: process.getgid?.() ?? 0,
    };
  }

  whyNotWritable(): string {
    return 'it lies on a server.';
  }

  open(): HostFile {
    const { path, object } = this;
    if (!object)
      throw fileError('unknown-format', path, 'it is a directory.', 'Name a file inside it.');
    return new HostFile(path, new RemoteIo(path, object), { writable: false, regular: true });
  }
}

const hashOf = (text: string): string =>
  createHash('sha256').update(text).digest('hex').slice(0, 32);

/** No path leads from here to the host, nor to another server or bucket. */
class RemoteFolder implements Place {
  readonly path: string;
  readonly isSealed = false;
  readonly isComplete = true;
  readonly isRemote = true;
  remark: string | undefined;
  private readonly known = new Map<string, Source | ImgmountError>();
  private listing: readonly string[] | undefined;

  constructor(
    private readonly address: Address,
    private readonly dialect: Dialect,
  ) {
    this.path = pathOf(address, dialect);
  }

  names(): readonly string[] {
    try {
      return (this.listing ??= this.dialect.canList
        ? withCache((id) => blockCache().list(id, this.path, this.address)).sort()
        : []);
    } catch (error) {
      // Many who may read a bucket may not list it.
      if (!hasCode(error, 'permission', 'not-found')) throw error;
      return (this.listing = []);
    }
  }

  /** S3 answers for a missing object as for a forbidden one, so both count as missing. */
  find(path: string): string | undefined {
    const found = this.lookUp(path);
    if (!(found instanceof ImgmountError)) return found.path;
    if (found.code === 'permission') this.remark = causeOf(found).replace(/\.$/, '');
    else if (found.code !== 'not-found') throw found;
    return undefined;
  }

  at(path: string): Source {
    const found = this.lookUp(path);
    if (found instanceof ImgmountError) throw found;
    return found;
  }

  folder(path: string): Place {
    return new RemoteFolder(this.within(path) ?? this.address, this.dialect);
  }

  missing(what: string): Error {
    const remark = this.remark ? ` (${this.remark})` : '';
    return fileError('not-found', this, `${what} is missing${remark}.`, 'Upload it there.');
  }

  private lookUp(path: string): Source | ImgmountError {
    let found = this.known.get(path);
    if (found) return found;
    try {
      const address = this.within(path);
      if (!address?.segments.length) throw this.missing(path);
      const folder = path.includes('/') ? this.folder(`${path}/..`) : this;
      found = new RemoteSource(address, this.dialect, folder);
    } catch (error) {
      if (!(error instanceof ImgmountError)) throw error;
      found = error;
    }
    this.known.set(path, found);
    return found;
  }

  /** Undefined for a path that was absolute where the image was made, or that leads above the top. */
  private within(path: string): Address | undefined {
    // Some servers take a backslash for a slash, and so would follow a `..` that is hidden by one.
    if (/^\/|^[a-z][\w+.-]*:\/|\\|\p{Cc}|\p{Cs}/iu.test(path)) return undefined;
    const segments = [...this.address.segments];
    for (const name of path.split('/').filter((one) => one !== '' && one !== '.')) {
      if (name !== '..') segments.push(this.dialect.escape(name));
      else if (segments.pop() === undefined) return undefined;
    }
    // On a shared server, another bucket or container has another owner, who must not get a token.
    const [top = segments[0]] = this.address.segments;
    return { ...this.address, segments, ...(segments[0] !== top && { query: undefined }) };
  }
}
