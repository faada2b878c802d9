import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../src/units.js';
import { deepChain } from '../support/deep-chain.js';
import { tempFolder } from '../support/files.js';
import { emptyFile } from '../support/guest-disk.js';
import { lacksRoot, mountImage, onFile, sha1 } from '../support/mounts.js';

describe.skipIf(lacksRoot)('large reads (needs root)', () => {
  test('are right across the files of a chain, at any alignment', () => {
    const folder = tempFolder();
    const { path, expected } = deepChain(folder);
    const ranges = [0, 1, 100 * KiB + 7, 1900 * KiB, 2600 * KiB].flatMap((offset) =>
      [64 * KiB, 300 * KiB + 5, MiB].map((length) => ({ kind: 'read', offset, length })),
    );
    expect(onFile(mountImage(folder, path, '--partitions').raw, ranges)).toEqual(
      ranges.map(({ offset, length }) => sha1(expected.subarray(offset, offset + length))),
    );
  });

  test('fail where a file in their middle was cut off, and leave nothing for the next read', () => {
    const folder = tempFolder();
    const { path, expected } = deepChain(folder);
    const { raw } = mountImage(folder, path, '--with', emptyFile(join(folder, 'other.img'), MiB));
    const [across, elsewhere] = [512 * KiB, 2 * MiB].map((offset) => ({
      kind: 'read',
      offset,
      length: 256 * KiB,
    }));
    const right = ({ offset, length }) => sha1(expected.subarray(offset, offset + length));
    expect(onFile(raw, [across])).toEqual([right(across)]);
    fs.truncateSync(path, fs.statSync(path).size - 8 * KiB);
    expect(onFile(raw, [across, elsewhere])).toEqual(['EIO', right(elsewhere)]);
  });
});
