import type { Face } from '../advice.js';
import type { GivenKey } from '../crypto/given-keys.js';
import { Keychain } from '../crypto/keychain.js';
import type { CacheSizes } from '../formats/contract/format.js';
import type { IoWrapper } from '../host/open-file.js';
import { Notices } from './notices.js';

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
  readonly ignoreMachineState?: boolean;
  /** Whose further disks `openOtherImages` opens, where no `disk` is chosen. */
  readonly severalDisks?: 'of-machines' | 'of-archives-too';
  /** A numbered piece is taken for the whole file, as an existing overlay does. */
  readonly onePiece?: boolean;
  readonly keys?: Keychain;
  /** What `withKeychain` makes `keys` of. */
  readonly givenKeys?: readonly GivenKey[];
  /** Further disks of the same guest, for `openDisks`. */
  readonly with?: readonly string[];
  readonly sectorSize?: number;
  readonly salvage?: boolean;
  /** Lets an image of very many files open them as they are used. Not for changing its structure. */
  readonly deferParts?: boolean;
  /** Only for imgmount's own processes: a library starts no threads in its caller's. */
  readonly helperThreads?: boolean;
  /** Which remedies notices may name. */
  readonly face?: Face;
  /** What has been told already, when the same files are opened again. */
  readonly notices?: Notices;
  readonly onNotice?: (message: string) => void;
  readonly wrapIo?: IoWrapper;
}
