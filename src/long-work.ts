import { formatSize } from './units.js';

/** Opening an image is quick, unless it must be unpacked. A face that can show that listens here. */
export interface WorkWatcher {
  /** Throws if the user has asked to stop. */
  progress(label: string, done: number, total: number): void;
  finished(): void;
}

const REPORT_MS = 200;
const LONGEST_LABEL = 55;

let watcher: WorkWatcher | undefined;

export function watchLongWork(newWatcher: WorkWatcher | undefined): void {
  watcher = newWatcher;
}

/** `work` calls `progress` often, and cleans up if that throws. */
export function duringLongWork<Result>(
  label: string,
  total: number,
  work: (progress: (done: number) => void) => Result,
): Result {
  let reportedAt = performance.now();
  try {
    return work((done) => {
      if (performance.now() - reportedAt < REPORT_MS) return;
      reportedAt = performance.now();
      watcher?.progress(label, done, total);
    });
  } finally {
    watcher?.finished();
  }
}

/** A watcher that puts one line of text before the user. `show` takes it away if it gets none. */
export function watcherShowing(show: (line?: string) => void): WorkWatcher {
  let isShown = false;
  return {
    progress(label, done, total) {
      isShown = true;
      const shortened =
        label.length > LONGEST_LABEL ? `${label.slice(0, LONGEST_LABEL)}...` : label;
      const share =
        total > 0 ? `${Math.floor((100 * done) / total)}% of ${formatSize(total)}` : '...';
      show(`${shortened} ${share}`);
    },
    finished() {
      if (isShown) show();
      isShown = false;
    },
  };
}
