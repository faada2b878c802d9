import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { HeldAllocations } from '../../src/disk/held-allocations.js';
import { cutPowerUnderRequests } from '../support/crash-scenario.js';
import { EFFORT, SEED } from '../support/random.js';
import { ALL_WRITABLE_VARIANTS, WRITABLE_VARIANTS } from '../support/variants.js';

const CACHES = ['writethrough', 'writeback'];

describe.each(ALL_WRITABLE_VARIANTS)('$name', (variant) => {
  // The modes differ only in the engine, so CI gives each variant one of them.
  const caches =
    EFFORT > 1 ? CACHES : [CACHES[(ALL_WRITABLE_VARIANTS.indexOf(variant) + SEED) % 2]];

  test.each(caches)('a power cut loses nothing that was flushed (%s)', (cache) => {
    expect(cutPowerUnderRequests(variant, cache).states).toBeGreaterThan(5);
  });
});

/** One run of a dozen requests need not include the kind that a given barrier is for. */
function cutPowerInSeveralRuns(variant, ignoreSync) {
  for (let seed = 1; seed <= 10; seed++)
    cutPowerUnderRequests(variant, 'writethrough', { seed, ignoreSync });
}

describe('the test itself', () => {
  const [variant] = WRITABLE_VARIANTS.filter(({ name }) => name.startsWith('qed, three deep'));

  test('catches a missing barrier between copied data and its entry', () => {
    const barrierless = vi
      .spyOn(HeldAllocations.prototype, 'publishAll')
      .mockImplementation(function () {
        for (const allocation of this.takeAll()) allocation.publish();
      });
    onTestFinished(() => barrierless.mockRestore());
    expect(() => cutPowerInSeveralRuns(variant)).toThrow(/wrong bytes/);
  });

  test('catches a missing barrier between growing the file and pointing into it', () => {
    const ignoreSync = (previousCall) => previousCall === 'truncate';
    const plain = WRITABLE_VARIANTS.find(({ name }) => name === 'qed, 4 KiB clusters');
    expect(() => cutPowerInSeveralRuns(plain, ignoreSync)).toThrow(/past the end/);
  });
});
