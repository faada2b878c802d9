import { basename, dirname } from 'node:path';
import { add, given, say, type Sentence } from '../advice.js';
import { fileError } from '../errors.js';
import { onHost } from '../host/host-error.js';
import { isAtOrUnder, realPathOf } from '../host/paths.js';
import { isUrl } from '../links.js';
import { glance, type Source } from '../sources/source.js';
import type { ImageFile } from './image-file.js';
import type { ImageOptions } from './options.js';

export interface Reference {
  /** The image, or the settings, that name the file. If the user `named` it, its own folder counts as home. */
  readonly from: Pick<ImageFile, 'path' | 'realPath' | 'named' | 'source'>;
  readonly role: 'parent' | 'part' | 'disk';
  readonly target: Source;
  /** Whether the file has a valid image header. Asked only of a regular file. */
  hasHeader(): boolean;
}

const originOf = (url: string): string => url.split('/', 3).join('/');

/** Without secrets, and with `..` resolved. Undefined if a server might still find a `..` in it. */
function plainUrl(url: string): string | undefined {
  if (/^s3:/i.test(url))
    return /\/\.\.?(\/|$)|^[^/]*\/\/[^/]*@/.test(url) ? undefined : url.replace(/^s3/i, 's3');
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  return parsed && !/%2f|%5c/i.test(parsed.pathname) ? parsed.origin + parsed.pathname : undefined;
}

/** `outside` is followed, but only read. */
export type Admission = 'inside' | 'outside';

/** The one place that decides whether a file named by an image is followed. */
export class Gate {
  private readonly allowed: string[];

  constructor(
    /** The folder of the image that the user named, with links resolved. */
    private readonly home: string,
    private readonly options: ImageOptions,
  ) {
    this.allowed = (options.allowPaths ?? []).map((path) =>
      isUrl(path)
        ? (plainUrl(path) ?? path)
        : onHost(path, 'use it as an allowed path', () => realPathOf(path)),
    );
  }

  /** Throws unless a URL that an image holds may be fetched. `admit` follows, as for any file. */
  admitUrl(from: Reference['from'], url: string): void {
    const target = plainUrl(url);
    const isRemote = from.source.places[0].isRemote;
    const trusted = [...this.allowed, ...(isRemote ? [originOf(from.realPath)] : [])];
    if (target && trusted.some((prefix) => isUrl(prefix) && isAtOrUnder(target, prefix))) return;
    throw fileError(
      'unsupported',
      from,
      `its parent is ${target ?? 'a URL'}, and an image alone cannot make imgmount use the "${url.split(':', 1)[0]}" protocol.`,
      say`Give that URL, a renewed link to it, or a copy of the disk with ${add('backing')}.`,
      target !== undefined &&
        say`If you trust the image, add ${add('allowPaths', dirname(target))}`,
    );
  }

  admit(reference: Reference): Admission {
    const { from, role, target } = reference;
    const { realPath, kind } = target;
    if (from.source.places.every(({ isSealed }) => isSealed)) return 'inside';
    if (this.allowed.some((path) => isAtOrUnder(realPath, path))) return 'inside';
    if (kind !== 'file') {
      // Opening it says what else it is.
      if (kind !== 'device') glance(target, () => undefined);
      throw this.refuse(reference, 'a device', realPath);
    }
    const fromFolder = dirname(from.realPath);
    const inOwnTree = isAtOrUnder(realPath, fromFolder);
    const inside = isAtOrUnder(realPath, this.home) || (from.named && inOwnTree);
    if (!inside && this.options.confine) {
      throw this.refuse(
        reference,
        say`outside the image's directory, which ${given('confine')} forbids`,
      );
    }
    const admission = inside ? 'inside' : 'outside';
    if (dirname(realPath) === fromFolder && !basename(realPath).startsWith('.')) return admission;
    // The parts of an outside parent belong to that parent.
    if (!inside && role === 'part' && !inOwnTree) {
      throw this.refuse(reference, "outside the image's directory");
    }
    if (reference.hasHeader()) return admission;
    const hidden = dirname(realPath) === fromFolder;
    const place = hidden ? 'a hidden file' : 'a file that is not directly beside it';
    throw this.refuse(reference, `${place}, to be used without an image header`);
  }

  refuseWriting(from: Reference['from'], target: Source): Error {
    return this.refuse(
      { from, role: 'parent', target },
      "outside the image's directory, and so is only read",
    );
  }

  private refuse(
    { from, role, target }: Omit<Reference, 'hasHeader'>,
    what: Sentence,
    allow = dirname(target.realPath),
  ): Error {
    return fileError(
      'reference-refused',
      from,
      say`its ${role === 'part' ? 'data' : role} is in ${target.realPath}, which is ${what}.`,
      role === 'parent' &&
        from.named &&
        say`If that is the right file, add ${add('backing', target.realPath)} to name it yourself.`,
      role === 'disk' && 'If that is the right file, name it yourself.',
      say`If you trust the image, add ${add('allowPaths', allow)}`,
    );
  }
}
