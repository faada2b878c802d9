import { pbkdf2Sync } from 'node:crypto';
import { createRequire } from 'node:module';
import { totalmem } from 'node:os';
import type * as Argon2 from '@node-rs/argon2';
import { ImgmountError } from '../errors.js';
import { formatSize, GiB, KiB, MiB } from '../units.js';
import type { Hash } from './hashes.js';

export interface Pbkdf2 {
  readonly kind: 'pbkdf2';
  readonly hash: Hash;
  readonly salt: Buffer;
  readonly iterations: number;
}

export interface Argon2Kdf {
  readonly kind: 'argon2i' | 'argon2id';
  readonly salt: Buffer;
  readonly passes: number;
  readonly memoryKiB: number;
  readonly lanes: number;
}

/** How a passphrase becomes a key. */
export type Kdf = Pbkdf2 | Argon2Kdf;

/** The most that cryptsetup allows. */
const MOST_MEMORY_BYTES = 4 * GiB;
const MOST_LANES = 255;
// Argon2's own limits.
const LEAST_SALT_BYTES = 8;
const LEAST_KIB_PER_LANE = 8;

// The library declares these as constant enums, which leave no value to import.
const ARGON2_ALGORITHM = { argon2i: 1, argon2id: 2 } as const;
const ARGON2_VERSION_19 = 1;

const PBKDF2_ROUNDS_PER_SECOND = 1e6;
const ARGON2_BYTES_PER_SECOND = GiB;

/** Why it cannot be run, as in "it needs ...". How long it takes is a matter for `secondsFor`. */
export function obstacleTo(kdf: Kdf): string | undefined {
  if (kdf.kind === 'pbkdf2') return kdf.iterations < 1 ? 'it has no iterations' : undefined;
  const { salt, passes, memoryKiB, lanes } = kdf;
  const memory = formatSize(memoryKiB * KiB);
  if (passes < 1) return 'it has no iterations';
  if (salt.length < LEAST_SALT_BYTES) return `its salt has only ${salt.length} bytes`;
  if (lanes < 1 || lanes > MOST_LANES || memoryKiB < lanes * LEAST_KIB_PER_LANE)
    return `it has ${lanes} lanes in ${memory}`;
  if (memoryKiB * KiB > MOST_MEMORY_BYTES)
    return `it needs ${memory} of memory, and the limit is ${formatSize(MOST_MEMORY_BYTES)}`;
  // The kernel would grant it, and then kill the process.
  const installed = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  if (memoryKiB * KiB < installed) return undefined;
  return `it needs ${memory} of memory, and there is only ${formatSize(installed)} here`;
}

/** How long it takes on a slow computer. It is the same number everywhere. */
export function secondsFor(kdf: Kdf, keyBytes: number): number {
  if (kdf.kind === 'pbkdf2')
    return (kdf.iterations * Math.ceil(keyBytes / kdf.hash.bytes)) / PBKDF2_ROUNDS_PER_SECOND;
  // In very little memory, a pass costs what it takes to make the lanes wait for each other.
  return (kdf.passes * Math.max(kdf.memoryKiB * KiB, MiB)) / ARGON2_BYTES_PER_SECOND;
}

/** For a `kdf` that has no obstacle, and whose time the caller has bounded. */
export function deriveKey(kdf: Kdf, secret: Buffer, keyBytes: number): Buffer {
  const { salt } = kdf;
  if (kdf.kind === 'pbkdf2')
    return pbkdf2Sync(secret, salt, kdf.iterations, keyBytes, kdf.hash.name);
  const argon2 = loadArgon2();
  try {
    return argon2.hashRawSync(secret, {
      algorithm: ARGON2_ALGORITHM[kdf.kind],
      version: ARGON2_VERSION_19,
      salt,
      timeCost: kdf.passes,
      memoryCost: kdf.memoryKiB,
      parallelism: kdf.lanes,
      outputLen: keyBytes,
    });
  } catch {
    // Its parameters are valid, so nothing else can fail.
    const memory = formatSize(kdf.memoryKiB * KiB);
    throw new ImgmountError('io', `Argon2 could not get ${memory} of memory.`, 'ENOMEM');
  }
}

function loadArgon2(): typeof Argon2 {
  try {
    return createRequire(import.meta.url)('@node-rs/argon2') as typeof Argon2;
  } catch {
    throw new ImgmountError('unsupported', 'the package @node-rs/argon2 cannot be loaded here.');
  }
}
