// What a key that the user gave may be. One key can be read in several of these ways.

import { isUtf8 } from 'node:buffer';
import { sha256 } from '../../crypto/key-stretching.js';
import { bytes, padding, struct } from '../../struct.js';
import { BLOCK_BYTES, entriesIn, METADATA_HEADER } from '../signatures/bitlocker.js';
import { openKeyIn } from './wrapped-keys.js';

/** Entries follow it. */
const EXTERNAL_KEY = { type: 9, layout: struct('le', { id: bytes(16), changed: padding(8) }) };

const RECOVERY_PASSWORD = /(?<!\d)\d{6}(?:[- ]?\d{6}){7}(?!\d)/;
/** Each group of a recovery password is a number of 16 bits, times this. */
const GROUP_FACTOR = 11;
const UTF16_MARK = Buffer.from('\ufeff', 'utf16le');

/** The key in a `.bek` file. */
export function startupKeyIn(file: Buffer): Buffer | undefined {
  const { type, layout } = EXTERNAL_KEY;
  const entries = entriesIn(file.subarray(METADATA_HEADER.bytes, BLOCK_BYTES));
  const external = entries.find((entry) => entry.type === type);
  return external && openKeyIn(entriesIn(external.value.subarray(layout.bytes)));
}

/** What is stretched for a password. */
export function passwordDigestOf(password: Buffer): Buffer | undefined {
  if (!isUtf8(password) || password.includes(0)) return undefined;
  return sha256(sha256(Buffer.from(password.toString(), 'utf16le')));
}

/**
 * What is stretched for a recovery password, or which of its groups cannot be right, from 1. It may
 * stand among other text, as it does in the file that Windows saves.
 */
export function recoveryPasswordIn(key: Buffer): { digest?: Buffer; mistypedGroup?: number } {
  const isWide = key.subarray(0, UTF16_MARK.length).equals(UTF16_MARK);
  const [found] = RECOVERY_PASSWORD.exec(key.toString(isWide ? 'utf16le' : 'latin1')) ?? [];
  const groups = found?.match(/\d{6}/g)?.map((digits) => Number(digits) / GROUP_FACTOR);
  if (!groups) return {};
  const mistyped = groups.findIndex((group) => !Number.isInteger(group) || group >= 2 ** 16);
  if (mistyped >= 0) return { mistypedGroup: mistyped + 1 };
  const numbers = Buffer.alloc(2 * groups.length);
  for (const [index, group] of groups.entries()) numbers.writeUInt16LE(group, 2 * index);
  return { digest: sha256(numbers) };
}
