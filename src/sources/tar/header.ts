import { isUtf8 } from 'node:buffer';
import { padding, struct, u8, type Field } from '../../struct.js';

export const RECORD_BYTES = 512;

export const TYPE = {
  hardLink: '1',
  longName: 'L',
  longLink: 'K',
  pax: 'x',
  solarisPax: 'X',
  globalPax: 'g',
  /** The rest of a file that starts in an earlier volume. */
  continued: 'M',
  sparse: 'S',
} as const;

export const MAGIC = { posix: 'ustar', gnu: 'ustar ' } as const;

const [SPACE, ZERO, BASE_256_MARK] = [0x20, 0x30, 0x80];

function readOnly<Value>(
  bytes: number,
  read: (buffer: Buffer, start: number, end: number) => Value,
): Field<Value> {
  return { ...padding(bytes), read: (buffer, at) => read(buffer, at, at + bytes), write() {} };
}

/** The code page is not recorded. Latin-1 keeps names apart that are not UTF-8. */
export function textIn(buffer: Buffer, start: number, end: number): string {
  const text = buffer.toString('utf8', start, end);
  const isRight = !text.includes('\ufffd') || isUtf8(buffer.subarray(start, end));
  return isRight ? text : buffer.toString('latin1', start, end);
}

export function untilNul(buffer: Buffer, start = 0, limit = buffer.length): string {
  let end = start;
  while (end < limit && buffer[end] !== 0) end++;
  return end === start ? '' : textIn(buffer, start, end);
}

/** Octal text between spaces, or big-endian binary after a mark. NaN if it is neither. */
function numberIn(buffer: Buffer, at: number, end: number): number {
  let value = 0;
  if (buffer[at] === BASE_256_MARK) {
    while (++at < end) value = value * 256 + (buffer[at] as number);
    return value;
  }
  while (at < end && buffer[at] === SPACE) at++;
  for (; at < end && (buffer[at] as number) >> 3 === ZERO >> 3; at++)
    value = value * 8 + (buffer[at] as number) - ZERO;
  while (at < end && buffer[at] === SPACE) at++;
  return at === end || buffer[at] === 0 ? value : NaN;
}

const string = (bytes: number): Field<string> => readOnly(bytes, untilNul);
const number = (bytes: number): Field<number> => readOnly(bytes, numberIn);

const HEADER = struct('be', {
  name: string(100),
  mode: number(8),
  owner: number(8),
  group: number(8),
  size: number(12),
  modified: number(12),
  checksum: number(8),
  type: string(1),
  linkName: string(100),
  /** A v7 header has only zeros from here on. */
  magic: string(6),
  versionNamesAndDevice: padding(82),
  /** GNU tar keeps other things here. */
  prefix: string(155),
  unused: padding(12),
});

export interface Header {
  readonly name: string;
  readonly size: number;
  readonly type: string;
  readonly linkName: string;
  readonly magic: string;
}

/** GNU's old map of a sparse member starts in its header, and goes on in further records. */
export const SPARSE_RANGE = struct('be', { offset: number(12), length: number(12) });
export const SPARSE_HEADER = struct('be', {
  before: padding(386),
  ranges: padding(4 * SPARSE_RANGE.bytes),
  continues: u8,
  realSize: number(12),
});
export const SPARSE_RECORD = struct('be', {
  ranges: padding(21 * SPARSE_RANGE.bytes),
  continues: u8,
});

/** It is the sum of the header's bytes, with spaces in its own place. */
function hasRightChecksum(record: Buffer): boolean {
  const { checksum: start, type: end } = HEADER.offsets;
  const words = new DataView(record.buffer, record.byteOffset, RECORD_BYTES);
  let sum = (end - start) * SPACE;
  let highBytes = 0;
  for (let wordAt = 0; wordAt < RECORD_BYTES; wordAt += 4) {
    if (wordAt >= start && wordAt < end) continue;
    for (let word = words.getInt32(wordAt); word !== 0; word >>>= 8) {
      sum += word & 0xff;
      highBytes += (word >> 7) & 1;
    }
  }
  const stated = numberIn(record, start, end);
  // Some old writers add them as signed bytes.
  return stated === sum || stated === sum - 256 * highBytes;
}

/** Undefined if its checksum is wrong. An XVA has millions, for which `decode` is too slow. */
export function headerIn(record: Buffer): Header | undefined {
  if (!hasRightChecksum(record)) return undefined;
  const at = HEADER.offsets;
  const magic = untilNul(record, at.magic, at.versionNamesAndDevice);
  const prefix = magic === MAGIC.posix ? untilNul(record, at.prefix, at.unused) : '';
  return {
    name: (prefix && `${prefix}/`) + untilNul(record, at.name, at.mode),
    size: numberIn(record, at.size, at.modified),
    type: untilNul(record, at.type, at.linkName),
    linkName: untilNul(record, at.linkName, at.magic),
    magic,
  };
}

export function startsAsTar(head: Buffer): boolean {
  const { magic } = HEADER.offsets;
  if (head.toString('latin1', magic, magic + MAGIC.posix.length) === MAGIC.posix) return true;
  // Without a magic, all of the header must make sense, so that no disk is taken for one.
  if (head.length < RECORD_BYTES || !hasRightChecksum(head)) return false;
  const header = HEADER.decode(head);
  return (
    header.magic === '' &&
    /^[ -~\x80-\uffff]+$/.test(header.name) &&
    /^[0-7MV]?$/.test(header.type) &&
    !Number.isNaN(header.mode + header.owner + header.group + header.size + header.modified)
  );
}
