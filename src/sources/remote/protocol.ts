import type { MessagePort } from 'node:worker_threads';
import type { ErrorCode } from '../../errors.js';
import { KiB, MiB } from '../../units.js';

/** What the reading thread and the fetching thread share. */

export const BLOCK_BYTES = 64 * KiB;
export const SLOT_COUNT = (64 * MiB) / BLOCK_BYTES;
export const LARGEST_FETCH = 4 * MiB;

/** The reader sets a slot to `loading`, and from then on only the fetcher changes it. */
export const SLOT = { free: 0, loading: 1, ready: 2, failed: 3 } as const;
/** These follow the states of the slots. */
export const WORD = {
  /** Counts whatever the fetcher does, and the seconds for which it is busy. */
  changes: SLOT_COUNT,
  /** The reader sleeps in its event loop, and wants a message at the next change. */
  wantsWaking: SLOT_COUNT + 1,
};

export interface SharedMemory {
  readonly words: Int32Array;
  readonly blocks: SharedArrayBuffer;
  /** For answers, which the reader takes without its event loop. */
  readonly port: MessagePort;
}

export interface Address {
  /** `https://host:port`, or `s3://bucket`. */
  readonly origin: string;
  /** Of the path, as they are sent. */
  readonly segments: readonly string[];
  readonly query?: string;
  readonly authorization?: string;
  /** The query was given for another file, and is sent only if the server refuses without it. */
  readonly isQueryBorrowed?: boolean;
}

/** One version of an object. */
export interface Pin {
  readonly size: number;
  readonly etag: string | undefined;
  readonly lastModified: string | undefined;
}

export interface RemoteObject {
  /** Unique to one look-up. */
  readonly id: number;
  readonly address: Address;
  readonly pin: Pin;
  /** Of its first block. */
  readonly startHash: string;
}

export interface Failure {
  readonly code: ErrorCode;
  /** Whole sentences, without a secret. */
  readonly cause: string;
  readonly remedy?: string;
}

export interface Found {
  readonly address: Address;
  readonly pin: Pin;
  readonly firstBlock: Uint8Array;
}

export interface BlockRun {
  readonly object: RemoteObject;
  readonly firstBlock: number;
  readonly slots: readonly number[];
}

export interface FailedRun {
  readonly slots: readonly number[];
  readonly failure: Failure;
  /** The reader may hear of it hours later, if these blocks were only read ahead. */
  readonly failedAt: number;
}

export type Question = {
  readonly kind: 'find' | 'list';
  readonly id: number;
  readonly address: Address;
};
export type Order = Question | ({ readonly kind: 'fetch' } & BlockRun);

export type Answer =
  | { readonly id: number; readonly result: Found | string[] }
  | { readonly id: number; readonly failure: Failure }
  | FailedRun;

/** Milliseconds, on a clock that both threads read alike. */
export const sharedNow = (): number => Number(process.hrtime.bigint() / 1_000_000n);

export const urlOf = ({ origin, segments }: Address): string => [origin, ...segments].join('/');
