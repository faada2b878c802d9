// Decoders that work a piece at a time, and synchronously, which those of `node:zlib` cannot.

import { totalmem } from 'node:os';
import { big64, padding, struct, u32, u64 } from '../struct.js';
import { GiB, MiB } from '../units.js';
import { addressOf, optionalLibrary } from './libc.js';

export interface Step {
  readonly readBytes: number;
  readonly writtenBytes: number;
  /** `ended` comes after the stream's checksum, if it has one, has been verified. */
  readonly state: 'going' | 'ended' | 'damaged' | 'unsupported' | 'needs-memory';
}

export interface StreamDecoder {
  /** Goes on until `input` is used up, `output` is full, or the stream ends. It may do less. */
  step(input: Buffer, output: Buffer): Step;
  /** Makes it ready for another stream, where it is not so by itself. */
  restart?(): void;
  close(): void;
}

/** Gives undefined if the system lacks the library. */
export type DecoderMaker = () => StreamDecoder | undefined;

/** What a stream may ask for. It is enough for `zstd --long=31`, where the host has twice that. */
export function decoderMemoryLimit(): number {
  return Math.min(2 * GiB + MiB, Math.floor(Math.min(totalmem(), constrainedMemory()) / 2));
}

function constrainedMemory(): number {
  return process.constrainedMemory() || Infinity;
}

/** Binds the first of some libraries that is there, when it is first needed. */
function firstOf<Bound>(
  names: readonly (string | null)[],
  bind: Parameters<typeof optionalLibrary<Bound>>[1],
): () => Bound | undefined {
  let bound: Bound | undefined;
  return () => {
    for (const name of names) bound ??= optionalLibrary(name, bind);
    return bound;
  };
}

/** A library keeps the address of its stream, so that must be memory which never moves. */
const fixedMemory = (bytes: number): Buffer => Buffer.from(new ArrayBuffer(bytes));

const Z_STREAM = struct('le', {
  nextIn: big64,
  availIn: u32,
  totalIn: padding(12),
  nextOut: big64,
  availOut: u32,
  rest: padding(76),
});
const BZ_STREAM = struct('le', {
  nextIn: big64,
  availIn: u32,
  totalIn: padding(12),
  nextOut: big64,
  availOut: u32,
  rest: padding(44),
});
const LZMA_STREAM = struct('le', {
  nextIn: big64,
  availIn: u64,
  totalIn: padding(8),
  nextOut: big64,
  availOut: u64,
  rest: padding(96),
});

/** zlib's way of being called, which libbz2 and liblzma follow. */
interface ZlibStyle {
  readonly layout: typeof Z_STREAM;
  /** A result that is not listed means damage. */
  readonly states: Readonly<Record<number, Step['state']>>;
  /** Gives 0 unless memory is short. */
  begin(stream: Buffer): number;
  run(stream: Buffer): number;
  end(stream: Buffer): void;
}

function zlibStyleDecoder(library: ZlibStyle): StreamDecoder {
  const { layout, states } = library;
  const stream = fixedMemory(layout.bytes);
  let isReady = library.begin(stream) === 0;
  return {
    step(input, output) {
      if (!isReady) return { readBytes: 0, writtenBytes: 0, state: 'needs-memory' };
      layout.patch(stream, {
        ...{ nextIn: addressOf(input), availIn: input.length },
        ...{ nextOut: addressOf(output), availOut: output.length },
      });
      const state = states[library.run(stream)] ?? 'damaged';
      const { availIn, availOut } = layout.decode(stream);
      return { readBytes: input.length - availIn, writtenBytes: output.length - availOut, state };
    },
    restart() {
      library.end(stream);
      isReady = library.begin(stream) === 0;
    },
    close: () => library.end(stream),
  };
}

const Z = { ok: 0, streamEnd: 1, memError: -4, bufError: -5, noFlush: 0 } as const;
export const ZLIB_STATES: ZlibStyle['states'] = {
  [Z.ok]: 'going',
  [Z.bufError]: 'going',
  [Z.streamEnd]: 'ended',
  [Z.memError]: 'needs-memory',
};
const WINDOW_BITS = { bare: -15, gzip: 16 + 15 } as const;

// The zlib inside Node is faster than the system's.
const zlib = firstOf([null, 'libz.so.1'], (func) => ({
  init: func<[Buffer, number, string, number]>('int inflateInit2_(void *, int, const char *, int)'),
  inflate: func<[Buffer, number]>('int inflate(void *, int)'),
  end: func<[Buffer]>('int inflateEnd(void *)'),
}));

export function inflater(framing: keyof typeof WINDOW_BITS): StreamDecoder | undefined {
  const calls = zlib();
  return (
    calls &&
    zlibStyleDecoder({
      layout: Z_STREAM,
      states: ZLIB_STATES,
      // zlib compares only the first digit of the version.
      begin: (stream) => calls.init(stream, WINDOW_BITS[framing], '1', stream.length),
      run: (stream) => calls.inflate(stream, Z.noFlush),
      end: calls.end,
    })
  );
}

