import type { Codec, Driver } from '../disk/driver.js';
import type { TableCache } from '../disk/table-cache.js';
import type { HostFile } from '../host/host-file.js';
import type { Findings } from './findings.js';
import type { FormatOptions } from './format-options.js';

export type FormatName = 'qcow2' | 'qed' | 'vmdk' | 'vhd' | 'vhdx' | 'vdi' | 'parallels' | 'raw';

export type Json = string | number | boolean | null | undefined | Json[] | { [key: string]: Json };

/** The two ends of a file, which are all that probing looks at. They are shorter if it is. */
export interface Sample {
  readonly head: Buffer;
  readonly tail: Buffer;
  readonly size: number;
}

export const SAMPLE_HEAD_BYTES = 16 * 1024;
export const SAMPLE_TAIL_BYTES = 512;

/** How an image names its parent. A format never opens it. */
export interface ParentLink {
  /** Paths as the image gives them, best first. Windows and datastore paths are fine. */
  readonly names: readonly string[];
  /** The name as the image spells it, where `names` holds only the path in it. */
  readonly statedName?: string;
  /** Why no name is followed, and the way out: it is no plain file. `--backing` still serves. */
  readonly refusal?: string;
  /** As stated by the image; a stated format is never probed. */
  readonly format?: string;
  /** The parent's `id` must be one of these. */
  readonly ids?: readonly string[];
  /** The parent's `uuid`, by which it is found when no name leads to it. */
  readonly uuid?: string;
  /** QEMU does not follow this link, and shows zeros in the parent's place. */
  readonly unseenByQemu?: boolean;
  /** The content of imgmount's overlay header extension. */
  readonly stamp?: Buffer;
}

export interface SnapshotInfo {
  readonly id: string;
  readonly name: string;
  readonly size: number;
  readonly dateSeconds: number;
  readonly dateNanoseconds: number;
  readonly vmClockNanoseconds: number;
  readonly vmStateBytes: number;
}

/** What an image's own header says. */
export interface Description {
  /** The kind within the format, as people know it: `monolithicSparse`, `version 3`, `fixed`. */
  readonly variant: string;
  readonly size: number;
  readonly clusterBytes?: number;
  /** The guest's logical sector, where the format states one. */
  readonly sectorBytes?: number;
  /** How its clusters are compressed, if any may be. */
  readonly codec?: Codec;
  /** What a child records to know that this is its parent, unchanged. */
  readonly id?: string;
  /** Unique to this image, and kept when it is written. */
  readonly uuid?: string;
  readonly parent?: ParentLink;
  /** The other files of this image (extents, a data file), as it names them. */
  readonly parts?: readonly string[];
  /** Why it cannot be written, and the way out: "it is stream-optimized. Use --overlay FILE…". */
  readonly readOnlyReason?: string;
  /** Its own header says that other images build on it, as Xen's hidden mark does. */
  readonly isBase?: boolean;
  /** It was not closed cleanly. */
  readonly dirty?: boolean;
  readonly snapshots?: readonly SnapshotInfo[];
  /** For `info`, under qemu-img's `format-specific` keys where it has the same fact. */
  readonly details?: Record<string, Json>;
}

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
  /** Whether a file of this name lies beside the image. */
  hasNeighbour(name: string): boolean;
  /** Finds, vets, opens and locks a part. One file is opened once; the caller never closes it. */
  openPart(name: string, options?: PartOptions): HostFile;
  /** Tells the user something, as a sentence that starts with the file's name. */
  notice(message: string): void;
}

/** A parent as a new or relinked child must record it. */
export interface NewParent {
  /** The path to store: relative to the child, or absolute. */
  readonly name: string;
  readonly absolutePath: string;
  /** The way from the child's folder, even where `name` is absolute. */
  readonly relativePath: string;
  readonly modifiedMs: number;
  /** What the disk is, if QEMU would open the file and show other bytes: "an internal snapshot". */
  readonly misreadByQemu?: string;
  /** Undefined if it is to be probed. */
  readonly format: FormatName | undefined;
  readonly description: Description;
  readonly stamp?: Buffer;
}

/** A change of size that the header does not show yet. */
export interface Resizing {
  /** Switches the header over, atomically, and then frees what a smaller disk no longer needs. */
  commit(): void;
}

