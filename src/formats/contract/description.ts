import type { Codec } from '../../disk/driver.js';

export type Json = string | number | boolean | null | undefined | Json[] | { [key: string]: Json };

/** How an image names its parent. A format never opens it. */
export interface ParentLink {
  /** Paths as the image gives them, best first. Windows and datastore paths are fine. */
  readonly names: readonly string[];
  /** The name as the image spells it, where `names` holds only the path in it. */
  readonly statedName?: string;
  /** Why no name is followed: it is no plain file. `--backing` still serves. */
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
  /** Why it cannot be written, and any way out other than an overlay: "it is stream-optimized." */
  readonly readOnlyReason?: string;
  /** Its own header says that other images build on it, as Xen's hidden mark does. */
  readonly isBase?: boolean;
  /** Its guest data is stored encrypted, and its layer shows it decrypted. */
  readonly encrypted?: boolean;
  /** QEMU has no driver for its format, and would take the file for a raw disk. */
  readonly unknownToQemu?: boolean;
  /** It was not closed cleanly. */
  readonly dirty?: boolean;
  readonly snapshots?: readonly SnapshotInfo[];
  /** For `info`, under qemu-img's `format-specific` keys where it has the same fact. */
  readonly details?: Record<string, Json>;
}
