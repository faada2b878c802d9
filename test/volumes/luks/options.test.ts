// Rare options of cryptsetup that the manual names.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { thrownBy } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { openVolumes } from '../../support/volumes.js';
import { expectBytes } from '../lvm/expectations.js';
import { cryptsetup, editJson, jsonOf, luksFile, PASSPHRASE } from './build.js';

const unlocked = (path) => openVolumes(path, { keys: [PASSPHRASE] }).named('disk-unlocked');

test.for(['sha384', 'sha3-256', 'sha3-512', 'sm3', 'blake2b-512', 'blake2s-256'])(
  'a header with the hash %s opens',
  (hash) => {
    const { path, content } = luksFile(join(memoryFolder(), 'luks'), { flags: ['--hash', hash] });
    expectBytes(unlocked(path), content);
  },
);

test('a slot that has a token opens with its passphrase', () => {
  const { path, content } = luksFile(join(memoryFolder(), 'luks'));
  fs.writeFileSync(`${path}.json`, JSON.stringify({ type: 'systemd-tpm2', keyslots: ['0'] }));
  cryptsetup(['token', 'import', '--disable-external-tokens', '--json-file', `${path}.json`, path]);
  expect(jsonOf(path).tokens[0].type).toBe('systemd-tpm2');
  expectBytes(unlocked(path), content);
});

test('the flag allow-discards does not let a discard through', () => {
  const { path } = luksFile(join(memoryFolder(), 'luks'));
  editJson(path, (json) => (json.config.flags = ['allow-discards']));
  expect(thrownBy(() => unlocked(path).disk.zero(0, 4096, 'punch')).errno).toBe('ENOTSUP');
});