/** What a resize may do in the image's folder. New files get the image's owner and permissions. */
export interface ResizeFiles {
  /** Whether something beside the image has this name, in any letter case. */
  isTaken(name: string): boolean;
  /**
   * Makes a durable file beside the image, for `OpenContext.openPart`. An existing one is an
   * error. It is removed again unless `replaceOwnFile` follows.
   */
  addPart(name: string, fill: (file: HostFile) => void): void;
  /** Replaces the image's own file atomically and durably. Use the returned one from then on. */
  replaceOwnFile(content: Buffer): HostFile;
}

export interface SnapshotTable {
  create(name: string): void;
  /** `nameOrId` as for `OpenContext.snapshot`. */
  revert(nameOrId: string): void;
  delete(nameOrId: string): void;
}

/** An open image. The optional changes run between `startWriting` and `finishWriting`. */
export interface Layer extends Driver {
  /** Layers of the same image under this one, nearest first, as in a Parallels bundle. */
  readonly beneath?: readonly Driver[];
  /** How much of the disk its table cache can map at once, where the user can size that. */
  readonly cacheCoverageBytes?: number;
  /**
   * Makes tables and `size` ready for a new size that `Format.vetResize` allowed. The caller
   * zeroes the new space through the engine and flushes, and only then commits.
   */
  prepareResize?(size: number, files: ResizeFiles): Resizing;
  /** A resize keeps its records of changed blocks true, so `startChanging` is not called for it. */
  readonly recordsResize?: boolean;
  /** Gives the image a new `id`, where writing does. */
  renewId?(): void;
  /** Makes every cluster absent and frees it. The parent holds the same bytes by now. */
  empty?(): void;
  /** Records the parent anew, atomically. */
  relink?(parent: NewParent): void;
  readonly snapshots?: SnapshotTable;
}

export interface CreateRequest {
  /** The image's own file, new and empty. */
  readonly file: HostFile;
  /** The name, without a folder, that the file will have. */
  readonly name: string;
  /** Exactly this size, or an error that says why not. */
  readonly size: number;
  /** The sector size of the disk that is being copied, where it states one. */
  readonly sectorBytes?: number;
  /** What `-o` gave. The format reads all of it, then calls `done`, before it writes. */
  readonly options: FormatOptions;
  readonly parent?: NewParent;
  /** A further new file beside the image. The caller syncs and closes every file. */
  createPart(name: string): HostFile;
  /** As `OpenContext.notice`. */
  notice(message: string): void;
}

/** Writes a new image from first cluster to last. Clusters that are left out read as zeros. */
export interface CompressedWriter {
  readonly clusterBytes: number;
  readonly codec: Codec;
  /** `content` is a whole cluster, padded with zeros at the disk's end. */
  append(guestOffset: number, content: Buffer, compressed: Buffer): void;
  finish(): void;
}

export type RepairLevel = 'leaks' | 'all';

export interface CheckContext extends OpenContext {
  /** Call now and then, at points where stopping is safe: it throws if the user interrupted. */
  progress(done: number, total: number): void;
}

export interface Amendment {
  /** What `-o` gave; `size`, `backing_file` and `backing_fmt` have been read already. */
  readonly options: FormatOptions;
  readonly size?: number;
  /** Null takes the parent away. */
  readonly parent?: NewParent | null;
}

/** The steps of an amend that `Format.planAmend` has found valid. Each is atomic. */
export interface AmendPlan {
  /** Runs before the caller resizes: an upgrade, the refcount width, the parent. */
  beforeResize(file: HostFile, context: CheckContext): void;
  /** Runs after it: a downgrade. */
  afterResize(file: HostFile, context: CheckContext): void;
}

/** One image format. Anything that a file claims is checked and bounded before it is used. */
export interface Format {
  readonly name: FormatName;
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
  /** Reads headers only, with little work, and opens no other file. */
  describe(file: HostFile): Description;
  /** Writes nothing. */
  open(file: HostFile, context: OpenContext): Layer;

  /** Reports all damage, without throwing for it where it can go on. Writes nothing. */
  check?(file: HostFile, context: CheckContext, findings: Findings): void;
  /** Mends what it can without changing readable guest data; the rest goes to `notice`. */
  repair?(file: HostFile, context: CheckContext, level: RepairLevel): void;
  create?(request: CreateRequest): void;
  /** For `convert`. Undefined, with nothing written, if the image is not to be compressed. */
  createCompressed?(request: CreateRequest, compress: boolean): CompressedWriter | undefined;
  /** Throws, with the reason, if this layout cannot take the size. Writes nothing. */
  vetResize?(file: HostFile, context: OpenContext, size: number): void;
  /** Validates everything against the final size and version. Writes nothing. */
  planAmend?(file: HostFile, context: CheckContext, amendment: Amendment): AmendPlan;
}
