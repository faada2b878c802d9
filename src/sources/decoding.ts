import { USE_FORMAT_RAW } from '../advice.js';
import { fileError, type ImgmountError } from '../errors.js';
import type { HostFile } from '../host/host-file.js';
import {
  decoderMemoryLimit,
  type DecoderMaker,
  type Step,
  type StreamDecoder,
} from '../host/stream-decoders.js';
import { formatSize, KiB, MiB } from '../units.js';
import { isAllZeros } from '../zeros.js';
import type { Piece } from './spliced-io.js';

/** Runs compressed bytes through a decoder, and decides what counts as a sound end. */

export interface Codec {
  readonly name: string;
  readonly decoder: DecoderMaker;
  /** Debian's package, for when `decoder` finds no library. */
  readonly package: string;
  /** Whether a further stream starts like this. Without it, there is only one. */
  startsStream?(head: Buffer): boolean;
  /** Zeros may lie between two streams, in multiples of this. */
  readonly paddingUnit?: number;
}

export interface Packed {
  /** For messages. */
  readonly path: string;
  readonly codec: Codec;
  readonly file: HostFile;
  /** The compressed bytes, in order: ranges of `file`, and framing that it does not store. */
  readonly parts: readonly (Piece | Buffer)[];
}

/** Large, since each read may be a round trip to a server. */
const INPUT_BYTES = 4 * MiB;
/** It stays in the processor's cache, and larger writes cost the kernel more time for each byte. */
const OUTPUT_BYTES = 128 * KiB;
const SIGNATURE_BYTES = 16;
/** Tapes and `dd` pad to a block. More than that is rather a download that never came. */
const MOST_PADDING = MiB;

const COPY_AGAIN = 'Copy or download it again.';

export function packedBytesOf({ parts }: Packed): number {
  return parts.reduce((sum, { length }) => sum + length, 0);
}

export function damagedStream(
  { path, codec }: Pick<Packed, 'path' | 'codec'>,
  how: string,
): ImgmountError {
  return fileError('corrupt', path, `its ${codec.name} data is damaged: ${how}.`, COPY_AGAIN);
}

/** Each buffer is valid until the next is asked for. */
export function* chunksOf(file: HostFile, parts: Packed['parts']): Generator<Buffer, void> {
  for (const part of parts) {
    if (Buffer.isBuffer(part)) {
      yield part;
      continue;
    }
    const buffer = Buffer.allocUnsafeSlow(Math.min(part.length, INPUT_BYTES));
    for (let done = 0; done < part.length; done += buffer.length) {
      const count = Math.min(buffer.length, part.length - done);
      file.read(buffer, 0, count, part.hostOffset + done);
      yield buffer.subarray(0, count);
    }
  }
}

class Input {
  position = 0;
  private pending: Buffer = Buffer.alloc(0);

  constructor(private readonly chunks: Iterator<Buffer, void>) {}

  /** The next bytes: fewer than `least` only at the end. */
  peek(least = 1): Buffer {
    while (this.pending.length < least) {
      const kept = Buffer.from(this.pending);
      const { value: chunk } = this.chunks.next();
      if (!chunk) break;
      this.pending = kept.length > 0 ? Buffer.concat([kept, chunk]) : chunk;
    }
    return this.pending;
  }

  skip(count: number): void {
    this.pending = this.pending.subarray(count);
    this.position += count;
  }

  /** Stops soon after `most`, and returns the count. */
  skipZeros(most: number): number {
    const start = this.position;
    while (this.position - start <= most && this.peek()[0] === 0) {
      const { pending } = this;
      this.skip(isAllZeros(pending) ? pending.length : pending.findIndex((byte) => byte !== 0));
    }
    return this.position - start;
  }
}

/**
 * Hands all of the content to `take`, in pieces that are valid only during the call. A checksum
 * comes after what it covers, so none of the content can be trusted until this has returned.
 */
export function decode(
  packed: Packed,
  take: (content: Buffer) => void,
  progress?: (packedBytes: number) => void,
): void {
  const decoder = decoderFor(packed);
  try {
    const input = new Input(chunksOf(packed.file, packed.parts));
    const output = Buffer.allocUnsafeSlow(OUTPUT_BYTES);
    let filled = 0;
    for (;;) {
      const { readBytes, writtenBytes, state } = decoder.step(
        input.peek(),
        output.subarray(filled),
      );
      input.skip(readBytes);
      filled += writtenBytes;
      if (state === 'ended') {
        if (!findNextStream(packed, input)) return take(output.subarray(0, filled));
        decoder.restart?.();
      } else if (state !== 'going' || readBytes + writtenBytes === 0)
        throw failure(packed, state, input);
      if (filled === output.length) {
        take(output);
        filled = 0;
      }
      progress?.(input.position);
    }
  } finally {
    decoder.close();
  }
}

export function decoderFor({ path, codec }: Packed): StreamDecoder {
  const decoder = codec.decoder();
  if (decoder) return decoder;
  throw fileError(
    'unsupported',
    path,
    `it is compressed with ${codec.name}, and this system lacks the library for that.`,
    `Install the package ${codec.package}, or unpack the file.`,
  );
}

/**
 * Unlike gzip and bzip2, this never ignores what follows a stream. That may be the next one with a
 * damaged start, and the disk would then come out shorter than it is.
 */
function findNextStream({ path, codec }: Packed, input: Input): boolean {
  const end = input.position;
  const zeros = input.skipZeros(MOST_PADDING);
  const head = input.peek(SIGNATURE_BYTES);
  if (zeros <= MOST_PADDING) {
    if (head.length === 0) return false;
    if (zeros % (codec.paddingUnit ?? Infinity) === 0 && codec.startsStream?.(head)) return true;
  }
  throw fileError(
    'corrupt',
    path,
    `its ${codec.name} data ends at byte ${end}, and what follows is damaged or something else.`,
    COPY_AGAIN,
    'If the rest does not belong to it, unpack it yourself.',
    USE_FORMAT_RAW,
  );
}

function failure(packed: Packed, state: Exclude<Step['state'], 'ended'>, input: Input): Error {
  const { path, codec } = packed;
  if (state === 'going' && input.peek().length === 0) {
    const cause = `the file is truncated: its ${codec.name} data stops before its end.`;
    return fileError('truncated', path, cause, COPY_AGAIN);
  }
  if (state === 'needs-memory') {
    const limit = formatSize(decoderMemoryLimit());
    const cause = `its ${codec.name} data needs more memory than is free, or than the limit of ${limit}.`;
    return fileError('unsupported', path, cause, 'Unpack it, and open the disk.');
  }
  if (state === 'unsupported') {
    const cause = `its ${codec.name} data needs a dictionary, filter or checksum that is not at hand.`;
    return fileError('unsupported', path, cause, 'Unpack it, and open the disk.');
  }
  return damagedStream(packed, 'it cannot be decoded, or its checksum is wrong');
}
