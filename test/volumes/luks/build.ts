// Small LUKS files in a few milliseconds. cryptsetup writes the header, and nothing here uses
// imgmount's ciphers.
import { createCipheriv, createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { BINARY_HEADER } from '../../../src/crypto/luks/luks2-copies.js';
import { Keychain } from '../../../src/crypto/keychain.js';
import { KiB, MiB } from '../../../src/units.js';
import { patchFile, peek } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';

export const PASSPHRASE = 'open sesame';
export const FAST_PBKDF2 = ['--pbkdf', 'pbkdf2', '--pbkdf-force-iterations', 1000];
export const fastArgon2 = (kind = 'argon2id', lanes = 1) =>
  `--pbkdf ${kind} --pbkdf-force-iterations 4 --pbkdf-memory 64 --pbkdf-parallel ${lanes}`.split(
    ' ',
  );

/** Runs cryptsetup, with a passphrase for whatever asks for one. It needs no root. */
export function cryptsetup(args, key = PASSPHRASE) {
  return run('cryptsetup', ['-q', '--disable-locks', '--key-file', '-', ...args], { input: key });
}

/** What dm-crypt would store, by one cipher object for each sector. */
export function encryptSectors(plain, { cipher, volumeKey, sectorBytes = 512, firstNumber = 0 }) {
  const [, mode, scheme, hash] = cipher.split(/[-:]/);
  const name = `aes-${(volumeKey.length * 8) / (mode === 'xts' ? 2 : 1)}-${mode}`;
  const encrypt = (algorithm, key, iv, bytes) =>
    createCipheriv(algorithm, key, iv).setAutoPadding(false).update(bytes);
  const ivKey = scheme === 'essiv' && createHash(hash).update(volumeKey).digest();
  const sectors = [];
  for (let at = 0; at < plain.length; at += sectorBytes) {
    let iv = Buffer.alloc(16);
    iv.writeBigUInt64LE(BigInt(firstNumber) + BigInt(at / 512));
    if (scheme === 'plain') iv.fill(0, 4);
    if (ivKey) iv = encrypt(`aes-${ivKey.length * 8}-ecb`, ivKey, null, iv);
    sectors.push(encrypt(name, volumeKey, iv, plain.subarray(at, at + sectorBytes)));
  }
  return Buffer.concat(sectors);
}

/**
 * Makes a LUKS file at `path` whose volume holds `content`, a whole number of sectors. The file
 * is `dataOffset` longer than that: 1 MiB for LUKS2, which has room for three slots, and 2 MiB for
 * LUKS1. `kdf` and `flags` go to luksFormat.
 */
export function luksFile(path, options = {}) {
  const {
    version = 2,
    content = new Random('LUKS content').bytes(64 * KiB),
    key = PASSPHRASE,
    cipher = 'aes-xts-plain64',
    keyBits = cipher.includes('xts') ? 512 : 256,
    sectorBytes = 512,
    kdf = FAST_PBKDF2,
    flags = [],
    dataOffset = version === 2 ? MiB : 2 * MiB,
  } = options;
  const volumeKey = new Random(`volume key ${cipher}`).bytes(keyBits / 8);
  const keyPath = `${path}.volume-key`;
  fs.writeFileSync(keyPath, volumeKey);
  emptyFile(path, dataOffset + Math.max(content.length, sectorBytes));
  cryptsetup(
    [
      ...['luksFormat', '--type', `luks${version}`, '--cipher', cipher, '--key-size', keyBits],
      ...['--volume-key-file', keyPath, '--offset', dataOffset / 512, ...kdf, ...flags],
      ...(version === 2 ? ['--sector-size', sectorBytes] : []),
      path,
    ],
    key,
  );
  fs.unlinkSync(keyPath);
  const settings = { cipher, volumeKey, sectorBytes };
  patchFile(path, dataOffset, encryptSectors(content, settings));
  return { path, key, content, dataOffset, ...settings };
}

/** Gives a file of `luksFile` a further passphrase. */
export function addKey({ path, key }, newKey, flags = FAST_PBKDF2) {
  fs.writeFileSync(`${path}.new-key`, newKey);
  cryptsetup(['luksAddKey', ...flags, path, `${path}.new-key`], key);
  fs.unlinkSync(`${path}.new-key`);
}

/** The size of each copy of a LUKS2 header, unless luksFormat was told otherwise. */
export const COPY_BYTES = 16 * KiB;

export function jsonOf(path) {
  const area = peek(path, BINARY_HEADER.bytes, COPY_BYTES - BINARY_HEADER.bytes);
  return JSON.parse(area.toString('utf8', 0, area.indexOf(0)));
}

/** Gives the copy at `offset` other JSON text or fields, and the checksum that fits them. */
export function rewriteCopy(path, offset, text, fields = {}) {
  const copy = peek(path, offset, COPY_BYTES);
  if (text !== undefined) copy.fill(0, BINARY_HEADER.bytes).write(text, BINARY_HEADER.bytes);
  BINARY_HEADER.patch(copy, { ...fields, csum: Buffer.alloc(0) });
  BINARY_HEADER.patch(copy, { csum: createHash('sha256').update(copy).digest() });
  patchFile(path, offset, copy);
}

/** Lets `change` edit the JSON of both copies of a LUKS2 header. */
export function editJson(path, change) {
  const json = jsonOf(path);
  change(json);
  for (const offset of [0, COPY_BYTES]) rewriteCopy(path, offset, JSON.stringify(json));
}

/**
 * For mutated headers, which may ask for minutes of work and be within their rights. It goes by
 * what the lock says that it will cost, so a wrong estimate still shows as a slow test.
 */
export class ImpatientKeychain extends Keychain {
  constructor(key = PASSPHRASE) {
    super([{ label: 'the key', bytes: Buffer.from(key) }]);
  }

  unlock(lock) {
    return lock.seconds > 0.1 ? undefined : super.unlock(lock);
  }
}
