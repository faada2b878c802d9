// A LUKS2 header is stored twice. Each copy is a binary part and a JSON area, under one checksum.

import { createHash } from 'node:crypto';
import { ImgmountError } from '../../errors.js';
import { big64, bytes, padding, struct, text, u16, u64 } from '../../struct.js';
import { KiB } from '../../units.js';
import { hashNamed } from '../hashes.js';
import { damaged, MAGIC, type HeaderSource } from './header.js';

export const SECOND_MAGIC = 'SKUL\xba\xbe';

export const BINARY_HEADER = struct('be', {
  magic: text(6),
  version: u16,
  hdrSize: u64,
  seqid: big64,
  label: text(48),
  checksumAlg: text(32),
  salt: bytes(64),
  uuid: text(40),
  subsystem: text(48),
  hdrOffset: u64,
  padding: padding(184),
  csum: bytes(64),
  padding4096: padding(7 * 512),
});

/** The sizes that a copy may have, and so the places of the second. */
const COPY_BYTES = [16, 32, 64, 128, 256, 512, 1024, 2048, 4096].map((size) => size * KiB);

export interface Copy {
  readonly bytes: number;
  readonly sequence: bigint;
  readonly json: unknown;
}

/** Undefined where there is no such header. Throws if the place cannot be read. */
function binaryHeaderAt(
  source: HeaderSource,
  offset: number,
): ReturnType<typeof BINARY_HEADER.decode> | undefined {
  if (offset + BINARY_HEADER.bytes > source.size) return undefined;
  const fields = BINARY_HEADER.decode(source.read(offset, BINARY_HEADER.bytes));
  const { magic, version, hdrOffset, hdrSize } = fields;
  const isPlaced =
    offset === 0
      ? magic === MAGIC && COPY_BYTES.includes(hdrSize)
      : magic === SECOND_MAGIC && hdrSize === offset;
  return isPlaced && version === 2 && hdrOffset === offset ? fields : undefined;
}

/** A place that cannot be read is like one that is damaged: the other copy may still serve. */
function unlessUnreadable<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof ImgmountError) return undefined;
    throw error;
  }
}

export function hasSecondCopy(source: HeaderSource): boolean {
  return COPY_BYTES.some((offset) => unlessUnreadable(() => binaryHeaderAt(source, offset)));
}

function copyAt(source: HeaderSource, offset: number): Copy | undefined {
  const fields = binaryHeaderAt(source, offset);
  const hash = fields && hashNamed(fields.checksumAlg);
  if (!hash || offset + fields.hdrSize > source.size) return undefined;
  const whole = BINARY_HEADER.patch(source.read(offset, fields.hdrSize), { csum: Buffer.alloc(0) });
  const checksum = createHash(hash.name).update(whole).digest();
  if (!checksum.equals(fields.csum.subarray(0, hash.bytes))) return undefined;
  const area = whole.subarray(BINARY_HEADER.bytes);
  try {
    const json: unknown = JSON.parse(area.toString('utf8', 0, Math.max(area.indexOf(0), 0)));
    return { bytes: fields.hdrSize, sequence: fields.seqid, json };
  } catch {
    return undefined;
  }
}

/** The newer of the copies that are whole. Unlike cryptsetup, it does not mend the other. */
export function readNewestCopy(source: HeaderSource, warn: (message: string) => void): Copy {
  const wholeAt = (offset: number): Copy | undefined =>
    unlessUnreadable(() => copyAt(source, offset));
  const first = wholeAt(0);
  let second: Copy | undefined;
  for (const offset of first ? [first.bytes] : COPY_BYTES) second ??= wholeAt(offset);
  if (first && second) return second.sequence > first.sequence ? second : first;
  const only = first ?? second;
  if (!only) throw damaged('neither of its two copies is whole');
  const [lost, used] = first ? ['second', 'first'] : ['first', 'second'];
  warn(`the ${lost} LUKS header is damaged, so the ${used} is used`);
  return only;
}
