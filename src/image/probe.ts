import { USE_FORMAT_RAW } from '../advice.js';
import { fileError } from '../errors.js';
import {
  SAMPLE_HEAD_BYTES,
  SAMPLE_TAIL_BYTES,
  type Format,
  type Sample,
} from '../formats/contract/format.js';
import { formatByExtension, formatNamed, formatNames, FORMATS, RAW } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import { packingOf } from '../sources/list.js';
import type { SourceKind } from '../sources/source.js';
import { foreignKind, foreignKindByEnd } from './foreign-files.js';

export function sampleOf(file: Pick<HostFile, 'size' | 'readBytes'>): Sample {
  const { size } = file;
  const tailBytes = Math.min(size, SAMPLE_TAIL_BYTES);
  return {
    head: file.readBytes(0, Math.min(size, SAMPLE_HEAD_BYTES)),
    tail: file.readBytes(size - tailBytes, tailBytes),
    size,
  };
}

/** The format whose signature the file has. */
export function signedFormat(sample: Sample, path = ''): Format | undefined {
  // A fixed VHD starts with its guest's bytes, which may look like anything, so its name decides.
  const named = formatByExtension(path);
  return named?.probe(sample) ? named : FORMATS.find((format) => format.probe(sample));
}

/** The format of a file: the stated one, the probed one, or raw where nothing speaks against it. */
export function chooseFormat(
  path: string,
  sample: Sample,
  stated: string | undefined,
  name = path,
): Format {
  const format = stated === undefined ? undefined : formatNamed(stated);
  if (stated !== undefined && !format) {
    const names = formatNames().join(', ');
    throw fileError(
      'unsupported',
      path,
      `the format "${stated}" is not known. Use one of ${names}.`,
    );
  }
  if (format === RAW || format?.probe(sample)) return format;
  const signed = signedFormat(sample, name);
  if (signed && !format) return signed;
  const foreign = foreignKind(sample);
  if (foreign) {
    throw fileError(
      'unknown-format',
      path,
      `it is ${foreign.kind}, not a disk image. ${foreign.wayOut}.`,
    );
  }
  if (sample.size === 0) {
    throw fileError('unknown-format', path, 'the file is empty. Copy or download it again.');
  }
  const expected = format ?? formatByExtension(name);
  if (!expected) return RAW;
  if (!signed && expected.mayHideSignature?.(sample)) return expected;
  throw fileError(
    'unknown-format',
    path,
    signed
      ? `it is a ${signed.name} image, not ${expected.name}. Correct the stated format.`
      : `it has no ${expected.name} signature, nor that of another format. Its start may be damaged.`,
    !signed && USE_FORMAT_RAW,
  );
}

/** What kind of archive or compressed file it is, if any. Never throws. */
export function packingIn(sample: Sample): SourceKind | undefined {
  // A DMG may start with a bzip2 or xz stream, which is only a part of its disk.
  const kind = foreignKindByEnd(sample) ? undefined : packingOf(sample.head);
  // A fixed VHD starts with its guest's bytes, which may be an archive.
  return kind && !FORMATS.some((format) => format.isProvenBy?.(sample)) ? kind : undefined;
}
