// A protector's key opens the volume master key, and that opens the key of the data.

import { createDecipheriv } from 'node:crypto';
import { bytes, struct, u16 } from '../../struct.js';
import { entriesIn, type Entry } from '../signatures/bitlocker.js';

const KEY = { type: 1, layout: struct('le', { method: u16, flags: u16 }) };
/** An entry of the first type, encrypted with AES-CCM. */
const WRAPPED = { type: 5, layout: struct('le', { nonce: bytes(12), tag: bytes(16) }) };
const WRAPPING_KEY_BYTES = 32;

/** The first key that lies open among `entries`. */
export function openKeyIn(entries: readonly Entry[]): Buffer | undefined {
  return entries.find(({ type }) => type === KEY.type)?.value.subarray(KEY.layout.bytes);
}

export function isWrappedKey({ type, value }: Entry): boolean {
  return type === WRAPPED.type && value.length > WRAPPED.layout.bytes;
}

/** Undefined for a wrong `key`, and for an entry that is damaged or of another type. */
export function unwrap(entry: Entry | undefined, key: Buffer | undefined): Buffer | undefined {
  if (!entry || !isWrappedKey(entry) || key?.length !== WRAPPING_KEY_BYTES) return undefined;
  const { nonce, tag } = WRAPPED.layout.decode(entry.value);
  const cipher = createDecipheriv('aes-256-ccm', key, nonce, { authTagLength: tag.length });
  cipher.setAuthTag(tag);
  const plain = cipher.update(entry.value.subarray(WRAPPED.layout.bytes));
  try {
    cipher.final();
  } catch {
    return undefined;
  }
  return openKeyIn(entriesIn(plain));
}
