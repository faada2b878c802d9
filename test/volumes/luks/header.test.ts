import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { worded } from '../../../src/advice.js';
import { Keychain } from '../../../src/crypto/keychain.js';
import { KEY_SLOT, PHDR } from '../../../src/crypto/luks/luks1.js';
import { readBytes } from '../../../src/disk/disk.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { luks } from '../../../src/volumes/luks/index.js';
import { KiB, MiB } from '../../../src/units.js';
import { withImage } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { run } from '../../support/run.js';
import { keychainOf, openVolumes } from '../../support/volumes.js';
import {
  addKey,
  COPY_BYTES,
  cryptsetup,
  editJson,
  FAST_PBKDF2,
  fastArgon2,
  jsonOf,
  luksFile,
  PASSPHRASE,
  rewriteCopy,
} from './build.js';

const newFile = (options) => luksFile(join(memoryFolder(), 'disk.img'), options);

function volumeOf(path, keys) {
  return withImage(path, { readOnly: true }, (image) => {
    const { volumes, warnings } = findVolumes([image], { keys });
    const { disk, problem, size } = volumes.find(({ name }) => name === 'disk-unlocked');
    const content = disk && readBytes(disk, 0, disk.size);
    return { content, size, warnings, problem: problem && worded(problem) };
  });
}

function expectOpens({ path, content }, key = PASSPHRASE) {
  const found = volumeOf(path, keychainOf(key));
  expect(found.problem).toBeUndefined();
  expect(found.content.equals(content)).toBe(true);
  return found;
}

const problemOf = ({ path }, key = PASSPHRASE) => volumeOf(path, keychainOf(key)).problem;

/** Why it is refused, which must be known without asking for a key. */
function refusalOf({ path }) {
  const asker = { ask: () => expect.unreachable('a key was asked for'), show() {} };
  const { content, problem } = volumeOf(path, new Keychain([], asker));
  expect(content).toBeUndefined();
  expect(problem).not.toContain('--key-file');
  return problem;
}

describe('keys', () => {
  test('without the right one it is locked, and no key is in the message', () => {
    const file = newFile();
    expect(volumeOf(file.path, keychainOf())).toMatchObject({
      content: undefined,
      size: 64 * KiB,
      problem:
        'it is encrypted with LUKS, and is locked. Give its passphrase or key with --key-file FILE.',
    });
    expect(problemOf(file, 'hunter2')).toBe(
      'it is encrypted with LUKS, and no key that was given opens it. Give the right one with --key-file FILE.',
    );
  });

  test('a terminal is asked by the name of the member', () => {
    const { path, content } = newFile();
    const [answers, prompts] = [['wrong', PASSPHRASE], []];
    const ask = (prompt) => Buffer.from(answers[prompts.push(prompt) - 1]);
    expect(volumeOf(path, new Keychain([], { ask, show() {} })).content.equals(content)).toBe(true);
    expect(prompts[0]).toBe('Passphrase for disk: ');
  });

  test.each([
    ['argon2i', 1],
    ['argon2id', 2],
  ])('%s with %i lanes takes a binary key', (kind, lanes) => {
    const key = Buffer.from([0, 255, 10, 0, 200]);
    expectOpens(newFile({ key, kdf: fastArgon2(kind, lanes) }), key);
  });

  test.each([
    [1, 7],
    [2, 31],
  ])('LUKS%i opens by its last slot, also when the first is gone', (version, slot) => {
    const file = newFile({ version });
    addKey(file, 'second', [...FAST_PBKDF2, '--key-slot', slot]);
    expectOpens(file, 'second');
    cryptsetup(['luksKillSlot', file.path, 0], 'second');
    expectOpens(file, 'second');
    expect(problemOf(file)).toContain('no key that was given');
  });

  test('a slot may have a cipher, a key size and a hash of its own', () => {
    const file = newFile();
    const own = '--keyslot-cipher aes-cbc-essiv:sha256 --keyslot-key-size 128 --hash sha512';
    addKey(file, 'second', [...fastArgon2(), ...own.split(' ')]);
    expect(jsonOf(file.path).keyslots[1].area.key_size).toBe(16);
    expectOpens(file, 'second');
  });

  test('a slot that is bound to no data does not open it', () => {
    const file = newFile();
    fs.writeFileSync(`${file.path}.key`, 'unbound');
    const flags = ['-q', '--disable-locks', '--unbound', '--key-size', 512, ...FAST_PBKDF2];
    run('cryptsetup', ['luksAddKey', ...flags, file.path, `${file.path}.key`]);
    expect(problemOf(file, 'unbound')).toContain('no key that was given');
    expectOpens(file);
  });

  test('a preferred slot is tried first, and an ignored one never', () => {
    const file = newFile();
    addKey(file, PASSPHRASE);
    addKey(file, 'third');
    cryptsetup(['config', '--key-slot', 1, '--priority', 'prefer', file.path]);
    cryptsetup(['config', '--key-slot', 2, '--priority', 'ignore', file.path]);
    const areas = Object.values(jsonOf(file.path).keyslots).map(({ area }) => Number(area.offset));
    const slotsTriedBy = (key) =>
      withImage(file.path, {}, (image) => {
        const offsets = [];
        const read = image.read.bind(image);
        image.read = (...request) => offsets.push(request[3]) && read(...request);
        findVolumes([image], { keys: keychainOf(key), kinds: [luks] });
        return offsets.map((offset) => areas.indexOf(offset)).filter((slot) => slot >= 0);
      });
    expect(slotsTriedBy(PASSPHRASE)).toEqual([1]);
    expect(slotsTriedBy('third')).toEqual([1, 0]);
    expect(problemOf(file, 'third')).toContain('slot 2 cannot be used: its priority is "ignore"');
  });
});

