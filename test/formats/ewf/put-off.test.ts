import { expect, test } from 'vitest';
import { memoryFolder } from '../../support/files.js';
import { contentDespiteMisses } from '../../support/misses.js';
import { acquire, mixedContent } from './acquire.js';
import { buildEx01 } from './build.js';

const CONTENT = mixedContent(100);

test.each([
  ['compressed E01', (folder) => acquire(folder, CONTENT)],
  ['stored E01', (folder) => acquire(folder, CONTENT, '-c', 'none')],
  ['S01', (folder) => acquire(folder, CONTENT, '-f', 'smart')],
  ['Ex01', (folder) => buildEx01(folder, CONTENT)],
])('a %s is read rightly although each read of its files is first put off', (_, build) => {
  expect(contentDespiteMisses(build(memoryFolder())).equals(CONTENT)).toBe(true);
});
