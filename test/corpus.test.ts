import { expect, test } from 'vitest';
import { CASES, hasCorpus, hashRange, unpack } from './support/corpus.js';
import { thrownBy, withImage } from './support/disks.js';
import { fingerprint } from './support/files.js';
import { expectSound } from './support/structure.js';

if (!hasCorpus) test.skip('the image corpus is absent: set IMGMOUNT_CORPUS', () => {});

test.each(CASES)('corpus $case', (entry) => {
  const { folder, path } = unpack(entry.case);
  const before = fingerprint(folder);
  const options = { disk: entry.options?.[0] === '--disk' ? entry.options[1] : undefined };
  if (entry.error) {
    const { message } = thrownBy(() => withImage(path, options, () => {}));
    expect(
      entry.error.some((word) => message.includes(word)),
      message,
    ).toBe(true);
  } else if (entry.unreadable) {
    expect(thrownBy(() => withImage(path, options, hashRange))).toMatchObject({
      code: 'truncated',
      errno: 'EIO',
    });
  } else {
    const notices = [];
    withImage(path, { ...options, onNotice: (notice) => notices.push(notice) }, (disk) => {
      if (entry['read-only']) {
        expect(disk.writable).toBe(false);
        expect(notices.join('\n')).toMatch(new RegExp(entry['read-only'].join('|')));
      }
      expect(disk.size).toBe(entry.size);
      for (const { offset, length, sha256 } of entry.ranges ?? [entry]) {
        expect(hashRange(disk, offset, length)).toBe(sha256);
      }
    });
    expectSound(path, options, { leaks: true });
  }
  expect(fingerprint(folder)).toEqual(before);
});
