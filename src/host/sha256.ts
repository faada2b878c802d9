// SHA-256 from the OpenSSL inside Node. For a short input, `node:crypto` takes ten times as long to
// make its objects as these calls take in all.

import { foreign } from './libc.js';
import { exactAddressOf } from './openssl.js';

const start = foreign<[number]>('int SHA256_Init(uintptr_t)');
const add = foreign<[number, number, number]>('int SHA256_Update(uintptr_t, uintptr_t, size_t)');
const finish = foreign<[number, number]>('int SHA256_Final(uintptr_t, uintptr_t)');

const DIGEST_BYTES = 32;
/** A `SHA256_CTX` has 112 bytes. */
const CONTEXT_BYTES = 256;

/** Hashes one buffer again and again. It throws if OpenSSL cannot be reached. */
export class OpensslSha256 {
  private readonly context = Buffer.alloc(CONTEXT_BYTES);
  private readonly contextAt = exactAddressOf(this.context);
  private readonly blockAt: number;

  constructor(private readonly block: Buffer) {
    if (block.length < DIGEST_BYTES) throw new RangeError('the digest does not fit its buffer');
    this.blockAt = exactAddressOf(block);
  }

  /** Puts the digest of the buffer over its start. */
  hashInPlace(): void {
    const { contextAt, blockAt } = this;
    start(contextAt);
    add(contextAt, blockAt, this.block.length);
    finish(blockAt, contextAt);
  }
}
