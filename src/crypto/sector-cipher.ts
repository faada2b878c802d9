import { createHash } from 'node:crypto';
import { SECTOR } from '../units.js';
import {
  aesStream,
  BLOCK_BYTES,
  nativeAes,
  portableAes,
  type Aes,
  type BlockStream,
  type Direction,
} from './aes.js';
import type { CipherSpec } from './cipher-spec.js';

/** Encrypts whole sectors, each by its place. `offset` is that of the first, in bytes. */
export interface SectorCipher {
  readonly sectorBytes: number;
  /** Leaves `plain` as it is. */
  encrypt(plain: Buffer, target: Buffer, offset: number): void;
  /** Works in place. */
  decrypt(sectors: Buffer, offset: number): void;
}

export interface CipherOptions {
  /** A power of two from 512 to 4096. */
  readonly sectorBytes?: number;
  /** The number of the sector at offset 0. */
  readonly firstNumber?: number;
  /** How many bytes make the number of a sector grow by one: 512, whatever its size, by default. */
  readonly numberBytes?: number;
  /** Makes no foreign call. It is slower, but costs less to set up. */
  readonly portable?: boolean;
}

const SECTORS_AT_ONCE = 2048;
const WORD = 2 ** 32;

/** AES as dm-crypt applies it. */
export class AesSectorCipher implements SectorCipher {
  readonly sectorBytes: number;
  /** Whether OpenSSL is called directly, in both directions. */
  readonly isNative: boolean;
  private readonly firstNumber: number;
  private readonly numberBytes: number;
  private readonly encryption: Aes;
  private readonly decryption: Aes;
  private readonly ivCipher: BlockStream | undefined;
  private readonly numbers = Buffer.alloc(SECTORS_AT_ONCE * BLOCK_BYTES);
  private readonly words = new DataView(this.numbers.buffer, this.numbers.byteOffset);

  /** It keeps no reference to `key`, and loads nothing later. */
  constructor(
    private readonly spec: CipherSpec,
    key: Buffer,
    {
      sectorBytes = SECTOR,
      firstNumber = 0,
      numberBytes = SECTOR,
      portable = false,
    }: CipherOptions = {},
  ) {
    this.sectorBytes = sectorBytes;
    this.firstNumber = firstNumber;
    this.numberBytes = numberBytes;
    const choose = (direction: Direction): { aes: Aes; isNative: boolean } => {
      const reference = portableAes(spec.mode, key, direction);
      const native = portable ? undefined : nativeAes(spec.mode, key, direction);
      const isNative = native !== undefined && agree(native, reference, sectorBytes);
      return { aes: isNative ? native : reference, isNative };
    };
    const [encryption, decryption] = [choose('encrypt'), choose('decrypt')];
    this.encryption = encryption.aes;
    this.decryption = decryption.aes;
    this.isNative = encryption.isNative && decryption.isNative;
    if (spec.iv.kind === 'eboiv') this.ivCipher = aesStream('ecb', key, 'encrypt');
    if (spec.iv.kind !== 'essiv') return;
    const ivKey = createHash(spec.iv.hash.name).update(key).digest();
    this.ivCipher = aesStream('ecb', ivKey, 'encrypt');
    ivKey.fill(0);
  }

  encrypt(plain: Buffer, target: Buffer, offset: number): void {
    this.run(this.encryption, plain, target, offset);
  }

  decrypt(sectors: Buffer, offset: number): void {
    this.run(this.decryption, sectors, sectors, offset);
  }

  private run(aes: Aes, source: Buffer, target: Buffer, offset: number): void {
    const { sectorBytes } = this;
    const stepBytes = SECTORS_AT_ONCE * sectorBytes;
    for (let at = 0; at < source.length; at += stepBytes) {
      const from = source.length <= stepBytes ? source : source.subarray(at, at + stepBytes);
      const to = target === source ? from : at === 0 ? target : target.subarray(at);
      aes.run(from, to, sectorBytes, this.ivsFor(offset + at, from.length / sectorBytes));
    }
  }

  private ivsFor(offset: number, count: number): Buffer {
    const { words } = this;
    const isWide = this.spec.iv.kind !== 'plain';
    const step = this.sectorBytes / this.numberBytes;
    const end = count * BLOCK_BYTES;
    let number = this.firstNumber + offset / this.numberBytes;
    for (let at = 0; at < end; at += BLOCK_BYTES, number += step) {
      words.setUint32(at, number >>> 0, true);
      if (isWide) words.setUint32(at + 4, Math.floor(number / WORD), true);
    }
    const numbers = this.numbers.subarray(0, end);
    return this.ivCipher ? this.ivCipher.update(numbers) : numbers;
  }
}

/** A library that we did not choose is tried before it is trusted. This also binds its calls. */
function agree(native: Aes, reference: Aes, sectorBytes: number): boolean {
  const ivs = Buffer.alloc(2 * BLOCK_BYTES, 'two different IVs');
  const resultOf = (aes: Aes): Buffer => {
    const sectors = Buffer.alloc(2 * sectorBytes, 'a trial');
    aes.run(sectors, sectors, sectorBytes, ivs);
    return sectors;
  };
  try {
    return resultOf(native).equals(resultOf(reference));
  } catch {
    return false;
  }
}
