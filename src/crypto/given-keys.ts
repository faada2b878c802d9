import * as fs from 'node:fs';
import { fileError } from '../errors.js';
import { onHost } from '../host/host-error.js';
import { hostPath } from '../host/paths.js';
import { readFromStream } from '../host/streams.js';
import { formatSize, MiB } from '../units.js';
import { Keychain, type Asker } from './keychain.js';

/** A key on its way to another process or thread, through a channel that only these two share. */
export interface GivenKey {
  readonly label: string;
  readonly base64: string;
}

/** As for cryptsetup. */
const LARGEST_KEY_FILE = 8 * MiB;
const STDIN = 0;

/** `-` is standard input. It may be a pipe, so it is read once, by the process that was given it. */
export function readKeyFile(path: string): GivenKey {
  const label = path === '-' ? 'standard input' : path;
  const descriptor =
    path === '-' ? STDIN : onHost(path, 'open it', () => fs.openSync(hostPath(path), 'r'));
  try {
    const key = onHost(label, 'read it', () => readFromStream(descriptor, LARGEST_KEY_FILE + 1));
    if (key.length <= LARGEST_KEY_FILE) return { label, base64: key.toString('base64') };
    throw fileError(
      'invalid-argument',
      label,
      `a key file has at most ${formatSize(LARGEST_KEY_FILE)}.`,
      'Check the path.',
    );
  } finally {
    if (descriptor !== STDIN) fs.closeSync(descriptor);
  }
}

/** The same options, with the keychain for their keys. */
export function withKeychain<Options extends { readonly givenKeys?: readonly GivenKey[] }>(
  options: Options,
  asker?: Asker,
): Options & { keys: Keychain } {
  const keys = (options.givenKeys ?? []).map(({ label, base64 }) => ({
    label,
    bytes: Buffer.from(base64, 'base64'),
  }));
  return { ...options, keys: new Keychain(keys, asker) };
}
