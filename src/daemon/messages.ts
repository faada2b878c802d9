import { advice, type Advice } from '../advice.js';
import { adviceOf, errorWith, ImgmountError, messageOf, type ErrorCode } from '../errors.js';
import type { TransportName } from '../fuse/transport.js';
import type { ImageOptions } from '../image/options.js';
import type { Links } from '../links.js';
import type { Contents } from '../volumes/contents.js';
import type { VolumeInfo } from '../volumes/volume-info.js';

/** What the launcher and the daemon tell each other. All of it is JSON. */

export type Notify = (message: string) => void;

export interface MountOptions extends Omit<
  ImageOptions,
  'onNotice' | 'notices' | 'keys' | 'wrapIo'
> {
  readonly partitions?: boolean;
  readonly volumes?: boolean;
  readonly allowOther?: boolean;
  readonly transport?: TransportName;
}

/** For a mount that serves the host's drivers and checkers, rather than the user. */
export interface GuestJob {
  /** Where the launcher mounts the guest's filesystems. */
  readonly folder: string;
  /** The first of the folders that were made for that. */
  readonly madeFolder: string | undefined;
  /** They are mounted for writing, and the changes are thrown away. */
  readonly isEphemeral: boolean;
}

export interface MountJob {
  readonly image: string;
  /** Absolute, with links resolved. */
  readonly mountpoint: string;
  readonly onFile: boolean;
  /** It was made for this mount, and is removed afterwards. */
  readonly madeFolder: string | undefined;
  readonly options: MountOptions;
  readonly logPath?: string;
  readonly links?: Links;
  /** The mount ends when the launcher does. */
  readonly tethered?: boolean;
  readonly guest?: GuestJob;
}

/** What the launcher may send after a tethered job: the mount is to outlive it. */
export const UNTETHER = 'untether';

export interface Mounted {
  readonly mountpoint: string;
  /** The raw file. */
  readonly path: string;
  readonly size: number;
  readonly readOnly: boolean;
  readonly transport: TransportName;
  readonly hasOverlay: boolean;
  /** The top layer first. */
  readonly chain: readonly { path: string; format: string; variant: string }[];
  readonly contents: Contents;
  /** The files of the partitions, by number, with `--partitions`. */
  readonly partitionPaths: Readonly<Record<number, string>>;
  readonly volumes: readonly VolumeInfo[];
  /** The files of the volumes that are shown, by name. */
  readonly volumePaths: Readonly<Record<string, string>>;
  /** For a `GuestJob`: files of the same volumes whose changes are thrown away. */
  readonly trialPaths: Readonly<Record<string, string>>;
}

export interface Failure {
  readonly code: ErrorCode;
  /** Worded for any face. A record that an earlier release left has only this. */
  readonly message: string;
  readonly advice?: Advice;
  readonly errno?: string;
}

export type Message =
  | { readonly kind: 'notice'; readonly message: string }
  | { readonly kind: 'ready'; readonly mounted: Mounted }
  /** No more requests will come; the image is being flushed. */
  | { readonly kind: 'closing' }
  | { readonly kind: 'ended'; readonly failure?: Failure };

export function failureOf(error: unknown): Failure {
  if (error instanceof ImgmountError)
    return {
      code: error.code,
      message: error.message,
      advice: adviceOf(error),
      errno: error.errno,
    };
  return { code: 'io', message: `unexpected failure: ${messageOf(error)}` };
}

export function errorOf(failure: Failure): ImgmountError {
  return errorWith(failure.code, failure.advice ?? advice(failure.message), failure.errno);
}
