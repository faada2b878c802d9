import { advice, type Remedy } from '../../advice.js';
import { errorWith, type ImgmountError } from '../../errors.js';

export function damaged(cause: string): ImgmountError {
  return errorWith(
    'corrupt',
    advice(
      `its BitLocker metadata is damaged: ${cause}.`,
      'Restore it from a backup, or try repair-bde in Windows.',
    ),
  );
}

export function unsupported(cause: string, remedy: Remedy = 'Open it in Windows.'): ImgmountError {
  return errorWith('unsupported', advice(`${cause}.`, remedy));
}

export function cutOff(what: string): ImgmountError {
  return errorWith(
    'truncated',
    advice(`it ends before ${what}.`, 'Give the whole disk, not a part of it.'),
  );
}
