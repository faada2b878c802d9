import { advice, type Remedy } from '../../advice.js';
import { errorWith, type ImgmountError } from '../../errors.js';

const USE_MDADM = 'Examine it with mdadm, on a copy of the disks.';

/** `cause` is a clause without a full stop, here and below. */
export function damaged(cause: string, ...remedies: Remedy[]): ImgmountError {
  return errorWith(
    'corrupt',
    advice(`${cause}.`, ...(remedies.length > 0 ? remedies : [USE_MDADM])),
  );
}

export function unsupported(cause: string, remedy = USE_MDADM): ImgmountError {
  return errorWith('unsupported', advice(`${cause}.`, remedy));
}
