import { AES_KEY_BYTES, aesKeyBytes, type AesMode } from './aes.js';
import { hashNamed, type Hash } from './hashes.js';

/**
 * How a sector's number becomes its IV: its low 32 bits, all of it, or all of it encrypted. `essiv`
 * encrypts it with a hash of the key, and `eboiv` with the key itself.
 */
export type IvScheme =
  | { readonly kind: 'plain' | 'plain64' | 'eboiv' }
  | { readonly kind: 'essiv'; readonly hash: Hash };

export interface CipherSpec {
  readonly mode: AesMode;
  readonly iv: IvScheme;
}

const SPELLINGS = [
  /^aes-(?<mode>xts|cbc)-(?<iv>\w+)(?::(?<hash>.*))?$/,
  /^capi:(?<mode>xts|cbc)\(aes\)-(?<iv>\w+)(?::(?<hash>.*))?$/,
];

/** Reads dm-crypt's name of a cipher, such as `aes-xts-plain64`. Undefined if we do not have it. */
export function parseCipherSpec(name: string): CipherSpec | undefined {
  const full = name === 'aes' || name === 'aes-plain' ? 'aes-cbc-plain' : name;
  const parts = SPELLINGS.map((spelling) => spelling.exec(full)?.groups).find(Boolean);
  if (!parts) return undefined;
  const mode = parts.mode as AesMode;
  // As for dm-crypt, a hash means nothing to these two.
  if (parts.iv === 'plain' || parts.iv === 'plain64') return { mode, iv: { kind: parts.iv } };
  const hash = parts.iv === 'essiv' ? hashNamed(parts.hash ?? '') : undefined;
  return hash && AES_KEY_BYTES.includes(hash.bytes)
    ? { mode, iv: { kind: 'essiv', hash } }
    : undefined;
}

export function takesKeyOf({ mode }: CipherSpec, keyBytes: number): boolean {
  return AES_KEY_BYTES.includes(aesKeyBytes(mode, keyBytes));
}
