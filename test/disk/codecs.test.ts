import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { decompress, decompressPortably } from '../../src/disk/codecs.js';
import { nativeExpander } from '../../src/host/system-codecs.js';
import { deflateRawSync, deflateSync } from 'node:zlib';
import { run } from '../support/run.js';

const CLUSTER = fs.readFileSync(import.meta.filename).subarray(0, 1024);
const PACKERS = {
  deflate: deflateRawSync,
  zlib: deflateSync,
  zstd: (input) => run('zstd', ['-c'], { input, encoding: 'buffer' }),
};

describe.each(Object.entries(PACKERS))('%s', (codec, pack) => {
  test.each([decompressPortably, (codec, ...buffers) => nativeExpander(codec)(...buffers)])(
    "%o gives the cluster, and ignores the next one's bytes",
    (expand) => {
      const output = Buffer.alloc(CLUSTER.length);
      expect(expand(codec, Buffer.concat([pack(CLUSTER), Buffer.alloc(300, 0xa5)]), output)).toBe(
        CLUSTER.length,
      );
      expect(output).toEqual(CLUSTER);
    },
  );

  test('a bomb is an error, and writes nothing past the cluster', () => {
    const memory = Buffer.alloc(2048);
    expect(() =>
      decompress(codec, pack(Buffer.alloc(2 ** 24, 1)), memory.subarray(0, 1024)),
    ).toThrow(/larger than|too small|zstd/i);
    expect(memory.subarray(1024)).toEqual(Buffer.alloc(1024));
  });
});