const BZ = { ok: 0, streamEnd: 4, memError: -3 } as const;

const libbz2 = firstOf(['libbz2.so.1', 'libbz2.so.1.0'], (func) => ({
  init: func<[Buffer, number, number]>('int BZ2_bzDecompressInit(void *, int, int)'),
  run: func<[Buffer]>('int BZ2_bzDecompress(void *)'),
  end: func<[Buffer]>('int BZ2_bzDecompressEnd(void *)'),
}));

export function bzip2Decoder(): StreamDecoder | undefined {
  const calls = libbz2();
  return (
    calls &&
    zlibStyleDecoder({
      layout: BZ_STREAM,
      states: { [BZ.ok]: 'going', [BZ.streamEnd]: 'ended', [BZ.memError]: 'needs-memory' },
      begin: (stream) => calls.init(stream, 0, 0),
      run: calls.run,
      end: calls.end,
    })
  );
}

const LZMA = {
  ...{ ok: 0, streamEnd: 1, unsupportedCheck: 3, memError: 5, memlimitError: 6 },
  ...{ optionsError: 8, bufError: 10, run: 0, tellUnsupportedCheck: 0x02 },
} as const;

const liblzma = firstOf(['liblzma.so.5'], (func) => ({
  xz: func<[Buffer, number, number]>('int lzma_stream_decoder(void *, uint64_t, uint32_t)'),
  alone: func<[Buffer, number]>('int lzma_alone_decoder(void *, uint64_t)'),
  code: func<[Buffer, number]>('int lzma_code(void *, int)'),
  end: func<[Buffer]>('void lzma_end(void *)'),
}));

/** `alone` is the framing of the older `.lzma` files. */
export function lzmaDecoder(framing: 'xz' | 'alone'): StreamDecoder | undefined {
  const calls = liblzma();
  const limit = decoderMemoryLimit();
  return (
    calls &&
    zlibStyleDecoder({
      layout: LZMA_STREAM,
      states: {
        [LZMA.ok]: 'going',
        [LZMA.bufError]: 'going',
        [LZMA.streamEnd]: 'ended',
        [LZMA.unsupportedCheck]: 'unsupported',
        [LZMA.optionsError]: 'unsupported',
        [LZMA.memError]: 'needs-memory',
        [LZMA.memlimitError]: 'needs-memory',
      },
      begin: (stream) =>
        framing === 'xz'
          ? calls.xz(stream, limit, LZMA.tellUnsupportedCheck)
          : calls.alone(stream, limit),
      run: (stream) => calls.code(stream, LZMA.run),
      end: calls.end,
    })
  );
}

const ZSTD_BUFFER = struct('le', { address: big64, size: u64, position: u64 });
const ZSTD_WINDOW_LOG_MAX = 100;
const ZSTD_ERROR = { windowTooLarge: -16, dictionaryWrong: -32, memoryAllocation: -64 } as const;
const ZSTD_STATES: ZlibStyle['states'] = {
  0: 'ended',
  [ZSTD_ERROR.windowTooLarge]: 'needs-memory',
  [ZSTD_ERROR.memoryAllocation]: 'needs-memory',
  [ZSTD_ERROR.dictionaryWrong]: 'unsupported',
};

const libzstd = firstOf(['libzstd.so.1'], (func) => ({
  create: func<[]>('uintptr_t ZSTD_createDCtx()'),
  set: func<[number, number, number]>('int64_t ZSTD_DCtx_setParameter(uintptr_t, int, int)'),
  run: func<[number, Buffer, Buffer]>('int64_t ZSTD_decompressStream(uintptr_t, void *, void *)'),
  free: func<[number]>('int64_t ZSTD_freeDCtx(uintptr_t)'),
}));

/** Each frame is a stream, also a skippable one. */
export function zstdDecoder(): StreamDecoder | undefined {
  const calls = libzstd();
  if (!calls) return undefined;
  const context = calls.create();
  if (context) calls.set(context, ZSTD_WINDOW_LOG_MAX, Math.floor(Math.log2(decoderMemoryLimit())));
  const [from, to] = [fixedMemory(ZSTD_BUFFER.bytes), fixedMemory(ZSTD_BUFFER.bytes)];
  return {
    step(input, output) {
      ZSTD_BUFFER.patch(from, { address: addressOf(input), size: input.length, position: 0 });
      ZSTD_BUFFER.patch(to, { address: addressOf(output), size: output.length, position: 0 });
      const result = context ? calls.run(context, to, from) : ZSTD_ERROR.memoryAllocation;
      return {
        readBytes: ZSTD_BUFFER.decode(from).position,
        writtenBytes: ZSTD_BUFFER.decode(to).position,
        state: result > 0 ? 'going' : (ZSTD_STATES[result] ?? 'damaged'),
      };
    },
    close: () => void calls.free(context),
  };
}
