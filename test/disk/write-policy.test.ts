import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { WritePolicy } from '../../src/disk/write-policy.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Writes at the given seconds, and says what happened to the disk when. */
function timeline(seconds, { holds = false, failures = 0 } = {}) {
  const start = performance.now();
  const events = [];
  const note = (what) => events.push(`${what} ${(performance.now() - start) / 1000}`);
  const finish = (what) => () => {
    if (failures-- > 0) throw new Error('no room');
    note(what);
    inner.holding = false;
  };
  const inner = {
    holding: false,
    write: () => (inner.holding = holds),
    settle: finish('settle'),
    flush: finish('flush'),
  };
  const disk = new WritePolicy(inner, () => note('error'));
  for (const second of seconds) setTimeout(() => disk.write(), second * 1000);
  vi.advanceTimersByTime(60_000);
  expect([vi.getTimerCount(), disk.patience()]).toEqual([0, Infinity]);
  return events;
}

test('the disk is flushed once, five seconds after the last write', () => {
  expect(timeline([0, 3, 6])).toEqual(['flush 11']);
});

test('a held entry waits five seconds at most, however writes go on', () => {
  expect(timeline([0, 3, 6, 9], { holds: true })).toEqual(['settle 5', 'settle 11', 'flush 14']);
});

test('held entries that could not be written are tried again', () => {
  expect(timeline([0], { holds: true, failures: 1 })).toEqual(['error 5', 'flush 10']);
});

test('writes that lose their held entries in a barrier fail when they settle', () => {
  const inner = {
    holding: true,
    settle() {},
    flush() {
      inner.holding = false;
      throw new Error('no room');
    },
  };
  const disk = new WritePolicy(inner, () => {});
  expect(() => disk.barrier()).toThrow('no room');
  expect(() => disk.settle()).toThrow('no room');
  expect(disk.settle()).toBeUndefined();
});
