import { basename, dirname } from 'node:path';
import { fileError, shellQuote } from '../errors.js';
import { onHost } from '../host/host-error.js';
import type { PinnedPath } from '../host/pinned-path.js';
import { isAtOrUnder, realPathOf } from '../host/paths.js';
import type { ImageOptions } from './options.js';

export interface Reference {
  /** The image that names the file. If the user `named` it, its own folder counts as home. */
  readonly from: { readonly path: string; readonly realPath: string; readonly named: boolean };
  readonly role: 'parent' | 'part';
  readonly target: PinnedPath;
  /** Whether the file has a valid image header. Asked only of a regular file. */
  hasHeader(): boolean;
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
      onHost(`--allow-path ${path}`, 'use it', () => realPathOf(path)),
    );
  }

  admit(reference: Reference): Admission {
    const { from, role, target } = reference;
    const { realPath, stats } = target;
    if (this.allowed.some((path) => isAtOrUnder(realPath, path))) return 'inside';
    if (!stats.isFile()) {
      // Opening it says what else it is.
      if (!stats.isBlockDevice()) target.open(false);
      throw this.refuse(reference, 'a device', realPath);
    }
    const fromFolder = dirname(from.realPath);
    const inOwnTree = isAtOrUnder(realPath, fromFolder);
    const inside = isAtOrUnder(realPath, this.home) || (from.named && inOwnTree);
    if (!inside && this.options.confine) {
      throw this.refuse(reference, "outside the image's folder, which --confine forbids");
    }
    const admission = inside ? 'inside' : 'outside';
    if (dirname(realPath) === fromFolder && !basename(realPath).startsWith('.')) return admission;
    // The parts of an outside parent belong to that parent.
    if (!inside && role === 'part' && !inOwnTree) {
      throw this.refuse(reference, "outside the image's folder");
    }
    if (reference.hasHeader()) return admission;
    const hidden = dirname(realPath) === fromFolder;
    const place = hidden ? 'a hidden file' : 'a file that is not directly beside it';
    throw this.refuse(reference, `${place}, to be used without an image header`);
  }

  refuseWriting(from: Reference['from'], target: PinnedPath): Error {
    return this.refuse(
      { from, role: 'parent', target },
      "outside the image's folder, and so is only read",
    );
  }

  private refuse(
    { from, role, target }: Omit<Reference, 'hasHeader'>,
    what: string,
    allow = dirname(target.realPath),
  ): Error {
    const byName =
      role === 'parent' && from.named ? `--backing ${shellQuote(target.realPath)} or ` : '';
    return fileError(
      'reference-refused',
      from,
      `its ${role === 'parent' ? 'parent' : 'data'} is in ${target.realPath}, which is ${what}. ` +
        `If you trust the image, add ${byName}--allow-path ${shellQuote(allow)}`,
    );
  }
}
