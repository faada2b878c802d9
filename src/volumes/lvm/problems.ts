import { advice, type Remedy } from '../../advice.js';
import { errorWith, type ImgmountError } from '../../errors.js';

export { attempt, incomplete } from '../shared/problems.js';

const LONGEST_QUOTE = 130;

export const USE_LVM = 'Linux can open it: attach the disk to a machine that has LVM.';

/** Text of the guest, for a message. */
export function quoted(text: string): string {
  return `"${text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}...` : text}"`;
}

/** `cause` is a clause without a full stop, here and below. */
export function damaged(cause: string, remedy?: string): ImgmountError {
  return errorWith(
    'corrupt',
    advice(`${cause}.`, remedy ?? "Repair it with LVM's own tools, on a copy of the disk."),
  );
}

export function unsupported(cause: string, remedy: Remedy = USE_LVM): ImgmountError {
  return errorWith('unsupported', advice(`${cause}.`, remedy));
}

/** A limit on the sum of what many structures claim. */
export class Budget {
  private spent = 0;

  constructor(
    private readonly limit: number,
    private readonly what: string,
  ) {}

  spend(amount: number): void {
    if (this.spent + amount > this.limit)
      throw unsupported(`it needs more than the limit of ${this.limit} ${this.what}`);
    this.spent += amount;
  }
}
