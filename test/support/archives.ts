import { expect } from 'vitest';
import { KiB } from '../../src/units.js';
import { ovfText, pack } from '../machines/ovf/build.js';
import { expectImage, thrownBy, withImage } from './disks.js';
import { memoryFolder } from './files.js';
import { Model } from './model.js';
import { Random } from './random.js';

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
