import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { parseCipherSpec } from '../../src/crypto/cipher-spec.js';
import { AesSectorCipher } from '../../src/crypto/sector-cipher.js';
import { OpensslCipher } from '../../src/host/openssl.js';
import { KiB, MiB } from '../../src/units.js';
import { Random } from '../support/random.js';
import { encryptSectors } from '../volumes/luks/build.js';

const cipherOf = (name, key, options) => new AesSectorCipher(parseCipherSpec(name), key, options);

function expectLikeReference(cipher, settings, length) {
  // At an odd address, and across the sector at which `plain` starts again from 0.
  const plain = new Random('plain').bytes(length + 1).subarray(1);
  const offset = 2 ** 32 * 512 - 8 * KiB;
  const firstNumber = offset / 512 + (settings.firstNumber ?? 0);
  const expected = encryptSectors(plain, { ...settings, firstNumber });
  const before = Buffer.from(plain);
  // Twice, as nothing of one call may reach into the next.
  for (let round = 0; round < 2; round++) {
    const target = Buffer.alloc(length + 16, 7);
    cipher.encrypt(plain, target, offset);
    expect(target.equals(Buffer.concat([expected, Buffer.alloc(16, 7)]))).toBe(true);
    expect(plain.equals(before)).toBe(true);
    cipher.decrypt(target.subarray(0, length), offset);
    expect(target.subarray(0, length).equals(plain)).toBe(true);
  }
}

describe.each([
  ['OpenSSL called directly', false],
  ['node:crypto', true],
])('through %s', (_, portable) => {
  test.each([
    ['aes-xts-plain64', 64, 512, MiB + 4 * KiB],
    ['aes-xts-plain64', 32, 4096, 68 * KiB],
    ['aes-xts-plain', 64, 1024, 68 * KiB],
    ['aes-xts-essiv:sha256', 64, 2048, 68 * KiB],
    ['aes-cbc-plain', 16, 512, 68 * KiB],
    ['aes-cbc-plain64', 24, 4096, 68 * KiB],
    ['aes-cbc-essiv:sha256', 16, 512, MiB + 4 * KiB],
    ['aes-cbc-essiv:md5', 32, 4096, 68 * KiB],
  ])(
    '%s with a key of %i bytes encrypts sectors of %i bytes',
    (name, keyBytes, sectorBytes, length) => {
      const volumeKey = new Random(name).bytes(keyBytes);
      const cipher = cipherOf(name, volumeKey, { sectorBytes, firstNumber: 3, portable });
      expect(cipher.isNative).toBe(!portable);
      expectLikeReference(cipher, { cipher: name, volumeKey, sectorBytes, firstNumber: 3 }, length);
    },
  );
});

test.each([
  ['cannot be reached', undefined],
  ['gives other bytes', { run() {} }],
  ['fails', { run: () => JSON.parse('') }],
])('an OpenSSL that %s is not used', (_, opened) => {
  const open = vi.spyOn(OpensslCipher, 'open').mockReturnValue(opened);
  onTestFinished(() => open.mockRestore());
  const settings = { cipher: 'aes-xts-plain64', volumeKey: new Random('key').bytes(64) };
  const cipher = cipherOf(settings.cipher, settings.volumeKey);
  expect(cipher.isNative).toBe(false);
  expectLikeReference(cipher, settings, 16 * KiB);
});

test("two equal halves of an XTS key, which OpenSSL refuses, give IEEE 1619's first vector", () => {
  const sector = Buffer.alloc(512);
  cipherOf('aes-xts-plain64', Buffer.alloc(32)).encrypt(Buffer.alloc(512), sector, 0);
  expect(sector.toString('hex', 0, 32)).toBe(
    '917cf69ebd68b2ec9b9fe9a3eadda692cd43d2f59598ed858c02c2652fbf922e',
  );
});

test('a target that is too short is refused before OpenSSL sees its address', () => {
  const cipher = cipherOf('aes-xts-plain64', new Random('key').bytes(64));
  expect(() => cipher.encrypt(Buffer.alloc(1024), Buffer.alloc(512), 0)).toThrow(/do not fit/);
});

test("dm-crypt's other spellings are understood, and other ciphers are not", () => {
  for (const [name, same] of [
    ['aes', 'aes-cbc-plain'],
    ['aes-plain', 'aes-cbc-plain'],
    ['capi:xts(aes)-plain64', 'aes-xts-plain64'],
    ['aes-xts-plain64:sha256', 'aes-xts-plain64'],
  ])
    expect(parseCipherSpec(name)).toEqual(parseCipherSpec(same) ?? 'known');
  const others =
    'aes-ecb aes-ctr-plain64 aes-xts-plain64be aes-xts-benbi aes-cbc-essiv aes-cbc-essiv:sha1 aes:64-cbc-lmk twofish-xts-plain64';
  for (const name of others.split(' ')) expect(parseCipherSpec(name), name).toBeUndefined();
});
