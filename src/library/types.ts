export interface OpenOptions {
  readOnly?: boolean;
  /** Fail instead of falling back to read-only. */
  readWrite?: boolean;
  format?: string;
  backing?: string[];
  disk?: string;
  snapshot?: string;
  overlay?: string;
  ephemeral?: boolean;
  copyOnRead?: boolean;
  cache?: 'writethrough' | 'writeback';
  allowPaths?: string[];
  confine?: boolean;
  forceShare?: boolean;
  ignoreParentId?: boolean;
  allowParentWrite?: boolean;
  ignoreMachineState?: boolean;
  /** Further disks of the same guest. */
  with?: string[];
  /** Passphrases or keys, for an encrypted image or volume. */
  keys?: (string | Uint8Array)[];
  keyFiles?: string[];
  sectorSize?: number;
  /** Hears what the command line would print on standard error. */
  onNotice?: (message: string) => void;
}

export interface MountOptions extends OpenOptions {
  partitions?: boolean;
  volumes?: boolean;
  allowOther?: boolean;
  transport?: 'kernel' | 'libfuse';
}

export interface Extent {
  offset: number;
  length: number;
  /** Known to be zeros, without reading it. */
  zero: boolean;
}

/** A guest's disk. Every call is synchronous, and takes any byte offset and length. */
export interface Disk {
  readonly size: number;
  /** Also true, after a notice, where the image turned out not to be writable. */
  readonly readOnly: boolean;
  read(offset: number, length: number): Buffer;
  write(offset: number, data: Uint8Array): void;
  /** Makes a range read as zeros, and keeps its space. */
  zero(offset: number, length: number): void;
  /** Makes a range read as zeros, and gives its space back. */
  discard(offset: number, length: number): void;
  /** Makes every earlier change safe from a power cut. */
  flush(): void;
  /** The whole disk in order, alternating between data and zeros. */
  extents(): Iterable<Extent>;
  /** Flushes, and releases the files and their locks. */
  close(): void;
  /** The same as `close`, for `using`. */
  [Symbol.dispose](): void;
}

export interface Mount {
  readonly mountpoint: string;
  /** The raw file. */
  readonly path: string;
  /** With `partitions`, their files by number. */
  readonly partitionPaths: Readonly<Record<number, string>>;
  /** The file of each disk and volume that is shown, by name. */
  readonly volumePaths: Readonly<Record<string, string>>;
  readonly readOnly: boolean;
}
