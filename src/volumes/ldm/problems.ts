import { advice, type Remedy } from '../../advice.js';
import { errorWith, ImgmountError } from '../../errors.js';

export const USE_WINDOWS = 'Attach a copy of the disks to Windows, and look in Disk Management.';

/** `cause` is a clause without a full stop. */
export function damaged(cause: string, remedy: Remedy = USE_WINDOWS): ImgmountError {
  return errorWith('corrupt', advice(`${cause}.`, remedy));
}

/** What `work` returns, or the failure that bad metadata has led to. */
export function orFailure<Result>(work: () => Result): Result | ImgmountError {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof ImgmountError) || error.code === 'interrupted') throw error;
    return error;
  }
}

export function isSound<Result>(result: Result | ImgmountError): result is Result {
  return !(result instanceof ImgmountError);
}
