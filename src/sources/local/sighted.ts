import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { openSighted, type OpenFileOptions } from '../../host/open-file.js';
import { fileIdentityOf } from '../../host/pinned-path.js';
import type { Sighting } from '../../host/sighting.js';
import type { Place, Source, Version } from '../source.js';

export interface SightedIn extends Place {
  /** As `Source.whyNotWritable`. */
  whyNotWritable(path: string, sighting: Sighting): string | undefined;
}

/** What `Place.sight` gives: a regular file directly in a folder, known from one look. */
export class SightedSource implements Source {
  readonly kind = 'file';
  readonly origin = this;
  readonly realPath: string;
  readonly identity: string;

  constructor(
    readonly path: string,
    private readonly place: SightedIn,
    private readonly sighting: Sighting,
  ) {
    const { folder, name } = sighting;
    this.realPath = folder === '/' ? `/${name}` : `${folder}/${name}`;
    this.identity = fileIdentityOf(sighting);
  }

  get places(): Source['places'] {
    return [this.place];
  }

  version(): Version {
    const { size, mtimeNs, blocks, mode, gid } = this.sighting;
    return {
      bytes: Number(size),
      modifiedNanoseconds: mtimeNs,
      usedBytes: blocks * 512,
      mode,
      gid,
    };
  }

  whyNotWritable(): string | undefined {
    return this.place.whyNotWritable(this.path, this.sighting);
  }

  open(options: OpenFileOptions): HostFile {
    if (options.pool) return openSighted(this, this.sighting, options.pool, options);
    const current = this.place.at(this.sighting.name);
    if (current.identity === this.identity && current.realPath === this.realPath)
      return current.open(options);
    throw fileError('io', this, 'it was replaced while it was being opened.', 'Try again.');
  }
}
