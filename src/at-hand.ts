/**
 * Reading a remote file may have to wait for the network. Where that would stall other requests,
 * the read starts its fetch and throws this instead, and the whole request is made again later.
 * It is no `ImgmountError`, so that nothing takes it for damage.
 */
export class NotAtHand extends Error {
  constructor(readonly arrival: Promise<void>) {
    super('the data has not arrived yet');
  }
}

/** A request that needs more than the cache can keep for it would otherwise never end. */
export const MOST_POSTPONEMENTS = 64;

let mayWait = true;
let miss: NotAtHand | undefined;

export const isWaitingAllowed = (): boolean => mayWait;

export function notAtHand(arrival: Promise<void>): NotAtHand {
  return (miss = new NotAtHand(arrival));
}

export function forbidWaiting(): void {
  mayWait = false;
  miss = undefined;
}

/** Returns what was missed meanwhile. If the work failed, that is why, whatever it threw. */
export function allowWaiting(): NotAtHand | undefined {
  mayWait = true;
  return miss;
}

/** For work that cannot be made again from its start. */
export function waitingIfNeeded<Result>(work: () => Result): Result {
  const before = mayWait;
  mayWait = true;
  try {
    return work();
  } finally {
    mayWait = before;
  }
}

/** Makes `work` again whenever what it missed has arrived. `done` hears how it ended. */
export function whenAtHand<Result>(
  work: () => Result,
  done: (result: Result) => void,
  failed: (error: unknown) => void,
  postponements = 0,
): void {
  let result: Result;
  forbidWaiting();
  try {
    result = postponements < MOST_POSTPONEMENTS ? work() : waitingIfNeeded(work);
  } catch (error) {
    const arrival = allowWaiting()?.arrival;
    if (!arrival) return failed(error);
    return void arrival.then(() => whenAtHand(work, done, failed, postponements + 1));
  }
  allowWaiting();
  done(result);
}
