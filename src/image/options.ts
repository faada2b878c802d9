import type { CacheSizes } from '../formats/format.js';
import type { IoWrapper } from '../host/open-file.js';

/** How to open an image. The command line's options of the same names explain each. */
export interface ImageOptions {
  readonly readOnly?: boolean;
  readonly readWrite?: boolean;
  readonly format?: string;
  readonly backing?: readonly string[];
  readonly disk?: string;
  readonly snapshot?: string;
  readonly overlay?: string;
  readonly ephemeral?: boolean;
  readonly copyOnRead?: boolean;
  readonly cache?: 'writethrough' | 'writeback';
  readonly cacheSizes?: CacheSizes;
  /** The bound for all tables but those that `cacheSizes` governs. */
  readonly tableCacheBytes?: number;
  readonly allowPaths?: readonly string[];
  readonly confine?: boolean;
  readonly forceShare?: boolean;
  readonly ignoreParentId?: boolean;
  readonly allowParentWrite?: boolean;
  readonly salvage?: boolean;
  /** Only for imgmount's own processes: a library starts no threads in its caller's. */
  readonly helperThreads?: boolean;
  readonly onNotice?: (message: string) => void;
  readonly wrapIo?: IoWrapper;
}