describe('a slot that cannot be used', () => {
  test.each([
    [{ memory: 4 * MiB + KiB * KiB }, 'it needs 5 GiB of memory, and the limit is 4 GiB'],
    [{ memory: MiB, time: 400 }, 'about 401 seconds, and the limit for all slots together is 300'],
    [{ time: 2 ** 32 - 1 }, 'seconds, and the limit'],
    [{ type: 'pbkdf2', hash: 'sha256', iterations: 2 ** 31 }, 'seconds, and the limit'],
    [{ type: 'pbkdf2', hash: 'whirlpool', iterations: 1000 }, 'the hash "whirlpool"'],
    [{ time: 0 }, 'no iterations'],
    [{ cpus: 9 }, '9 lanes in 64 KiB'],
    [{ cpus: 0 }, '0 lanes'],
    [{ salt: 'AAAA' }, 'its salt has only 3 bytes'],
    [{ type: 'scrypt' }, 'the key derivation "scrypt"'],
  ])('is named, and costs only itself: %j', (kdf, reason) => {
    const file = newFile({ kdf: fastArgon2() });
    addKey(file, 'second');
    editJson(file.path, ({ keyslots }) => Object.assign(keyslots[0].kdf, kdf));
    expectOpens(file, 'second');
    expect(problemOf(file)).toContain(reason);
    editJson(file.path, ({ keyslots }) => delete keyslots[1]);
    expect(refusalOf(file)).toContain(reason);
  });

  test('the limit on time is for all slots together, and counts the digest for each', () => {
    const file = newFile();
    addKey(file, 'second');
    editJson(file.path, ({ digests }) => (digests[0].iterations = 200e6));
    expect(volumeOf(file.path, keychainOf()).problem).toMatch(/locked\. Key slot 1 .* 201 seconds/);
  });

  test('wrong keys cannot add up to more than an hour', () => {
    const file = newFile({ kdf: fastArgon2() });
    editJson(file.path, ({ keyslots }) =>
      Object.assign(keyslots[0].kdf, { memory: MiB, time: 250 }),
    );
    const argon2 = createRequire(import.meta.url)('@node-rs/argon2');
    const derive = vi
      .spyOn(argon2, 'hashRawSync')
      .mockImplementation(() => Buffer.alloc(64, 'key'));
    onTestFinished(() => derive.mockRestore());
    const keys = keychainOf(...'abcdefghij');
    expect(volumeOf(file.path, keys).problem).not.toContain('too much time');
    expect(volumeOf(file.path, keys).problem).toContain('too much time');
    expect(derive).toHaveBeenCalledTimes(14);
  });

  test('a damaged slot of LUKS1 is passed over', () => {
    const file = newFile({ version: 1 });
    addKey(file, 'second');
    patchFile(file.path, PHDR.offsets.keySlots + KEY_SLOT.offsets.stripes, Buffer.alloc(4, 255));
    expectOpens(file, 'second');
    expect(problemOf(file)).toContain('slot 0 cannot be used: it is damaged');
  });
});

