import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { ZLIB_STATES, type StreamDecoder } from '../../host/stream-decoders.js';
import { KiB } from '../../units.js';

/** Windows compresses large files with Deflate64. zip.js has a zlib for it, as WebAssembly. */
interface Library {
  readonly memory: { readonly buffer: ArrayBuffer };
  _initialize(): void;
  malloc(bytes: number): number;
  free(address: number): void;
  inflate9_new(): number;
  inflate9_init_raw(stream: number): number;
  /** The top byte is zlib's result, and the rest the count of bytes written. */
  inflate9_process(
    stream: number,
    from: number,
    bytes: number,
    to: number,
    room: number,
    flush: number,
  ): number;
  inflate9_last_consumed(stream: number): number;
  inflate9_end(stream: number): number;
}

declare const WebAssembly: {
  Module: new (code: Buffer) => object;
  Instance: new (module: object) => { exports: Library };
};

/** It copies all of the input that it is offered, so it is offered little. */
const INPUT_BYTES = 64 * KiB;
const OUTPUT_BYTES = 128 * KiB;
const COUNT_BITS = 24;

let loaded: Library | undefined;

/** The package's own interface is asynchronous. */
function library(): Library {
  if (loaded) return loaded;
  const path = createRequire(import.meta.url).resolve('@zip.js/zip.js/dist/zip-module.wasm');
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(readFileSync(path)));
  exports._initialize();
  return (loaded = exports);
}

export function deflate64Decoder(): StreamDecoder {
  const zlib = library();
  const from = zlib.malloc(INPUT_BYTES + OUTPUT_BYTES);
  const to = from + INPUT_BYTES;
  const stream = zlib.inflate9_new();
  const isReady = from !== 0 && zlib.inflate9_init_raw(stream) === 0;
  const heap = (): Buffer => Buffer.from(zlib.memory.buffer);
  return {
    step(input, output) {
      if (!isReady) return { readBytes: 0, writtenBytes: 0, state: 'needs-memory' };
      const offered = input.copy(heap(), from, 0, INPUT_BYTES);
      const room = Math.min(output.length, OUTPUT_BYTES);
      const result = zlib.inflate9_process(stream, from, offered, to, room, 0);
      const state = ZLIB_STATES[result >> COUNT_BITS] ?? 'damaged';
      const writtenBytes = heap().copy(output, 0, to, to + (result & (2 ** COUNT_BITS - 1)));
      return { readBytes: zlib.inflate9_last_consumed(stream), writtenBytes, state };
    },
    close() {
      zlib.inflate9_end(stream);
      zlib.free(from);
    },
  };
}
