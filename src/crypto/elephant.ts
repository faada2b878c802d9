// The Elephant diffuser, which Windows Vista and 7 put in front of AES-CBC.

import { aesStream, BLOCK_BYTES, type BlockStream } from './aes.js';
import type { SectorCipher } from './sector-cipher.js';

/** To decrypt, each word in turn gains the XOR of a `near` word and a rotated `far` one. */
interface Diffuser {
  readonly cycles: number;
  readonly near: number;
  readonly far: number;
  /** By the word's index, modulo 4. */
  readonly rotations: readonly [number, number, number, number];
}

const A: Diffuser = { cycles: 5, near: -2, far: -5, rotations: [9, 0, 13, 0] };
const B: Diffuser = { cycles: 3, near: 2, far: 5, rotations: [0, 10, 0, 25] };

const WORD_BYTES = 4;
/** A sector's key is two blocks, which are repeated all along it. */
const KEY_BYTES = 2 * BLOCK_BYTES;
const SECOND_BLOCK_MARK = 0x80;

const viewOf = (bytes: Buffer): DataView =>
  new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** `words` are a power of two, so `last` is also the mask that wraps an index around. */
function term(words: Int32Array, last: number, near: number, far: number, by: number): number {
  const word = words[far & last] as number;
  return (words[near & last] as number) ^ ((word << by) | (word >>> -by));
}

function undiffuse(words: Int32Array, { cycles, near, far, rotations }: Diffuser): void {
  const last = words.length - 1;
  const [first, second, third, fourth] = rotations;
  for (let cycle = 0; cycle < cycles; cycle++) {
    for (let at = 0; at < last; at += 4) {
      (words[at] as number) += term(words, last, at + near, at + far, first);
      (words[at + 1] as number) += term(words, last, at + 1 + near, at + 1 + far, second);
      (words[at + 2] as number) += term(words, last, at + 2 + near, at + 2 + far, third);
      (words[at + 3] as number) += term(words, last, at + 3 + near, at + 3 + far, fourth);
    }
  }
}

function diffuse(words: Int32Array, { cycles, near, far, rotations }: Diffuser): void {
  const last = words.length - 1;
  const [first, second, third, fourth] = rotations;
  for (let cycle = 0; cycle < cycles; cycle++) {
    for (let at = last; at > 0; at -= 4) {
      (words[at] as number) -= term(words, last, at + near, at + far, fourth);
      (words[at - 1] as number) -= term(words, last, at - 1 + near, at - 1 + far, third);
      (words[at - 2] as number) -= term(words, last, at - 2 + near, at - 2 + far, second);
      (words[at - 3] as number) -= term(words, last, at - 3 + near, at - 3 + far, first);
    }
  }
}

/** Mixes each sector with a key of its own and with itself, before `cbc` encrypts it. */
export class ElephantCipher implements SectorCipher {
  readonly sectorBytes: number;
  private readonly tweak: BlockStream;
  /** One sector. */
  private readonly words: Int32Array;

  /** It keeps no reference to `tweakKey`. */
  constructor(
    private readonly cbc: SectorCipher,
    tweakKey: Buffer,
  ) {
    this.sectorBytes = cbc.sectorBytes;
    this.tweak = aesStream('ecb', tweakKey, 'encrypt');
    this.words = new Int32Array(cbc.sectorBytes / WORD_BYTES);
  }

  encrypt(plain: Buffer, target: Buffer, offset: number): void {
    const { words, sectorBytes } = this;
    const mixed = target.subarray(0, plain.length);
    const [from, to, keys] = [viewOf(plain), viewOf(mixed), this.keysFor(offset, plain.length)];
    for (let at = 0, keyAt = 0; at < plain.length; at += sectorBytes, keyAt += KEY_BYTES) {
      for (let index = 0, into = 0; into < sectorBytes; index++, into += WORD_BYTES)
        words[index] =
          from.getInt32(at + into, true) ^ keys.getInt32(keyAt + (into % KEY_BYTES), true);
      diffuse(words, A);
      diffuse(words, B);
      for (let index = 0; index < words.length; index++)
        to.setInt32(at + index * WORD_BYTES, words[index] as number, true);
    }
    this.cbc.encrypt(mixed, mixed, offset);
  }

  decrypt(sectors: Buffer, offset: number): void {
    const { words, sectorBytes } = this;
    this.cbc.decrypt(sectors, offset);
    const [view, keys] = [viewOf(sectors), this.keysFor(offset, sectors.length)];
    for (let at = 0, keyAt = 0; at < sectors.length; at += sectorBytes, keyAt += KEY_BYTES) {
      for (let index = 0; index < words.length; index++)
        words[index] = view.getInt32(at + index * WORD_BYTES, true);
      undiffuse(words, B);
      undiffuse(words, A);
      for (let index = 0, into = 0; into < sectorBytes; index++, into += WORD_BYTES) {
        const key = keys.getInt32(keyAt + (into % KEY_BYTES), true);
        view.setInt32(at + into, (words[index] as number) ^ key, true);
      }
    }
  }

  /** Both blocks of a sector's key are its offset, encrypted. */
  private keysFor(offset: number, length: number): DataView {
    const blocks = Buffer.alloc((length / this.sectorBytes) * KEY_BYTES);
    const view = viewOf(blocks);
    for (let at = 0, place = offset; at < blocks.length; place += this.sectorBytes) {
      for (const end = at + KEY_BYTES; at < end; at += BLOCK_BYTES) {
        view.setUint32(at, place >>> 0, true);
        view.setUint32(at + WORD_BYTES, Math.floor(place / 2 ** 32), true);
      }
      blocks[at - 1] = SECOND_BLOCK_MARK;
    }
    return viewOf(this.tweak.update(blocks));
  }
}
