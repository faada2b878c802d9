import { optionalLibrary } from './libc.js';

/** Returns how much of `output` it filled, or undefined if the stream is not one it accepts. */
type Expander = (stored: Buffer, output: Buffer) => number | undefined;

function bindLibdeflate(kind: 'deflate' | 'zlib'): Expander | undefined {
  return optionalLibrary('libdeflate.so.0', (func) => {
    const decompressor = func<[]>('uintptr_t libdeflate_alloc_decompressor()')();
    const expand = func<[number, Buffer, number, Buffer, number, Uint32Array]>(
      `int libdeflate_${kind}_decompress(uintptr_t, const void *, size_t, void *, size_t, void *)`,
    );
    const filled = new Uint32Array(new ArrayBuffer(8));
    return (stored, output) =>
      expand(decompressor, stored, stored.length, output, output.length, filled) === 0
        ? filled[0]
        : undefined;
  });
}

function bindLibzstd(): Expander | undefined {
  return optionalLibrary('libzstd.so.1', (func) => {
    const context = func<[]>('uintptr_t ZSTD_createDCtx()')();
    // Errors are small negative numbers.
    const frameBytes = func<[Buffer, number]>(
      'int64_t ZSTD_findFrameCompressedSize(const void *, size_t)',
    );
    const expand = func<[number, Buffer, number, Buffer, number]>(
      'int64_t ZSTD_decompressDCtx(uintptr_t, void *, size_t, const void *, size_t)',
    );
    return (stored, output) => {
      const length = frameBytes(stored, stored.length);
      // The rare cluster of several frames is left to the portable code.
      return length > 0 && expand(context, output, output.length, stored, length) === output.length
        ? output.length
        : undefined;
    };
  });
}

const expanders = new Map<string, Expander | undefined>();

/** Expands streams with libdeflate or libzstd, which are faster, if the system has them. */
export function nativeExpander(codec: 'deflate' | 'zlib' | 'zstd'): Expander | undefined {
  if (!expanders.has(codec))
    expanders.set(codec, codec === 'zstd' ? bindLibzstd() : bindLibdeflate(codec));
  return expanders.get(codec);
}
