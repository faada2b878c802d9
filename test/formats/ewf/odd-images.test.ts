import { expect, test } from 'vitest';
import { checkImage } from '../../../src/tools/check.js';
import { expectImage } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { attempt } from '../../support/run.js';
import { acquire, mixedContent } from './acquire.js';
import { buildE01 } from './build.js';

const CONTENT = mixedContent(6);

test('a source that ends inside a sector gets a wrong hash, as it does from ewfverify', () => {
  const path = acquire(memoryFolder(), Buffer.concat([CONTENT, Buffer.alloc(100, 1)]));
  expectImage(path, Model.of(CONTENT));
  expect(attempt('ewfverify', ['-q', path]).status).toBe(1);
  expect(checkImage(path).findings).toMatchObject([
    { message: expect.stringContaining("the disk's md5 is") },
  ]);
});

test('an E01 with a password opens without it', () => {
  const path = buildE01(memoryFolder(), CONTENT, { tags: { p: 'ab'.repeat(16) } });
  expectImage(path, Model.of(CONTENT));
});
