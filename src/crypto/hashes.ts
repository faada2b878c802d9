import { getHashes } from 'node:crypto';

export interface Hash {
  /** As `node:crypto` knows it. */
  readonly name: string;
  readonly bytes: number;
}

/** By cryptsetup's names. Whirlpool is missing because Node's OpenSSL has it switched off. */
const HASHES = new Map<string, Hash>([
  ['md5', { name: 'md5', bytes: 16 }],
  ['sha1', { name: 'sha1', bytes: 20 }],
  ['sha224', { name: 'sha224', bytes: 28 }],
  ['sha256', { name: 'sha256', bytes: 32 }],
  ['sha384', { name: 'sha384', bytes: 48 }],
  ['sha512', { name: 'sha512', bytes: 64 }],
  ['sha3-224', { name: 'sha3-224', bytes: 28 }],
  ['sha3-256', { name: 'sha3-256', bytes: 32 }],
  ['sha3-384', { name: 'sha3-384', bytes: 48 }],
  ['sha3-512', { name: 'sha3-512', bytes: 64 }],
  ['ripemd160', { name: 'ripemd160', bytes: 20 }],
  ['sm3', { name: 'sm3', bytes: 32 }],
  ['blake2b-512', { name: 'blake2b512', bytes: 64 }],
  ['blake2s-256', { name: 'blake2s256', bytes: 32 }],
]);

/** Undefined if it is unknown, or this Node lacks it. */
export function hashNamed(name: string): Hash | undefined {
  const hash = HASHES.get(name.toLowerCase());
  return hash && getHashes().includes(hash.name) ? hash : undefined;
}
