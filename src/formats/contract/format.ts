import type { Remedy, Sentence } from '../../advice.js';
import { Keychain } from '../../crypto/keychain.js';
import type { TableCache } from '../../disk/table-cache.js';
import type { HostFile } from '../../host/host-file.js';
import type { Amendable, Resizable } from './changeable.js';
import type { Checkable } from './checkable.js';
import type { Creatable } from './creatable.js';
import type { Description } from './description.js';
import type { Layer } from './layer.js';

/** The two ends of a file, which are all that probing looks at. They are shorter if it is. */
export interface Sample {
  readonly head: Buffer;
  readonly tail: Buffer;
  readonly size: number;
}

export const SAMPLE_HEAD_BYTES = 16 * 1024;
export const SAMPLE_TAIL_BYTES = 512;

export interface CacheSizes {
  readonly total?: number;
  readonly l2?: number;
  readonly refcount?: number;
  readonly l2Entry?: number;
}

export interface PartOptions {
  /** Recognises the part's header. Without one, it is followed only directly beside the image. */
  readonly hasHeader?: (sample: Sample) => boolean;
  readonly readOnly?: boolean;
  /** Found and vetted now, but opened and locked when first used. Only under `mayDefer`. */
  readonly deferred?: boolean;
}

/** The files beside a part whose image has lost its own file. */
export interface Remains {
  readonly names: readonly string[];
  /** The user has named a parent for it. */
  readonly isGivenParent: boolean;
  /** Throws if there is no such file. */
  look<Result>(name: string, look: (file: HostFile) => Result): Result;
}

export interface OpenContext {
  readonly writable: boolean;
  /** Shared by the whole chain. */
  readonly tableCache: TableCache;
  /** The user's wishes, given to the image that they named and not to its parents. */
  readonly cacheSizes?: CacheSizes;
  /** An internal snapshot to show, by name or id. Given only if the format has `snapshots`. */
  readonly snapshot?: string;
  /** Writing leaves `id` as it is, until `Layer.renewId`. */
  readonly keepId?: boolean;
  /** The user wants what can still be read, even of a cut-off stream or without some extents. */
  readonly salvage?: boolean;
  /** The layer is only read and written, so very many parts may wait until they are used. */
  readonly mayDefer?: boolean;
  /** For an encrypted image. Without it, or if no key fits, opening fails. */
  readonly keys?: Keychain;
  /** Whether a file of this name lies beside the image. */
  hasNeighbour(name: string): boolean;
  /** Finds, vets, opens and locks a part. One file is opened once; the caller never closes it. */
  openPart(name: string, options?: PartOptions): HostFile;
  /** Tells the user something, as a sentence that starts with the file's name. */
  notice(cause: Sentence, ...remedies: Remedy[]): void;
}

/** What every format does. Anything that a file claims is checked and bounded before it is used. */
export interface Readable {
  readonly name: string;
  /** Other names that users and backing-format fields give it. */
  readonly aliases?: readonly string[];
  /** Lower case, with the dot. A file so named that has no known signature is refused. */
  readonly extensions: readonly string[];
  /** Its owner refuses a file that has NTFS's sparse attribute. */
  readonly refusesSparseFiles?: boolean;
  /** The file to open when the user names a folder. */
  readonly entryFile?: string;
  /** Whether the file has this format's signature. Never throws. */
  probe(sample: Sample): boolean;
  /** Whether its signature is beyond doubt, whatever the guest's bytes at the file's start look like. */
  isProvenBy?(sample: Sample): boolean;
  /**
   * For a file that is named or stated to be of this format, and has no format's signature at its
   * ends: whether `describe` should look further in. It then refuses a file in which it finds none.
   */
  mayHideSignature?(sample: Sample): boolean;
  /**
   * Whether a file may be a part of an image whose own file lies beside it. Without such an
   * owner, a `raw` part opens as a raw disk, and any other is probed as usual.
   */
  partKind?(name: string, sample: Sample): 'raw' | 'structured' | undefined;
  /**
   * For a `structured` part that nothing owns: the content that the image's own file must have had,
   * if the parts tell that. It may have a parent, but cannot say which.
   */
  rebuild?(part: HostFile, name: string, remains: Remains): Buffer | undefined;
  /** Which of the names beside an image are parts of its snapshots, to judge by the names alone. */
  snapshotParts?(name: string, names: readonly string[]): string[];
  /** For a format whose files are numbered by their names, and list no others. */
  readonly series?: {
    /** The name of the first file, if this is a later one. */
    firstName(name: string, sample: Sample): string | undefined;
    /** Whether a name is one that a later file would have. */
    follows(firstName: string, name: string): boolean;
  };
  /** Reads headers only, with little work, and opens no other file. */
  describe(file: HostFile): Description;
  /** Writes nothing. */
  open(file: HostFile, context: OpenContext): Layer;
}

/** A format, with those of the further capabilities that it has. */
export type Format = Readable & Partial<Checkable & Creatable & Resizable & Amendable>;
