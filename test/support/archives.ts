import { expect } from 'vitest';
import { sourceAt } from '../../src/sources/list.js';
import { tar } from '../../src/sources/tar/index.js';
import { KiB } from '../../src/units.js';
import { ovfText, pack } from '../machines/ovf/build.js';
import { expectImage, thrownBy, withImage } from './disks.js';
import { memoryFolder } from './files.js';
import { Model } from './model.js';
import { Random } from './random.js';
import { overriding } from './wrapped-io.js';

export const [A, B] = ['a', 'b'].map((name) => new Random(name).bytes(8 * KiB));
export const ovfOf = (...hrefs) => ovfText(hrefs.map((href) => ({ href })));
export const ova = (members, ...flags) => pack(memoryFolder(), members, ...flags);
export const expectDisk = (path, content, options = {}) =>
  expectImage(path, Model.of(content), options);
const refusal = (path, options = {}) => thrownBy(() => withImage(path, options, () => {}));

export function expectRefused(path, code, words, options = {}) {
  const error = refusal(path, options);
  expect(error.message).toContain(words);
  expect(error.code).toBe(code);
}

/** Corrects the checksum of the tar header at `at`. */
export function sealHeader(bytes, at = 0) {
  const header = bytes.subarray(at, at + 512).fill(' ', 148, 156);
  const sum = header.reduce((total, byte) => total + byte, 0);
  header.write(`${sum.toString(8).padStart(6, '0')}\0`, 148);
  return bytes;
}

/** How many reads it takes to list a tar. */
export function readsToList(path) {
  let reads = 0;
  const wrapIo = (io) => overriding(io, { read: (...range) => (reads++, io.read(...range)) });
  const source = sourceAt(path);
  const file = source.open({ writable: false, lock: 'none', wrapIo });
  tar.container.open(source, file);
  file.close();
  expect(reads).toBeGreaterThan(0);
  return reads;
}
