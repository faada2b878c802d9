import type { ZeroMode } from '../host/file-io.js';
import type { HostFile } from '../host/host-file.js';
import { alignDown } from '../units.js';

/** `deflate` is a bare stream; `zlib` has a header and a checksum. */
export type Codec = 'deflate' | 'zlib' | 'zstd';

/**
 * How a cluster that cannot be read in place is stored. `adler32` is its plain bytes and then their
 * checksum, little-endian. `pattern` is a few bytes that repeat.
 */
export type Encoding = Codec | 'adler32' | 'pattern';

export interface CompressedCluster {
  readonly file: HostFile;
  readonly hostOffset: number;
  /** An upper bound inside the file: a stream may end sooner. Exact for the other encodings. */
  readonly storedBytes: number;
  readonly codec: Encoding;
  /** Decompression stops here. */
  readonly clusterBytes: number;
  /** Less output than this is an error. Below `clusterBytes` only where the disk ends. */
  readonly neededBytes: number;
}

export interface DataRun {
  readonly kind: 'data';
  readonly length: number;
  readonly file: HostFile;
  readonly hostOffset: number;
  /** False if a write must go elsewhere, as when a snapshot shares these bytes. */
  readonly inPlace: boolean;
}

/** Where a guest range is, in one layer. */
export type Run =
  | DataRun
  | {
      readonly kind: 'compressed';
      readonly length: number;
      readonly cluster: CompressedCluster;
      readonly offsetInCluster: number;
    }
  /** `keepsSpace`: host space is still assigned, which a punch would free. */
  | { readonly kind: 'zero'; readonly length: number; readonly keepsSpace?: boolean }
  /** Not in this layer. `keepsSpace` as above. */
  | { readonly kind: 'absent'; readonly length: number; readonly keepsSpace?: boolean };

/** Contiguous host space for a guest range, which no entry shows to the guest yet. */
export interface Allocation {
  /** The range that `publish` switches over. The engine fills all of it. */
  readonly guestOffset: number;
  readonly length: number;
  readonly file: HostFile;
  readonly hostOffset: number;
  /** The space lies inside the file and holds zeros, even if the power fails now. */
  readonly zeroed: boolean;
  /** Writes the entries, and releases what they replace. May be called again after it threw. */
  publish(): void;
  /** Takes the space back, which may now hold anything. `map` shows none of it. */
  abandon(): void;
}

export interface Clearing {
  /** Whether entries alone made the first `length` bytes read as zeros. */
  readonly done: boolean;
  readonly length: number;
}

/**
 * One layer of an image. It maps and allocates; the engine moves the data. Ranges given to it
 * are not empty and lie inside `size`. After a call has thrown, its memory agrees with its files.
 */
export interface Driver {
  readonly size: number;
  /** The span of one table entry. */
  readonly clusterBytes: number;
  /** The least that can be present or absent: a subcluster, a bitmap's sector, or the cluster. */
  readonly granuleBytes: number;

  /**
   * The longest run at `guestOffset`, up to `length`, that is cheap to find. Host ranges are
   * checked; damage further on ends the run, and throws only once it is at `guestOffset`.
   */
  map(guestOffset: number, length: number): Run;

  /**
   * Room for the start of a range that `map` showed not to be writable in place, rounded out to
   * granules (or to the cluster, if that must move whole). It covers `guestOffset`, and may be
   * shorter than asked. Other allocations may be made before this one is published, also in the
   * same cluster: a driver whose clusters have parts links a new one here, with no part changed.
   */
  allocate(guestOffset: number, length: number): Allocation;

  /**
   * Runs `publish`, which publishes many allocations, for a driver that can write their entries
   * together. If it throws, any of them may be unpublished.
   */
  publishTogether?(publish: () => void): void;

  /**
   * Makes the start of a range of any states read as zeros through its entries, hiding the
   * parent. Where it cannot, it says for how long, and the engine zeroes that much by hand.
   * No unpublished allocation shares a cluster with the range.
   */
  clear?(guestOffset: number, length: number, mode: ZeroMode): Clearing;

  /** Runs before the first change, and again if it threw. Until then no file may be written. */
  startWriting?(): void;

  /**
   * Runs after `startWriting`, before the first write that changes what the guest sees, and again
   * if it threw: renews ids and outdates records of changed blocks, durably. It moves no data and
   * no entry, as allocations may be waiting. Copy-on-read and emptying a child never call it.
   */
  startChanging?(): void;

  /** Makes all that was written durable, in every file. */
  sync(): void;

  /** Runs after the last `sync`, if `startWriting` did: returns reserved space, clears flags. */
  finishWriting?(): void;

  /** A write met a damaged table. Nothing but `sync` follows. */
  markCorrupt?(): void;
}

/**
 * For `Driver.clear`: `done` with the length of the whole units at the start of a range, or not
 * `done` with the length of the partial unit there. A unit cut by the disk's end counts as whole.
 */
export function wholeUnits(
  guestOffset: number,
  length: number,
  unitBytes: number,
  diskSize: number,
): Clearing {
  const end = guestOffset + length;
  const intoUnit = guestOffset % unitBytes;
  if (intoUnit > 0) return { done: false, length: Math.min(length, unitBytes - intoUnit) };
  const whole = end === diskSize ? length : alignDown(length, unitBytes);
  return whole > 0 ? { done: true, length: whole } : { done: false, length };
}

export function readsAsZeros(run: Run): boolean {
  return run.kind === 'zero' || run.kind === 'absent';
}
