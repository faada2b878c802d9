import { ElephantCipher } from '../../crypto/elephant.js';
import { sha256 } from '../../crypto/key-stretching.js';
import type { Keychain } from '../../crypto/keychain.js';
import { AesSectorCipher, type SectorCipher } from '../../crypto/sector-cipher.js';
import { BitLockerLock } from './lock.js';
import type { Metadata } from './metadata.js';
import { damaged, unsupported } from './problems.js';
import { protectorsIn } from './protectors.js';
import { unwrap } from './wrapped-keys.js';

/** The role of the entry with the full volume encryption key. */
const DATA_KEY = 3;
/** The diffuser's key starts here, however long the first key is. */
const TWEAK_KEY_AT = 32;

interface Method {
  readonly keyBytes: number;
  create(key: Buffer, sectorBytes: number): SectorCipher;
}

function xts(key: Buffer, sectorBytes: number): SectorCipher {
  const options = { sectorBytes, numberBytes: sectorBytes };
  return new AesSectorCipher({ mode: 'xts', iv: { kind: 'plain64' } }, key, options);
}

function cbc(key: Buffer, sectorBytes: number): SectorCipher {
  const options = { sectorBytes, numberBytes: 1 };
  return new AesSectorCipher({ mode: 'cbc', iv: { kind: 'eboiv' } }, key, options);
}

const elephant = (aesBytes: number): Method => ({
  keyBytes: 2 * TWEAK_KEY_AT,
  create: (key, sectorBytes) =>
    new ElephantCipher(
      cbc(key.subarray(0, aesBytes), sectorBytes),
      key.subarray(TWEAK_KEY_AT, TWEAK_KEY_AT + aesBytes),
    ),
});

const METHODS = new Map<number, Method>([
  [0x8000, elephant(16)],
  [0x8001, elephant(32)],
  [0x8002, { keyBytes: 16, create: cbc }],
  [0x8003, { keyBytes: 32, create: cbc }],
  [0x8004, { keyBytes: 32, create: xts }],
  [0x8005, { keyBytes: 64, create: xts }],
]);

/** The cipher of the data. Throws `permission` if no key fits. */
export function unlock(name: string, metadata: Metadata, keys: Keychain): SectorCipher {
  const { entries, seal, sealed, sectorBytes } = metadata;
  const method = METHODS.get(metadata.method);
  if (!method)
    throw unsupported(
      `it is encrypted with BitLocker's method 0x${metadata.method.toString(16)}, which is not supported`,
    );
  const masterKey = new BitLockerLock(name, protectorsIn(entries), keys).masterKey();
  const wrapped = entries.find(({ role }) => role === DATA_KEY);
  const [digest, key] = [unwrap(seal, masterKey), unwrap(wrapped, masterKey)];
  masterKey.fill(0);
  try {
    if (!digest?.equals(sha256(sealed))) throw damaged('it does not match its encrypted hash');
    if (key?.length !== method.keyBytes) throw damaged('it has no sound key for the data');
    return method.create(key, sectorBytes);
  } finally {
    key?.fill(0);
  }
}

/** For a volume that needs no key as yet. One that fits it is still no mistake. */
export function acceptKeysOf(name: string, { entries }: Metadata, keys: Keychain): void {
  keys.noteOpen(new BitLockerLock(name, protectorsIn(entries), keys));
}
