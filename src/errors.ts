import { constants } from 'node:os';
import {
  add,
  advice,
  another,
  say,
  USE_SALVAGE,
  worded,
  type Advice,
  type Face,
  type Remedy,
  type Sentence,
} from './advice.js';
import { printable } from './printable.js';

export type ErrorCode =
  | 'not-found'
  | 'exists'
  | 'permission'
  | 'in-use'
  | 'unknown-format'
  | 'unsupported'
  | 'corrupt'
  | 'truncated'
  | 'parent-missing'
  | 'parent-mismatch'
  | 'reference-refused'
  | 'read-only'
  | 'out-of-range'
  | 'invalid-argument'
  | 'no-space'
  | 'io'
  | 'sync-failed'
  | 'mount-failed'
  | 'interrupted';

const DEFAULT_ERRNO: Partial<Record<ErrorCode, string>> = {
  'not-found': 'ENOENT',
  exists: 'EEXIST',
  permission: 'EPERM',
  'in-use': 'EBUSY',
  'read-only': 'EROFS',
  'out-of-range': 'EINVAL',
  'invalid-argument': 'EINVAL',
  'no-space': 'ENOSPC',
  interrupted: 'EINTR',
};

/** Every failure that imgmount expects. The message is one line, safe to print on a terminal. */
export class ImgmountError extends Error {
  override readonly name = 'ImgmountError';
  /** What went wrong, for programs. */
  readonly code: ErrorCode;
  /** The errno that a mount answers with, such as `ENOSPC`. */
  readonly errno: string;

  constructor(code: ErrorCode, message: string, errno?: string) {
    super(printable(message));
    this.code = code;
    this.errno = errno ?? DEFAULT_ERRNO[code] ?? 'EIO';
  }
}

/** Kept beside the errors, as their own members are part of the library's interface. */
const ADVICE = new WeakMap<ImgmountError, Advice>();

/** An error whose `message` is worded for `face`, and which can be worded again for another. */
export function errorWith(
  code: ErrorCode,
  given: Advice,
  errno?: string,
  face?: Face,
): ImgmountError {
  const error = new ImgmountError(code, worded(given, face), errno);
  ADVICE.set(error, given);
  return error;
}

export function adviceOf(error: ImgmountError): Advice {
  return ADVICE.get(error) ?? advice(error.message);
}

/** What went wrong, without the way out, for a warning or a finding. */
export function causeOf(error: unknown): string {
  return error instanceof ImgmountError ? worded(advice(adviceOf(error).cause)) : messageOf(error);
}

/** The same failure, with ways out that only the caller knows. */
export function withRemedies(error: ImgmountError, ...more: Remedy[]): ImgmountError {
  const { cause, remedies } = adviceOf(error);
  return errorWith(error.code, advice(cause, ...remedies, ...more), error.errno);
}

interface Named {
  readonly path: string;
}

/** `cause` and each of the `remedies` are whole sentences. */
export function fileError(
  code: ErrorCode,
  file: Named | string,
  cause: Sentence,
  ...remedies: Remedy[]
): ImgmountError {
  return errorWith(
    code,
    advice(say`${typeof file === 'string' ? file : file.path}: ${cause}`, ...remedies),
  );
}

/** For options that cannot be had, which concerns no file. */
export function usageError(cause: Sentence, ...remedies: Remedy[]): ImgmountError {
  return errorWith('invalid-argument', advice(cause, ...remedies));
}

export function corrupt(file: Named, cause: string): ImgmountError {
  return fileError(
    'corrupt',
    file,
    `${cause}.`,
    say`The image is damaged: run ${another('check')} on it.`,
    USE_SALVAGE,
  );
}

export function truncated(file: Named, what: string): ImgmountError {
  return fileError(
    'truncated',
    file,
    `the file is truncated: ${what} lies past its end.`,
    'Copy or download it again.',
    say`To work with what is left, use ${add('overlay')}.`,
    USE_SALVAGE,
  );
}

export function hasCode<Code extends ErrorCode>(
  error: unknown,
  ...codes: Code[]
): error is ImgmountError & { code: Code } {
  return error instanceof ImgmountError && (codes as ErrorCode[]).includes(error.code);
}

const ERRNO_NAMES = new Map(Object.entries(constants.errno).map(([name, value]) => [value, name]));
// Each of these two numbers has a second name.
ERRNO_NAMES.set(constants.errno.EAGAIN, 'EAGAIN').set(constants.errno.ENOTSUP, 'ENOTSUP');

export function errnoName(number: number): string {
  return ERRNO_NAMES.get(number) ?? 'EIO';
}

/** The errno name of one of our errors or of a failed system call. */
export function errnoOf(error: unknown): string | undefined {
  if (error instanceof ImgmountError) return error.errno;
  const { code, errno } = (error ?? {}) as { code?: unknown; errno?: unknown };
  if (typeof code === 'string' && /^E[A-Z0-9]+$/.test(code)) return code;
  // Node has no name for EDQUOT, ESTALE and some others, but keeps the number.
  return typeof errno === 'number' && errno < 0 ? errnoName(-errno) : undefined;
}

export function messageOf(error: unknown, face?: Face): string {
  if (error instanceof ImgmountError) return worded(adviceOf(error), face);
  return printable(error instanceof Error ? error.message : String(error));
}

/** Runs every step although some throw, and then throws the first error. */
export function runAll(steps: Iterable<() => void>): void {
  const errors: unknown[] = [];
  for (const step of steps) {
    try {
      step();
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
}
