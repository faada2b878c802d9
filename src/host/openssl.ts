// AES from the OpenSSL inside Node. `node:crypto` needs a new object for each IV, which is far too
// slow for sectors. A context of our own keeps its key, and works in the caller's memory.

import { ImgmountError } from '../errors.js';
import { addressOf, foreign } from './libc.js';

const cipherNamed = foreign<[string]>('uintptr_t EVP_get_cipherbyname(const char *)');
const newContext = foreign<[]>('uintptr_t EVP_CIPHER_CTX_new()');
const freeContext = foreign<[number]>('void EVP_CIPHER_CTX_free(uintptr_t)');
const clearErrors = foreign<[]>('void ERR_clear_error()');
const initialise = foreign<[number, number, number, number, number, number]>(
  'int EVP_CipherInit_ex(uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t, int)',
);
const transform = foreign<[number, number, number, number]>(
  'int EVP_Cipher(uintptr_t, uintptr_t, uintptr_t, unsigned int)',
);

const DIRECTION = { decrypt: 0, encrypt: 1, unchanged: -1 } as const;
const IV_BYTES = 16;

/** Freeing a context wipes its key. */
const contexts = new FinalizationRegistry<number>((context) => freeContext(context));

export function exactAddressOf(buffer: Uint8Array): number {
  const address = Number(addressOf(buffer));
  if (!Number.isSafeInteger(address)) throw new RangeError('an address does not fit a number');
  return address;
}

/** One key of one cipher, in one direction. */
export class OpensslCipher {
  /** Keeps buffers alive while only their addresses are in use. */
  private inUse: Buffer[] | undefined;

  private constructor(private readonly context: number) {
    contexts.register(this, context);
  }

  /** `name` is like `aes-256-xts`. Undefined if OpenSSL cannot be reached, or refuses the key. */
  static open(
    name: string,
    key: Buffer,
    direction: 'encrypt' | 'decrypt',
  ): OpensslCipher | undefined {
    try {
      // Also binds it, which must not be left to the garbage collector's call.
      freeContext(0);
      const [cipher, context] = [cipherNamed(name), newContext()];
      if (!context) return undefined;
      const opened = new OpensslCipher(context);
      const isReady =
        cipher && initialise(context, cipher, 0, exactAddressOf(key), 0, DIRECTION[direction]) > 0;
      // Node would take what is left in this queue for an error of its own.
      clearErrors();
      return isReady ? opened : undefined;
    } catch {
      return undefined;
    }
  }

  /** Turns all of `source` into `target`, which may be the same, with one IV for each sector. */
  run(source: Buffer, target: Buffer, sectorBytes: number, ivs: Buffer): void {
    const sectors = source.length / sectorBytes;
    // Nothing checks the addresses below.
    if (
      !Number.isInteger(sectors) ||
      target.length < source.length ||
      ivs.length < sectors * IV_BYTES
    )
      throw new RangeError('the sectors do not fit their buffers');
    const { context } = this;
    this.inUse = [source, target, ivs];
    const from = exactAddressOf(source);
    const to = target === source ? from : exactAddressOf(target);
    let iv = exactAddressOf(ivs);
    for (let at = 0; at < source.length; at += sectorBytes, iv += IV_BYTES) {
      if (
        initialise(context, 0, 0, 0, iv, DIRECTION.unchanged) > 0 &&
        transform(context, to + at, from + at, sectorBytes) > 0
      )
        continue;
      clearErrors();
      throw new ImgmountError('io', 'OpenSSL failed to encrypt or decrypt a sector.');
    }
    this.inUse = undefined;
  }
}
