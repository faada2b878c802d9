import { fileError } from '../../errors.js';
import { guidText } from '../../guid.js';
import type { HostFile } from '../../host/host-file.js';
import { bytes, padding, struct, u16, u32, u8 } from '../../struct.js';
import type { Sample } from '../contract/format.js';

const SIGNATURE_BYTES = 8;
const SIGNATURES = new Map<string, 1 | 2 | 'logical' | 'encrypted'>([
  ['EVF\t\r\n\xff\0', 1],
  ['EVF2\r\n\x81\0', 2],
  ['LVF\t\r\n\xff\0', 'logical'],
  ['LEF2\r\n\x81\0', 'logical'],
  ['ADCRYPT\0', 'encrypted'],
]);

export const FILE_HEADER_1 = struct('le', {
  signature: padding(SIGNATURE_BYTES),
  startOfFields: padding(1),
  segmentNumber: u16,
  endOfFields: padding(2),
});

export const FILE_HEADER_2 = struct('le', {
  signature: padding(SIGNATURE_BYTES),
  majorVersion: u8,
  minorVersion: u8,
  compressionMethod: u16,
  segmentNumber: u32,
  setIdentifier: bytes(16),
});

const COMPRESSION = { deflate: 1, bzip2: 2 };

interface FileHeader {
  /** 1 for E01 and S01, 2 for Ex01. */
  readonly version: 1 | 2;
  readonly segmentNumber: number;
  readonly setId?: string;
}

const kindOf = (head: Buffer): ReturnType<typeof SIGNATURES.get> =>
  SIGNATURES.get(head.toString('latin1', 0, SIGNATURE_BYTES));

export const hasSignature = ({ head }: Sample): boolean => kindOf(head) !== undefined;

/** Undefined unless the file starts as a segment of a disk's image does. */
export function segmentNumberIn(head: Buffer): number | undefined {
  const kind = kindOf(head);
  if (typeof kind !== 'number' || head.length < FILE_HEADER_2.bytes) return undefined;
  return (kind === 1 ? FILE_HEADER_1 : FILE_HEADER_2).decode(head).segmentNumber;
}

export function setIdText(stored: Buffer): string | undefined {
  return stored.some(Boolean) ? guidText(stored) : undefined;
}

export function logicalEvidence(file: HostFile): Error {
  return fileError(
    'unsupported',
    file,
    'it is logical evidence (L01 or Lx01), which holds files and no disk.',
    'Open it with "ewfmount -f files".',
  );
}

/** `head` is the start of a file that has one of the signatures. */
export function parseFileHeader(file: HostFile, head: Buffer): FileHeader {
  const kind = kindOf(head);
  if (kind === 'logical') throw logicalEvidence(file);
  if (kind === 'encrypted') {
    throw fileError(
      'unsupported',
      file,
      'it is evidence that FTK Imager has encrypted (AD encryption).',
      'Export it without encryption in FTK Imager.',
    );
  }
  if (kind === 1) return { version: 1, segmentNumber: FILE_HEADER_1.decode(head).segmentNumber };
  const { majorVersion, compressionMethod, segmentNumber, setIdentifier } =
    FILE_HEADER_2.decode(head);
  const method = compressionMethod === COMPRESSION.bzip2 ? 'bzip2' : `method ${compressionMethod}`;
  const problem = [
    majorVersion !== 2 && `has the unknown version ${majorVersion}`,
    compressionMethod > COMPRESSION.deflate && `is compressed with ${method}`,
  ].find(Boolean);
  if (problem) {
    throw fileError(
      'unsupported',
      file,
      `it is an Ex01 file that ${problem}.`,
      'Export it as E01 with the program that made it.',
    );
  }
  return { version: 2, segmentNumber, setId: setIdText(setIdentifier) };
}
