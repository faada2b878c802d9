import type { Driver } from '../../disk/driver.js';
import { HostFile } from '../../host/host-file.js';
import type { Description } from './description.js';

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
  readonly format: string | undefined;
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
  /** What only its other files tell. It replaces these fields of its description. */
  readonly learned?: Pick<Description, 'parts' | 'details'>;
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
