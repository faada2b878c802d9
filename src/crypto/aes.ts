import { createCipheriv, createDecipheriv } from 'node:crypto';
import { OpensslCipher } from '../host/openssl.js';

export const BLOCK_BYTES = 16;
export const AES_KEY_BYTES: readonly number[] = [16, 24, 32];

export type AesMode = 'xts' | 'cbc';
export type Direction = 'encrypt' | 'decrypt';

/** One key of AES in one mode, in one direction. */
export interface Aes {
  /** Turns all of `source` into `target`, which may be the same, with one IV for each sector. */
  run(source: Buffer, target: Buffer, sectorBytes: number, ivs: Buffer): void;
}

/** XTS takes two keys of AES, end to end. */
export function aesKeyBytes(mode: AesMode, keyBytes: number): number {
  return mode === 'xts' ? keyBytes / 2 : keyBytes;
}

/** The fast way. Undefined where it cannot be had, as for XTS with keys of 192 bits. */
export function nativeAes(mode: AesMode, key: Buffer, direction: Direction): Aes | undefined {
  return OpensslCipher.open(`aes-${aesKeyBytes(mode, key.length) * 8}-${mode}`, key, direction);
}

/** Needs nothing but `node:crypto`. */
export function portableAes(mode: AesMode, key: Buffer, direction: Direction): Aes {
  if (mode === 'xts') return new Xts(key, direction);
  return direction === 'encrypt' ? new CbcEncryption(key) : new CbcDecryption(key);
}

/** A cipher that never ends, and gives as many whole blocks as it takes. */
export interface BlockStream {
  update(blocks: Uint8Array): Buffer;
}

export function aesStream(mode: 'ecb' | 'cbc', key: Buffer, direction: Direction): BlockStream {
  const create = direction === 'encrypt' ? createCipheriv : createDecipheriv;
  const iv = mode === 'cbc' ? Buffer.alloc(BLOCK_BYTES) : null;
  return create(`aes-${key.length * 8}-${mode}`, key, iv).setAutoPadding(false);
}

const wordsOf = (bytes: Buffer): DataView =>
  new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** Small enough to stay in the processor's cache between the steps. */
const PIECE_BYTES = 32 * 1024;
/** The low bits of the polynomial of GF(2^128). */
const XTS_FEEDBACK = 0x87;

/** IEEE 1619: ECB between two additions of a tweak, which doubles from one block to the next. */
class Xts implements Aes {
  private readonly data: BlockStream;
  private readonly tweak: BlockStream;
  private readonly piece = Buffer.alloc(PIECE_BYTES);

  constructor(key: Buffer, direction: Direction) {
    this.data = aesStream('ecb', key.subarray(0, key.length / 2), direction);
    this.tweak = aesStream('ecb', key.subarray(key.length / 2), 'encrypt');
  }

  run(source: Buffer, target: Buffer, sectorBytes: number, ivs: Buffer): void {
    const tweaks = this.tweak.update(ivs);
    for (let at = 0; at < source.length; at += PIECE_BYTES) {
      const from = source.subarray(at, at + PIECE_BYTES);
      const piece = this.piece.subarray(0, from.length);
      const own = wordsOf(tweaks.subarray((at / sectorBytes) * BLOCK_BYTES));
      addTweaks(wordsOf(from), wordsOf(piece), sectorBytes, own);
      addTweaks(wordsOf(this.data.update(piece)), wordsOf(target.subarray(at)), sectorBytes, own);
    }
  }
}

function addTweaks(from: DataView, to: DataView, sectorBytes: number, tweaks: DataView): void {
  for (let at = 0, next = 0, length = from.byteLength; at < length; next += BLOCK_BYTES) {
    let a = tweaks.getInt32(next, true);
    let b = tweaks.getInt32(next + 4, true);
    let c = tweaks.getInt32(next + 8, true);
    let d = tweaks.getInt32(next + 12, true);
    for (const end = at + sectorBytes; at < end; at += BLOCK_BYTES) {
      to.setInt32(at, from.getInt32(at, true) ^ a, true);
      to.setInt32(at + 4, from.getInt32(at + 4, true) ^ b, true);
      to.setInt32(at + 8, from.getInt32(at + 8, true) ^ c, true);
      to.setInt32(at + 12, from.getInt32(at + 12, true) ^ d, true);
      const feedback = (d >> 31) & XTS_FEEDBACK;
      d = (d << 1) | (c >>> 31);
      c = (c << 1) | (b >>> 31);
      b = (b << 1) | (a >>> 31);
      a = (a << 1) ^ feedback;
    }
  }
}

function addBlock(target: Buffer, at: number, other: Buffer, otherAt: number): void {
  for (let index = 0; index < BLOCK_BYTES; index++)
    (target[at + index] as number) ^= other[otherAt + index] as number;
}

// In both directions one stream of CBC serves every sector. It chains a sector's first block to
// the block before it, so that block is added once more to cancel it, and the IV in its place.

class CbcEncryption implements Aes {
  private readonly stream: BlockStream;
  private readonly last = Buffer.alloc(BLOCK_BYTES);

  constructor(key: Buffer) {
    this.stream = aesStream('cbc', key, 'encrypt');
  }

  run(source: Buffer, target: Buffer, sectorBytes: number, ivs: Buffer): void {
    source.copy(target);
    for (let at = 0, iv = 0; at < source.length; at += sectorBytes, iv += BLOCK_BYTES) {
      addBlock(target, at, this.last, 0);
      addBlock(target, at, ivs, iv);
      const sector = this.stream.update(target.subarray(at, at + sectorBytes));
      sector.copy(this.last, 0, sectorBytes - BLOCK_BYTES);
      target.set(sector, at);
    }
  }
}

class CbcDecryption implements Aes {
  private readonly stream: BlockStream;
  private readonly last = Buffer.alloc(BLOCK_BYTES);

  constructor(key: Buffer) {
    this.stream = aesStream('cbc', key, 'decrypt');
  }

  run(source: Buffer, target: Buffer, sectorBytes: number, ivs: Buffer): void {
    const plain = this.stream.update(source);
    for (let at = 0, iv = 0; at < source.length; at += sectorBytes, iv += BLOCK_BYTES) {
      if (at === 0) addBlock(plain, at, this.last, 0);
      else addBlock(plain, at, source, at - BLOCK_BYTES);
      addBlock(plain, at, ivs, iv);
    }
    source.copy(this.last, 0, source.length - BLOCK_BYTES);
    plain.copy(target);
  }
}
