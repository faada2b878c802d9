import * as fs from 'node:fs';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { Findings } from '../../../src/formats/contract/findings.js';
import { withTop } from '../../../src/image/chain.js';
import { checkContext } from '../../../src/tools/tool-options.js';
import { KiB } from '../../../src/units.js';
import { modelOf, withImage } from '../../support/disks.js';

/** What a format's check says a reader loses, as sorted pairs of offset and length. */
export function damagedRanges(path, snapshot) {
  const findings = new Findings();
  withTop(path, {}, 'read', (files, top) =>
    top.format.check(top.file, { ...checkContext(files, top, {}), snapshot }, findings),
  );
  return findings.damaged.map(({ offset, length }) => [offset, length]).sort(([a], [b]) => a - b);
}

/**
 * Cuts a file ever shorter, down to `leastBytes`. Each time, a sector in the 32 KiB at each of
 * `places` must fail to read if check lists it, and must be right otherwise.
 */
export function expectExactRangesWhenCut(path, leastBytes, places) {
  const model = withImage(path, { readOnly: true }, modelOf);
  for (let size = fs.statSync(path).size - 512; size >= leastBytes; size -= 1536) {
    fs.truncateSync(path, size);
    const ranges = damagedRanges(path);
    withImage(path, { readOnly: true }, (disk) => {
      for (const place of places) {
        for (let at = place; at < place + 32 * KiB; at += 512) {
          const isListed = ranges.some(([offset, length]) => at >= offset && at < offset + length);
          const outcome = outcomeOf(() => readBytes(disk, at, 512).equals(model.read(at, 512)));
          expect(outcome, `at ${at}, cut to ${size}`).toBe(isListed ? 'error' : 'right');
        }
      }
    });
  }
}

function outcomeOf(isRight) {
  try {
    return isRight() ? 'right' : 'wrong';
  } catch (error) {
    if (error instanceof ImgmountError) return 'error';
    throw error;
  }
}
