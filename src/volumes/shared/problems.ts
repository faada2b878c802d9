import { add, advice, say } from '../../advice.js';
import { errorWith, ImgmountError } from '../../errors.js';

/** `cause` is a clause without a full stop. */
export function incomplete(cause: string): ImgmountError {
  return errorWith(
    'not-found',
    advice(`${cause}.`, say`Give the guest's other disks with ${add('with')}.`),
  );
}

/** What `work` returns, or the expected failure that it throws. */
export function attempt<Result>(work: () => Result): Result | ImgmountError {
  try {
    return work();
  } catch (error) {
    if (error instanceof ImgmountError && error.code !== 'interrupted') return error;
    throw error;
  }
}
