import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { checkImage } from '../../../src/tools/check.js';
import { convertImage } from '../../../src/tools/convert.js';
import { A, B, expectRefused } from '../../support/archives.js';
import { expectImage, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { run } from '../../support/run.js';
import { attached, blockFiles, settings, xvaOf } from './build.js';

const SETTINGS = settings(attached('Ref:7', 3 * A.length));
const threeBlocks = () => blockFiles('Ref:7', { 0: A, 1: B, 2: A });

test('check misses a bad block, convert finds it, and a salvage copies the others', async () => {
  const members = threeBlocks();
  members[2][1] = A;
  const path = xvaOf(SETTINGS, members);
  const copy = join(memoryFolder(), 'copy.raw');
  expect(checkImage(path).findings).toEqual([]);
  await expect(convertImage(path, copy)).rejects.toThrow('block 00000001 does not match');
  await convertImage(path, copy, { salvage: true });
  expect(fs.readFileSync(copy).equals(Buffer.concat([A, Buffer.alloc(A.length), A]))).toBe(true);
});

test('an XVA that was unpacked is refused', () => {
  const path = xvaOf(SETTINGS, threeBlocks());
  const unpacked = join(dirname(path), 'vm');
  fs.mkdirSync(unpacked);
  run('tar', ['-xf', path, '-C', unpacked]);
  run('chmod', ['-R', 'u+rw', unpacked]);
  expectRefused(unpacked, 'unsupported', 'read only from a tar archive');
});

test('an overlay takes the writes, and the archive stays as it is', () => {
  const path = xvaOf(SETTINGS, threeBlocks());
  const before = fs.readFileSync(path);
  const overlay = join(memoryFolder(), 'changes.qcow2');
  const text = Buffer.from('new');
  withImage(path, { overlay }, (disk) => writeBytes(disk, 700, text));
  expectImage(path, Model.of(Buffer.concat([A, B, A])).write(700, text), { overlay });
  expect(fs.readFileSync(path).equals(before)).toBe(true);
});
