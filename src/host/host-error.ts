import { advice } from '../advice.js';
import { NotAtHand } from '../at-hand.js';
import { errnoOf, errorWith, ImgmountError, messageOf, type ErrorCode } from '../errors.js';

type Explanation = readonly [code: ErrorCode, cause: string, remedy: string];

const CHECK_PATH = 'Check the path.';
const MAKE_ROOM = 'Free some space there, or enlarge it, and try again.';
const DISCONNECTED: Explanation = [
  'io',
  'its filesystem does not answer',
  'Check the server or the drive, and mount that again.',
];
const EXPLANATIONS: Record<string, Explanation> = {
  ENOENT: ['not-found', 'there is no such file or directory', CHECK_PATH],
  ENOTDIR: ['not-found', 'a part of the path is not a directory', CHECK_PATH],
  ENAMETOOLONG: ['not-found', 'the name is too long', CHECK_PATH],
  ELOOP: ['not-found', 'its symbolic links form a loop', CHECK_PATH],
  EEXIST: ['exists', 'it exists already', 'Choose another name.'],
  EACCES: ['permission', 'permission denied', 'Change its permissions, or use sudo.'],
  EPERM: ['permission', 'the operation is not permitted', 'Check its permissions and attributes.'],
  EROFS: ['read-only', 'it is on a read-only filesystem', 'Choose a place that can be written.'],
  ETXTBSY: ['in-use', 'another program has it open', 'Stop that first.'],
  EBUSY: ['in-use', 'it is in use', 'Unmount it first.'],
  ENOSPC: ['no-space', 'its filesystem is full', MAKE_ROOM],
  EDQUOT: ['no-space', 'the disk quota is used up', MAKE_ROOM],
  EFBIG: [
    'no-space',
    'its filesystem allows no larger file (on FAT, 4 GiB)',
    'Move the image to another one.',
  ],
  EILSEQ: ['io', 'its filesystem does not allow this name', 'Choose another.'],
  EINTR: ['io', 'its filesystem keeps interrupting the call', 'Check the server or the drive.'],
  ESTALE: ['io', 'it was removed or replaced on the file server', 'Open it again.'],
  ENOTCONN: DISCONNECTED,
  ECONNABORTED: DISCONNECTED,
  ETIMEDOUT: DISCONNECTED,
  EHOSTUNREACH: DISCONNECTED,
  EMFILE: ['io', 'too many files are open', 'Raise the limit with "ulimit -n".'],
  EIO: [
    'io',
    'the storage reports an I/O error',
    'See dmesg, and copy the image to sound storage.',
  ],
};

/** Turns a failed system call into an error that names the file and keeps the errno. */
export function hostError(error: unknown, path: string, action: string): ImgmountError {
  if (error instanceof NotAtHand) throw error;
  if (error instanceof ImgmountError) return error;
  const errno = errnoOf(error);
  const [code, cause, remedy] =
    EXPLANATIONS[errno ?? ''] ??
    (errno
      ? ['io', `its filesystem answers ${errno}`, 'See dmesg, or use another filesystem.']
      : ['io', messageOf(error)]);
  return errorWith(code, advice(`${path}: cannot ${action}: ${cause}.`, remedy), errno);
}

/** So that a filesystem which never answers anything else cannot make us spin. */
const MOST_INTERRUPTIONS = 100;

/** Whether a call that has failed `count` times should be made again. FUSE and SMB give EINTR. */
export function isWorthRepeating(error: unknown, count: number): boolean {
  return (
    !(error instanceof ImgmountError) && errnoOf(error) === 'EINTR' && count < MOST_INTERRUPTIONS
  );
}

/** Runs system calls on `path`, again if interrupted, and throws their failure as `hostError`. */
export function onHost<Result>(path: string, action: string, calls: () => Result): Result {
  for (let failures = 1; ; failures++) {
    try {
      return calls();
    } catch (error) {
      if (!isWorthRepeating(error, failures)) throw hostError(error, path, action);
    }
  }
}