describe('the two headers of LUKS2', () => {
  test.each([
    ['first', 'second', 0, 4 * KiB],
    ['first', 'second', 6, 2],
    ['first', 'second', 5000, 1],
    ['second', 'first', COPY_BYTES + 5000, 1],
  ])(
    'damage to the %s leaves the %s, and is not repaired (at %i)',
    (lost, used, offset, length) => {
      const file = newFile();
      patchFile(file.path, offset, Buffer.alloc(length, 9));
      const before = fingerprint(join(file.path, '..'));
      const { named, warnings, close } = openVolumes(file.path, { keys: [PASSPHRASE] });
      expect(readBytes(named('disk-unlocked').disk, 0, 64 * KiB).equals(file.content)).toBe(true);
      expect(warnings).toEqual([`the ${lost} LUKS header is damaged, so the ${used} is used`]);
      close();
      expect(fingerprint(join(file.path, '..'))).toEqual(before);
    },
  );

  test('a larger second header is found without the first', () => {
    const file = newFile({ flags: ['--luks2-metadata-size', '256k'] });
    patchFile(file.path, 0, Buffer.alloc(256 * KiB));
    expectOpens(file);
  });

  test('the newer one counts, even if only the older could be opened', () => {
    const file = newFile();
    const json = jsonOf(file.path);
    json.config.requirements = { mandatory: ['online-reencrypt-v2'] };
    rewriteCopy(file.path, COPY_BYTES, JSON.stringify(json), { seqid: 0n });
    expectOpens(file);
    rewriteCopy(file.path, COPY_BYTES, undefined, { seqid: 2n ** 60n });
    expect(refusalOf(file)).toContain('re-encryption');
  });

  test('with both damaged it says so', () => {
    const file = newFile();
    for (const offset of [0, COPY_BYTES]) patchFile(file.path, offset + 5000, Buffer.from('x'));
    expect(refusalOf(file)).toContain('neither of its two copies is whole');
  });

  test('a second header under a newer filesystem, or half of a mirror, is not ours', () => {
    const { path } = newFile();
    const recognise = (signature) =>
      withImage(path, {}, (disk) => luks.recognise({ disk, signature }, { warn() {} }));
    expect(recognise({ type: 'linux_raid_member' })).toBeUndefined();
    patchFile(path, 0, Buffer.alloc(4 * KiB));
    expect(recognise({ type: 'swap' })).toBeUndefined();
    expect(recognise(undefined)).toHaveProperty('header');
  });
});

describe('refused by name', () => {
  const segment = (members) => (json) => Object.assign(json.segments[0], members);
  const requires = (name) => (json) => (json.config.requirements = { mandatory: [name] });

  test.each([
    ['"serpent-xts-plain64"', segment({ encryption: 'serpent-xts-plain64' })],
    ['"cipher_null-ecb"', segment({ encryption: 'cipher_null-ecb' })],
    ['integrity protection with "hmac(sha256)"', segment({ integrity: { type: 'hmac(sha256)' } })],
    ['integrity protection', requires('inline-hw-tags')],
    ['OPAL', segment({ type: 'hw-opal-crypt' })],
    ['OPAL', requires('opal-v2')],
    ['re-encryption is in progress', requires('offline-reencrypt')],
    ['the LUKS2 requirement "time-travel"', requires('time-travel')],
    ['2 segments', (json) => (json.segments[1] = json.segments[0])],
    ['the type "linear"', segment({ type: 'linear' })],
    ['sectors of 8192 bytes', segment({ sector_size: 8192 })],
    ['a detached LUKS header', segment({ offset: '0' })],
    ['its data overlaps its key slots', segment({ offset: '65536' })],
    ['it ends before its encrypted data does', segment({ size: `${MiB}` })],
    ['it ends before its encrypted data starts', segment({ offset: `${2 * MiB}` })],
    ['its digest has fewer than 20 bytes', (json) => (json.digests[0].digest = 'AA==')],
    ['no key slot is in use', (json) => (json.digests[0].keyslots = [])],
  ])('LUKS2: %s', (words, change) => {
    const file = newFile();
    editJson(file.path, change);
    expect(refusalOf(file)).toContain(words);
  });

  test('a re-encryption that cryptsetup has begun', () => {
    const file = newFile();
    const flags = ['--init-only', '--force-offline-reencrypt', ...FAST_PBKDF2];
    cryptsetup(['reencrypt', ...flags, file.path]);
    expect(refusalOf(file)).toContain('re-encryption is in progress');
  });

  test.each([
    ['"twofish-xts-plain64"', { cipherName: 'twofish' }],
    ['"aes-cbc-tcw"', { cipherMode: 'cbc-tcw' }],
    ['the hash "whirlpool"', { hashSpec: 'whirlpool' }],
    ['a key of 128 bits for AES in XTS', { keyBytes: 16 }],
    ['LUKS version 3', { version: 3 }],
    ['re-encryption is in progress', { magic: 'LUKS\xde\xad' }],
    ['its data overlaps its key slots', { payloadOffset: 100 }],
    ['a detached LUKS header', { payloadOffset: 0 }],
    ['the limit for all slots', { mkDigestIterations: 2 ** 32 - 1 }],
  ])('LUKS1: %s', (words, fields) => {
    const file = newFile({ version: 1 });
    patchFile(file.path, 0, PHDR.patch(peek(file.path, 0, PHDR.bytes), fields));
    expect(refusalOf(file)).toContain(words);
  });
});
