import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

/** libzstd as WebAssembly. Addresses are offsets into `HEAPU8`, which is replaced when it grows. */
interface Library {
  HEAPU8: Uint8Array;
  instantiateWasm(imports: object, receive: (instance: object) => object): object;
  init(): void;
  _malloc(bytes: number): number;
  _free(address: number): void;
  _ZSTD_isError(result: number): number;
  _ZSTD_compressBound(bytes: number): number;
  _ZSTD_compress(to: number, room: number, from: number, bytes: number, level: number): number;
  _ZSTD_decompress(to: number, room: number, from: number, bytes: number): number;
}

declare const WebAssembly: {
  Module: new (code: Buffer) => object;
  Instance: new (module: object, imports: object) => object;
};

const DEFAULT_LEVEL = 3;

let loaded: Library | undefined;

/** The package's own entry point loads asynchronously, which a read cannot wait for. */
function library(): Library {
  if (loaded) return loaded;
  const require = createRequire(import.meta.url);
  const folder = dirname(require.resolve('@bokuweb/zstd-wasm'));
  const zstd = (require(join(folder, 'zstd.js')) as { Module: Library }).Module;
  const code = new WebAssembly.Module(readFileSync(join(folder, 'zstd.wasm')));
  zstd.instantiateWasm = (imports, receive) => receive(new WebAssembly.Instance(code, imports));
  zstd.init();
  return (loaded = zstd);
}

export function loadZstd(): void {
  library();
}

/** Space in the library's memory, kept between calls. */
const scratch = { address: 0, bytes: 0 };

/** Runs a libzstd call on a copy of `input`. The result is valid until the next call. */
function transform(
  input: Buffer,
  room: number,
  call: (zstd: Library, to: number, from: number) => number,
): Uint8Array {
  const zstd = library();
  if (scratch.bytes < input.length + room) {
    zstd._free(scratch.address);
    scratch.bytes = 2 * Math.max(input.length, room);
    scratch.address = zstd._malloc(scratch.bytes);
  }
  const to = scratch.address + input.length;
  zstd.HEAPU8.set(input, scratch.address);
  const result = call(zstd, to, scratch.address);
  if (zstd._ZSTD_isError(result)) throw new Error(`zstd error ${-result}`);
  return zstd.HEAPU8.subarray(to, to + result);
}

const MAGIC_BYTES = 4;
const FRAME_MAGIC = 0xfd2fb528;
/** The low four bits are free. */
const SKIPPABLE_MAGIC = 0x184d2a50;
const BLOCK_HEADER_BYTES = 3;
const RUN_LENGTH_BLOCK = 1;
const CHECKSUM_BYTES = 4;

/** Where the frame at `start` ends (RFC 8878). libzstd's one-shot call takes whole frames only. */
function frameEnd(stored: Buffer, start: number): number {
  const field = (at: number, bytes: number): number => {
    if (at + bytes > stored.length) throw new Error('the zstd stream ends early');
    return stored.readUIntLE(at, bytes);
  };
  const magic = field(start, MAGIC_BYTES);
  let at = start + MAGIC_BYTES;
  if (magic >>> 4 === SKIPPABLE_MAGIC >>> 4) return at + 4 + field(at, 4);
  if (magic !== FRAME_MAGIC) throw new Error('no zstd frame starts there');
  const descriptor = field(at++, 1);
  const singleSegment = (descriptor >> 5) & 1;
  const windowBytes = 1 - singleSegment;
  const dictionaryBytes = (1 << (descriptor & 3)) >> 1;
  const contentSizeBytes = descriptor >> 6 === 0 ? singleSegment : 1 << (descriptor >> 6);
  at += windowBytes + dictionaryBytes + contentSizeBytes;
  for (let isLast = 0; !isLast;) {
    const block = field(at, BLOCK_HEADER_BYTES);
    isLast = block & 1;
    at += BLOCK_HEADER_BYTES + (((block >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : block >> 3);
  }
  const hasChecksum = (descriptor >> 2) & 1;
  return at + hasChecksum * CHECKSUM_BYTES;
}

/** Expands frame after frame until `output` is full, and returns how much of it they filled. */
export function decompressZstd(stored: Buffer, output: Buffer): number {
  let filled = 0;
  for (let start = 0; filled < output.length && start < stored.length;) {
    const frame = stored.subarray(start, (start = frameEnd(stored, start)));
    const room = output.length - filled;
    const content = transform(frame, room, (zstd, to, from) =>
      zstd._ZSTD_decompress(to, room, from, frame.length),
    );
    output.set(content, filled);
    filled += content.length;
  }
  return filled;
}

export function compressZstd(content: Buffer): Buffer {
  const room = library()._ZSTD_compressBound(content.length);
  return Buffer.from(
    transform(content, room, (zstd, to, from) =>
      zstd._ZSTD_compress(to, room, from, content.length, DEFAULT_LEVEL),
    ),
  );
}
