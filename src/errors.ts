import { constants } from 'node:os';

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

interface Named {
  readonly path: string;
}

/** `problem` gives the cause and then the way out, as whole sentences. */
export function fileError(code: ErrorCode, file: Named | string, problem: string): ImgmountError {
  return new ImgmountError(code, `${typeof file === 'string' ? file : file.path}: ${problem}`);
}

export function corrupt(file: Named, cause: string): ImgmountError {
  return fileError('corrupt', file, `${cause}. The image is damaged: run "imgmount check" on it.`);
}

export function truncated(file: Named, what: string): ImgmountError {
  return fileError(
    'truncated',
    file,
    `the file is truncated: ${what} lies past its end. Copy or download it again; ` +
      'to work with what is left, use --read-only or --overlay FILE.',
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

export function messageOf(error: unknown): string {
  return printable(error instanceof Error ? error.message : String(error));
}

/**
 * Escapes control and direction characters, so that text from an image cannot steer a terminal,
 * and the bytes of a file name that are not UTF-8.
 */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu,
    (character) => {
      const hex = character
        .charCodeAt(0)
        .toString(16)
        .replace(/^dc(?=[89a-f].)/, '');
      return hex.length > 2 ? `\\u${hex.padStart(4, '0')}` : `\\x${hex.padStart(2, '0')}`;
    },
  );
}

/** Quotes a word so that a message's command can be pasted into a shell. */
export function shellQuote(word: string): string {
  if (printable(word) !== word) return `$'${printable(word.replace(/['\\]/g, '\\$&'))}'`;
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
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
