// What LUKS1 and LUKS2 have in common. The errors of this folder name no file and no volume:
// their causes start with "it" or "its", and the caller knows what that is.

import { advice } from '../../advice.js';
import { causeOf, errorWith, hasCode, type ImgmountError } from '../../errors.js';
import { alignUp, SECTOR } from '../../units.js';
import { parseCipherSpec, takesKeyOf, type CipherSpec } from '../cipher-spec.js';
import { hashNamed, type Hash } from '../hashes.js';
import type { Kdf, Pbkdf2 } from '../key-derivation.js';

export const MAGIC = 'LUKS\xba\xbe';
/** Into how many pieces a slot splits the volume key. cryptsetup and QEMU allow no other number. */
export const STRIPES = 4000;

/** The bytes that start with a LUKS header. */
export interface HeaderSource {
  readonly size: number;
  /** The range lies inside `size`. */
  read(offset: number, length: number): Buffer;
}

/** One passphrase's copy of the volume key. */
export interface KeySlot {
  readonly number: number;
  readonly kdf: Kdf;
  /** Where its stripes lie, and what they are encrypted with. */
  readonly offset: number;
  readonly cipher: CipherSpec;
  readonly cipherKeyBytes: number;
  readonly stripeHash: Hash;
  readonly volumeKeyBytes: number;
}

/** A slot in use that is not tried. */
export interface SkippedSlot {
  readonly number: number;
  /** A clause: "it needs 8 GiB of memory". */
  readonly reason: string;
}

export interface LuksHeader {
  readonly cipher: CipherSpec;
  readonly sectorBytes: number;
  /** The number of the data's first sector, for its IV. */
  readonly firstNumber: number;
  /** 0 in a header that is kept apart from its data. Otherwise it lies past every slot. */
  readonly dataOffset: number;
  /** Undefined if the data reaches to the end. */
  readonly dataBytes: number | undefined;
  /** The right volume key, and no other, derives to `value`. */
  readonly digest: { readonly kdf: Pbkdf2; readonly value: Buffer };
  /** In the order in which they are tried. */
  readonly slots: readonly (KeySlot | SkippedSlot)[];
}

export function damaged(what: string): ImgmountError {
  return errorWith(
    'corrupt',
    advice(`its LUKS header is damaged: ${what}.`, 'Restore the header from a backup.'),
  );
}

export function unsupported(what: string): ImgmountError {
  return errorWith('unsupported', advice(`it uses ${what}, which imgmount does not support.`));
}

export function beingReencrypted(): ImgmountError {
  return errorWith(
    'in-use',
    advice('its re-encryption is in progress.', 'Finish that with "cryptsetup reencrypt".'),
  );
}

const LONGEST_QUOTE = 64;

/** A header's own text, for a message. */
export const quoted = (text: string): string => `"${text.slice(0, LONGEST_QUOTE)}"`;

export function requireCipher(name: string): CipherSpec {
  const cipher = parseCipherSpec(name);
  if (!cipher) throw unsupported(`the cipher ${quoted(name)}`);
  return cipher;
}

export function requireKeySize(cipher: CipherSpec, keyBytes: number): number {
  if (takesKeyOf(cipher, keyBytes)) return keyBytes;
  throw unsupported(`a key of ${keyBytes * 8} bits for AES in ${cipher.mode.toUpperCase()}`);
}

export function requireHash(name: string): Hash {
  const hash = hashNamed(name);
  if (!hash) throw unsupported(`the hash ${quoted(name)}`);
  return hash;
}

export function stripeBytesFor(volumeKeyBytes: number): number {
  return alignUp(volumeKeyBytes * STRIPES, SECTOR);
}

export function skippedFor(number: number, error: unknown): SkippedSlot {
  return { number, reason: causeOf(error).replace(/\.$/, '') };
}

/** What is wrong with one slot costs that slot only. */
export function slotOrSkipped(
  number: number,
  read: () => KeySlot | SkippedSlot,
): KeySlot | SkippedSlot {
  try {
    return read();
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'unsupported')) throw error;
    return skippedFor(number, error);
  }
}
