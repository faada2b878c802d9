import { vi } from 'vitest';
import { watchLongWork } from '../../src/long-work.js';

/** The progress that `work` reports, as `[label, done, total]`, if every step of it is slow. */
export function progressOf(work) {
  const reports = [];
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 1000));
  watchLongWork({ progress: (...report) => reports.push(report), finished() {} });
  try {
    work();
  } finally {
    watchLongWork(undefined);
    clock.mockRestore();
  }
  return reports;
}
