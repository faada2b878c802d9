import type { Face } from '../advice.js';
import { adviceOf, errorWith, ImgmountError } from '../errors.js';

/** The same failure, in the library's words: its options, and no flags. */
export function reworded(error: unknown, face: Face): unknown {
  if (!(error instanceof ImgmountError)) return error;
  return errorWith(error.code, adviceOf(error), error.errno, face);
}

export function speaking<Result>(face: Face, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw reworded(error, face);
  }
}
