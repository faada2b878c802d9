import type { Advice } from '../advice.js';

export type Status = 'clean' | 'repairable' | 'repaired' | 'beyond-repair' | 'not-checked';

export interface Verdict {
  readonly name: string;
  readonly type?: string;
  readonly status: Status;
  /** Its share of the exit code. */
  readonly code: number;
  readonly note?: Advice;
  readonly checker?: string;
  /** What the checker printed, if it found anything. */
  readonly output?: string;
}

/** As for fsck(8), which also adds them up. */
export const FSCK_CODES = {
  clean: 0,
  repaired: 1,
  repairable: 4,
  'beyond-repair': 4,
  'not-checked': 8,
};

export function verdict(
  name: string,
  type: string | undefined,
  status: Status,
  note?: Advice,
): Verdict {
  return { name, type, status, code: FSCK_CODES[status], note };
}
