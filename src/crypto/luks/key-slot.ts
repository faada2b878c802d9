import { hash as digestOf, timingSafeEqual } from 'node:crypto';
import type { Hash } from '../hashes.js';
import { deriveKey } from '../key-derivation.js';
import { AesSectorCipher } from '../sector-cipher.js';
import {
  stripeBytesFor,
  STRIPES,
  type HeaderSource,
  type KeySlot,
  type LuksHeader,
} from './header.js';

/** The volume key, which the caller wipes. Undefined if the passphrase is not this slot's. */
export function openSlot(
  source: HeaderSource,
  slot: KeySlot,
  digest: LuksHeader['digest'],
  passphrase: Buffer,
): Buffer | undefined {
  const stripes = source.read(slot.offset, stripeBytesFor(slot.volumeKeyBytes));
  const slotKey = deriveKey(slot.kdf, passphrase, slot.cipherKeyBytes);
  new AesSectorCipher(slot.cipher, slotKey, { portable: true }).decrypt(stripes, 0);
  const key = mergeStripes(stripes, slot.volumeKeyBytes, slot.stripeHash);
  slotKey.fill(0);
  stripes.fill(0);
  if (timingSafeEqual(deriveKey(digest.kdf, key, digest.value.length), digest.value)) return key;
  key.fill(0);
  return undefined;
}

const COUNTER_BYTES = 4;

/** Undoes the anti-forensic splitter: adds each stripe, and diffuses the sum between them. */
function mergeStripes(stripes: Buffer, keyBytes: number, hash: Hash): Buffer {
  // The sum is kept in pieces of one digest. Each lies behind its number, as that is what is hashed.
  const pieces = Array.from({ length: Math.ceil(keyBytes / hash.bytes) }, (_, number) => {
    const piece = Buffer.alloc(
      COUNTER_BYTES + Math.min(hash.bytes, keyBytes - number * hash.bytes),
    );
    piece.writeUInt32BE(number);
    return piece;
  });
  for (let stripe = 0, at = 0; stripe < STRIPES; stripe++) {
    for (const piece of pieces) {
      // A digest as text takes a fraction of the time that a new buffer does.
      if (stripe > 0) piece.write(digestOf(hash.name, piece, 'binary'), COUNTER_BYTES, 'binary');
      for (let index = COUNTER_BYTES; index < piece.length; index++)
        (piece[index] as number) ^= stripes[at++] as number;
    }
  }
  const key = Buffer.alloc(keyBytes);
  for (const [number, piece] of pieces.entries()) {
    piece.copy(key, number * hash.bytes, COUNTER_BYTES);
    piece.fill(0);
  }
  return key;
}
