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
const FIRST_PAUSE_MS = SILENCE_MS / 150;

export interface Attempt {
  readonly signal: AbortSignal;
  /** Call when any bytes have come. */
  heard(): void;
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
      if (++failures === MOST_ATTEMPTS || performance.now() + pause - progressAt > PATIENCE_MS) {
        const cause = error.failure.cause.replace(/\.$/, ` (tried ${failures} times).`);
        throw new FetchError({ ...error.failure, cause });
      }
      await sleep(pause);
    } finally {
      clearTimeout(silence);
    }
  }
}
