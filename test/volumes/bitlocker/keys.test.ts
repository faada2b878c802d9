import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Keychain } from '../../../src/crypto/keychain.js';
import { readBytes } from '../../../src/disk/disk.js';
import { tempFolder } from '../../support/files.js';
import { run } from '../../support/run.js';
import { keychainOf } from '../../support/volumes.js';
import {
  bitLockerVolume,
  dataKeyOf,
  KEY_FILE,
  mixedMap,
  PASSWORD,
  RECOVERY,
  RECOVERY_ID,
  STARTUP_ID,
  WIDE_PASSWORD,
} from './build.js';
import { unlock } from './open.js';

const protectedBy = (...protectors) => bitLockerVolume({ protectors });
const ALL = ['tpm', 'password', 'recovery', 'startup'];
const MISTYPED = RECOVERY.replace('123453', '123463');

function expectOpen(volume, keys) {
  const { disk, problem, keychain } = unlock(volume, keys);
  expect(problem).toBeUndefined();
  expect(readBytes(disk, 0, disk.size).equals(volume.content)).toBe(true);
  keychain.refuseUnusedKeys();
}

test.each([
  ['password', PASSWORD],
  ['recovery password', RECOVERY],
  ['startup key', KEY_FILE],
])('a %s opens a volume, for cryptsetup too', (_kind, key) => {
  const volume = protectedBy(...ALL);
  expectOpen(volume, [key]);
  const [path, keyFile, found] = ['disk', 'key', 'found'].map((name) => join(tempFolder(), name));
  fs.writeFileSync(path, volume.bytes);
  fs.writeFileSync(keyFile, key);
  const words = ['-q', '--dump-volume-key', '--volume-key-file', found, '--key-file', keyFile];
  run('cryptsetup', ['bitlkDump', ...words, path]);
  expect(fs.readFileSync(found)).toEqual(dataKeyOf('xts-128'));
});

test.each([
  ['without its dashes', RECOVERY.replaceAll('-', '')],
  ['with spaces', `${RECOVERY.replaceAll('-', ' ')}\r\n`],
  [
    'in the file that Windows saves',
    Buffer.from(`\ufeffIdentifier:\r\n\t${RECOVERY_ID}\r\nKey:\r\n\t${RECOVERY}\r\n`, 'utf16le'),
  ],
])('a recovery password is found %s', (_title, key) => expectOpen(protectedBy('recovery'), [key]));

test('a password is given in UTF-8', () =>
  expectOpen(protectedBy('widePassword'), [WIDE_PASSWORD]));

test('each recovery password of a volume is tried', () =>
  expectOpen(protectedBy('lost', 'recovery'), [RECOVERY]));

test.each([
  ['a suspended volume', { protectors: ['startup', 'clear'] }],
  [
    'a volume with nothing encrypted yet',
    { map: mixedMap([8, 1, 24].map((count) => ({ chunks: '0'.repeat(count) }))) },
  ],
])('%s needs no key, and takes only a right one', (_title, options) => {
  const volume = bitLockerVolume(options);
  expectOpen(volume, []);
  expectOpen(volume, [KEY_FILE]);
  expect(() => expectOpen(volume, ['hunter2'])).toThrow('this key opens nothing');
});

describe('a volume that stays locked', () => {
  test('has its size, and names what would open it', () => {
    const { disk, size, type, problem } = unlock(protectedBy(...ALL), []);
    expect([disk, size, type]).toEqual([undefined, 2 ** 19, 'crypt']);
    expect(problem).toBe(
      'it is encrypted with BitLocker, and is locked. It needs its password, recovery password ' +
        `(id ${RECOVERY_ID}) or startup key (id ${STARTUP_ID}). Give that with --key-file FILE.`,
    );
  });

  test('names only a few of many ids', () => {
    const { problem } = unlock(protectedBy(...Array(9).fill('lost')), []);
    expect(problem).toMatch(/\(id ([\w-]{36},? ){4}or 5 more\)/);
  });

  test.each([
    ['password', 'hunter2'],
    ['recovery', RECOVERY.replace('000011', '000022')],
    ['startup', Buffer.from(KEY_FILE).fill(1, KEY_FILE.length - 1)],
  ])('does not repeat a wrong key for the protector %s', (kind, key) => {
    const { problem } = unlock(protectedBy(kind), [key]);
    expect(problem).toContain('no key that was given opens it. It needs');
    expect(problem).not.toContain(String(key));
  });

  test.each([
    [3, MISTYPED],
    [2, RECOVERY.replace('720885', '720896')],
  ])('says that group %i of a recovery password cannot be right', (group, key) => {
    expect(unlock(protectedBy('recovery'), [key]).problem).toContain(
      `Group ${group} of the recovery password is mistyped.`,
    );
  });

  test('says so if only its TPM opens it', () => {
    expect(unlock(protectedBy('tpm')).problem).toMatch(/only its TPM opens it.*manage-bde/);
  });

  test('costs a limited time, in which a line ending is no second try', () => {
    const volume = protectedBy('lost', 'recovery');
    const keychain = keychainOf(`${RECOVERY.replace('000011', '000022')}\n`);
    keychain.noteInVain(3598);
    expect(unlock(volume, keychain).problem).not.toContain('too much time');
    expect(unlock(volume, keychain).problem).toContain('Not every key was tried: too much time');
    expect(unlock(protectedBy(...Array(301).fill('lost'))).problem).toContain('the limit is 300');
  });
});

describe('a terminal', () => {
  function promptsFor(volume, ...answers) {
    const prompts = [];
    const ask = (prompt) => Buffer.from(answers[prompts.push(prompt) - 1] ?? '');
    const { disk } = unlock(volume, new Keychain([], { ask, show() {} }));
    return [disk !== undefined, ...prompts];
  }

  test('is asked for the recovery password of a volume with a TPM, by its id', () => {
    const prompt = `BitLocker recovery password (id ${RECOVERY_ID}) for disk: `;
    expect(promptsFor(protectedBy('tpm', 'recovery'), MISTYPED, RECOVERY)).toEqual([
      true,
      prompt,
      `That did not open it. Group 3 is mistyped. ${prompt}`,
    ]);
  });

  test.each([
    ['a suspended volume', true, { protectors: ['recovery', 'clear'] }],
    ['a startup key', false, { protectors: ['startup'] }],
    ['a TPM', false, { protectors: ['tpm'] }],
    ['a volume that is refused', false, { protectors: ['recovery'], states: [2, 4] }],
  ])('is not asked for %s', (_title, opens, options) => {
    expect(promptsFor(bitLockerVolume(options))).toEqual([opens]);
  });
});
