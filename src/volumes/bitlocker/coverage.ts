import type { GuestRange } from '../../disk/ranges.js';

/** How bytes are stored. Those that are `unknown` may be either, so they are never shown. */
export type Storage = 'encrypted' | 'plain' | 'unknown';

/** Which bytes of a member are encrypted. */
export interface Coverage {
  /** Undefined if the metadata does not tell. */
  readonly size: number | undefined;
  readonly hasCiphertext: boolean;
  /** Further metadata, which says this. */
  readonly reserved: readonly GuestRange[];
  /** How the byte at `offset` is stored, and up to where at least that holds. */
  at(offset: number): { readonly storage: Storage; readonly end: number };
}

/** The first `bytes` are encrypted, and the rest are not. */
export function encryptedUpTo(bytes: number, size: number | undefined): Coverage {
  const below = { storage: 'encrypted', end: bytes } as const;
  const above = { storage: 'plain', end: Infinity } as const;
  return {
    size,
    hasCiphertext: bytes > 0,
    reserved: [],
    at: (offset) => (offset < bytes ? below : above),
  };
}
