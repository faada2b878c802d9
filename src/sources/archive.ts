import { posix } from 'node:path';
import { fileError, ImgmountError } from '../errors.js';
import type { FileIo } from '../host/file-io.js';
import { HostFile } from '../host/host-file.js';
import { foldCase } from './names.js';
import type { Container, Place, Source } from './source.js';
import { JoinedIo, RangeIo, type Piece } from './spliced-io.js';

/** What all archives share: their members as sources, with numbered chunks joined. */

export interface Member extends Piece {
  /** How it is stored, if that is a form that cannot be read: "in tar's sparse form". */
  readonly encoding?: string;
  /** See `Source.isPacked`. */
  readonly isPacked?: boolean;
  /**
   * Its content, if its stored bytes are not that. `length` is then the length of the content.
   * `source` is the member's own, which for a numbered chunk is that of the one chunk.
   */
  open?(source: Source): HostFile;
}

export interface Listing {
  /** The files, by tidied name, in order. */
  readonly members: ReadonlyMap<string, Member>;
  /** Without the mark of its end, an archive may have been cut off between two members. */
  readonly ended: boolean;
}

const CHUNK_DIGITS = 9;
const CHUNK_NAME = /^(.+)\.(\d{9})$/s;

export function tidyName(name: string): string {
  return posix.normalize(`/${name}`).slice(1);
}

function numberedName(name: string, index: number): string {
  return `${name}.${String(index).padStart(CHUNK_DIGITS, '0')}`;
}

export function chunkName(name: string, index: number): string {
  return `the chunk ${numberedName(name, index)}`;
}

export function cutOff(archive: Pick<Place, 'path'>, what: string): ImgmountError {
  return fileError(
    'truncated',
    archive,
    `the archive is truncated: ${what}.`,
    'Copy or download it again.',
  );
}

export function damaged(archive: Pick<Place, 'path'>, cause: string): ImgmountError {
  return fileError(
    'corrupt',
    archive,
    `${cause}.`,
    'Copy or download it again, or unpack it and open its disk.',
  );
}

export function needsUnpacking(
  archive: Pick<Place, 'path'>,
  name: string,
  form: string,
): ImgmountError {
  return fileError(
    'unsupported',
    archive,
    `${name} is stored ${form}, so it cannot be read in place.`,
    'Unpack it, and open the disk.',
  );
}

export function containerOf(source: Source, file: HostFile, listing: Listing): Container {
  return new ArchiveFolder(new Archive(source, file, listing), '');
}

class Archive {
  readonly files: string[];
  private readonly chunks = new Map<string, Map<number, Member>>();
  private readonly byFoldedName = new Map<string, string>();

  constructor(
    readonly source: Source,
    readonly file: HostFile,
    readonly listing: Listing,
  ) {
    const names = new Set<string>();
    for (const [stored, member] of listing.members) {
      // macOS adds a file of attributes for each real one.
      if (posix.basename(stored).startsWith('._')) continue;
      const [, name = stored, digits] = CHUNK_NAME.exec(stored) ?? [];
      names.add(name);
      this.byFoldedName.set(foldCase(name), name);
      if (digits === undefined) continue;
      const known = this.chunks.get(name) ?? new Map<number, Member>();
      this.chunks.set(name, known.set(Number(digits), member));
    }
    this.files = [...names];
  }

  /** The stored name, which may be in another letter case. */
  find(path: string): string | undefined {
    const name = tidyName(path);
    return this.listing.members.has(name) || this.chunks.has(name)
      ? name
      : this.byFoldedName.get(foldCase(name));
  }

  missing(what: string): Error {
    if (!this.listing.ended) return cutOff(this.source, `${what} is missing`);
    return fileError(
      'not-found',
      this.source,
      `${what} is missing from the archive.`,
      'Export or download it again.',
    );
  }

  memberAt(name: string): Source {
    const whole = this.listing.members.get(name);
    if (whole) return this.sourceOf(name, whole);
    const chunks = this.chunksOf(name);
    const parts = chunks.map((chunk, index) => this.sourceOf(numberedName(name, index), chunk));
    return {
      ...this.describe(name),
      pieces: chunks.map(({ length }) => length),
      isPacked: chunks.some((chunk) => chunk.isPacked),
      open: () => this.fileOf(name, new JoinedIo(parts)),
    };
  }

  private sourceOf(name: string, member: Member): Source {
    const own: Source = {
      ...this.describe(name),
      isPacked: member.isPacked,
      open: () => {
        if (member.encoding) throw needsUnpacking(this.source, name, member.encoding);
        return member.open?.(own) ?? this.fileOf(name, new RangeIo(this.file, member));
      },
    };
    return own;
  }

  private describe(name: string): Omit<Source, 'open'> {
    const { source } = this;
    return {
      path: `${source.path}/${name}`,
      realPath: `${source.realPath}/${name}`,
      identity: `${source.identity}/${name}`,
      kind: 'file',
      origin: source.origin,
      places: [new ArchiveFolder(this, tidyName(posix.dirname(name)))],
      version: () => source.version(),
      whyNotWritable: () => 'an archive is read in place.',
    };
  }

  private fileOf(name: string, io: FileIo): HostFile {
    return new HostFile(`${this.source.path}/${name}`, io, { writable: false, regular: true });
  }

  private chunksOf(name: string): Member[] {
    const numbered = this.chunks.get(name);
    const chunks = Array.from({ length: numbered?.size ?? 0 }, (_, index) => {
      const chunk = numbered?.get(index);
      if (!chunk) throw this.missing(chunkName(name, index));
      return chunk;
    });
    const chunkBytes = chunks[0]?.length ?? 0;
    const odd = chunks.findIndex(({ length }, index) =>
      index < chunks.length - 1 ? length !== chunkBytes : length > chunkBytes,
    );
    if (odd < 0) return chunks;
    throw damaged(this.source, `chunk ${odd} of ${name} does not have ${chunkBytes} bytes`);
  }
}

class ArchiveFolder implements Container {
  readonly isSealed = true;

  constructor(
    private readonly archive: Archive,
    /** Empty for the top. */
    private readonly name: string,
  ) {}

  get path(): string {
    return this.archive.source.path + (this.name && `/${this.name}`);
  }

  get isComplete(): boolean {
    return this.archive.listing.ended;
  }

  get files(): readonly string[] {
    return this.archive.files;
  }

  names(): readonly string[] {
    const inside = this.files.filter((file) => tidyName(posix.dirname(file)) === this.name);
    return inside.map((file) => posix.basename(file)).sort();
  }

  find(path: string): string | undefined {
    const name = this.archive.find(`${this.name}/${path}`);
    return name === undefined ? undefined : `${this.archive.source.path}/${name}`;
  }

  at(path: string): Source {
    const name = this.archive.find(`${this.name}/${path}`);
    if (name === undefined) throw this.missing(path);
    return this.archive.memberAt(name);
  }

  folder(path: string): Place {
    return new ArchiveFolder(this.archive, tidyName(`${this.name}/${path}`));
  }

  missing(what: string): Error {
    return this.archive.missing(what);
  }
}
