import { optionalLibrary } from './libc.js';

type Checksum = (data: Uint8Array) => number;

let bound: { adler32: Checksum | undefined } | undefined;

/** libdeflate's Adler-32, which uses vector instructions, if the system has that library. */
export function nativeAdler32(): Checksum | undefined {
  bound ??= {
    adler32: optionalLibrary('libdeflate.so.0', (func) => {
      const extend = func<[number, Uint8Array, number]>(
        'uint32_t libdeflate_adler32(uint32_t, const void *, size_t)',
      );
      return (data: Uint8Array) => extend(1, data, data.length);
    }),
  };
  return bound.adler32;
}
