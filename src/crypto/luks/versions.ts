import { struct, text, u16 } from '../../struct.js';
import {
  beingReencrypted,
  MAGIC,
  unsupported,
  type HeaderSource,
  type LuksHeader,
} from './header.js';
import { readLuks1 } from './luks1.js';
import { hasSecondCopy } from './luks2-copies.js';
import { readLuks2 } from './luks2.js';

const START = struct('be', { magic: text(6), version: u16 });
/** What cryptsetup puts in place of the magic while it re-encrypts LUKS1. */
const UNUSABLE_MAGIC = 'LUKS\xde\xad';

function startOf(source: HeaderSource): Partial<ReturnType<typeof START.decode>> {
  return source.size < START.bytes ? {} : START.decode(source.read(0, START.bytes));
}

export function startsAsLuks(source: HeaderSource): boolean {
  const { magic } = startOf(source);
  return magic === MAGIC || magic === UNUSABLE_MAGIC;
}

/** Reads a header of either version. It throws for one that no key could make usable. */
export function readLuksHeader(source: HeaderSource, warn: (message: string) => void): LuksHeader {
  const { magic, version } = startOf(source);
  if (magic === UNUSABLE_MAGIC) throw beingReencrypted();
  if (magic === MAGIC && version === 1) return readLuks1(source);
  if (magic === MAGIC && version !== 2 && !hasSecondCopy(source))
    throw unsupported(`LUKS version ${version}`);
  return readLuks2(source, warn);
}
