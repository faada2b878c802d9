import { setTimeout as sleep } from 'node:timers/promises';
import { fetchErrorOf, FetchError, passing } from './failures.js';

const DEFAULT_SILENCE_SECONDS = 15;
const SILENCE_MS =
  1000 *
  Math.min(
    Math.max(Number(process.env.IMGMOUNT_NETWORK_TIMEOUT), 0) || DEFAULT_SILENCE_SECONDS,
    3600,
  );
/** For all attempts that bring no progress. */
const PATIENCE_MS = 3 * SILENCE_MS;
/** A server that sends a byte now and then is silent too. */
const SLOWEST_PROGRESS_MS = 8 * SILENCE_MS;
const MOST_ATTEMPTS = 8;
/** The time may have passed while this process was stopped, as by Ctrl-Z. */
const LEAST_ATTEMPTS = 3;
const FIRST_PAUSE_MS = SILENCE_MS / 150;

/** For work that does not heed its signal at every step. */
export function unlessAborted<Result>(signal: AbortSignal, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', giveUp);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', giveUp));
  });
}

export interface Attempt {
  readonly signal: AbortSignal;
  /** Call when any bytes have come. */
  readonly heard: () => void;
  /** Call when something has come that the next attempt need not ask for again. */
  progressed(): void;
}

/** Tries again, with growing pauses, for as long as a failure may pass and within bounds. */
export async function withAttempts<Result>(
  hasWorked: boolean,
  work: (attempt: Attempt) => Promise<Result>,
): Promise<Result> {
  let [progressAt, failures] = [performance.now(), 0];
  for (;;) {
    const abort = new AbortController();
    const silence = setTimeout(
      () => abort.abort(passing('the server does not answer.')),
      SILENCE_MS,
    );
    const attempt = {
      signal: abort.signal,
      heard: () => void (performance.now() - progressAt < SLOWEST_PROGRESS_MS && silence.refresh()),
      progressed: () => void ([progressAt, failures] = [performance.now(), 0]),
    };
    try {
      return await work(attempt);
    } catch (thrown) {
      const error = fetchErrorOf(abort.signal.aborted ? abort.signal.reason : thrown, hasWorked);
      if (error.retryAfterMs === undefined) throw error;
      const backOff = FIRST_PAUSE_MS * 2 ** failures * (0.5 + Math.random() / 2);
      const pause = Math.max(backOff, Math.min(error.retryAfterMs, SILENCE_MS));
      const isOverdue = performance.now() + pause - progressAt > PATIENCE_MS;
      if (++failures >= (isOverdue ? LEAST_ATTEMPTS : MOST_ATTEMPTS)) {
        const cause = error.failure.cause.replace(/\.$/, ` (tried ${failures} times).`);
        throw new FetchError({ ...error.failure, cause });
      }
      await sleep(pause);
    } finally {
      clearTimeout(silence);
    }
  }
}
