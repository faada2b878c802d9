import { HostFile } from '../host/host-file.js';
import type { OpenFileOptions } from '../host/open-file.js';
import type { Series } from './series.js';

export interface Located {
  /** As it was named, for messages. */
  readonly path: string;
  /** With links resolved. */
  readonly realPath: string;
}

/** What a source is like at one moment. */
export interface Version {
  readonly bytes: number;
  readonly modifiedNanoseconds: bigint;
  /** A name for this version that does not depend on its time, from a server's ETag. */
  readonly tag?: string;
  /** The room that it takes. */
  readonly usedBytes: number;
  readonly mode: number;
  readonly gid: number;
}

/** Where some bytes come from. Holding one keeps nothing open. */
export interface Source extends Located {
  readonly kind: 'file' | 'device' | 'folder' | 'other';
  /** Equal for two names of one file. */
  readonly identity: string;
  /** What stores it: the archive that it lies in, or else itself. */
  readonly origin: Source;
  /** Where the names that it holds count from, best first. */
  readonly places: readonly [Place, ...Place[]];
  /** What a folder holds, where that is not `places[0].folder` of its name. */
  readonly inside?: Place;
  /** The lengths of the numbered pieces that it is joined from, if it is. */
  readonly pieces?: readonly number[];
  /** Those pieces, where each is a file of its own. */
  readonly pieceSources?: readonly Source[];
  /** Opening it unpacks all of it, so it is not worth a glance. */
  readonly isPacked?: boolean;

  version(): Version;
  /** Makes `version` durable, after the source was written. */
  flushVersion?(): void;
  whyNotWritable(): string | undefined;
  /** Opens the very file that `realPath` and `identity` describe, or throws. */
  open(options: OpenFileOptions): HostFile;
}

/** A folder, on the host or in something else. Paths count from it, and may hold `..`. */
export interface Place {
  readonly path: string;
  /** No path leads out of what it is part of, so none needs the gate. */
  readonly isSealed: boolean;
  /** False if files may be missing because it was cut off. */
  readonly isComplete: boolean;
  /** Each look into it is a request to a server. */
  readonly isRemote?: boolean;
  /** Why a file that was looked for may only seem to be missing. */
  readonly remark?: string;

  /** The names directly in it, sorted, as far as they can be listed. */
  names(): readonly string[];
  /** The `Source.path` of what a path leads to, if anything. */
  find(path: string): string | undefined;
  /** Throws, with the reason, if nothing is there. */
  at(path: string): Source;
  /**
   * A cheap `at` for one of very many files; undefined unless `name` is a regular file directly in
   * here, and no link. Its version stays that of this moment. In a pool it is opened only when it
   * is first used, which fails if it has changed by then.
   */
  sight?(name: string): Source | undefined;
  /** The numbered files with this ending, sorted, where they are too many for `names` and `at`. */
  series?(ending: string): Series | undefined;
  folder(path: string): Place;
  /** The error for something that should be here. */
  missing(what: string): Error;
}

/** The top folder of an archive. Its sources are valid while the archive is open. */
export interface Container extends Place {
  /** The path of every file, in the archive's order. */
  readonly files: readonly string[];
}

/** One way of reaching bytes: by an address, or by looking into another source. */
export interface SourceKind {
  /** Undefined if the address is not of this kind. */
  at?(address: string): Source | undefined;
  readonly container?: {
    /** Whether a file that starts like this is one. Never throws. */
    probe(head: Buffer): boolean;
    open(source: Source, file: HostFile): Container;
  };
  readonly compression?: {
    /** For messages: "gzip". */
    readonly name: string;
    /** Lower case, with the dot. */
    readonly extensions: readonly string[];
    /** Whether a file that starts like this is one. Never throws. */
    probe(head: Buffer): boolean;
    /** Its content, read-only, under the same path. It is valid while `file` is open. */
    open(source: Source, file: HostFile): HostFile;
  };
}

/** Reads a source without locking it, and closes it again. */
export function glance<Result>(source: Source, look: (file: HostFile) => Result): Result {
  const file = source.open({ writable: false, lock: 'none' });
  try {
    return look(file);
  } finally {
    file.close();
  }
}
