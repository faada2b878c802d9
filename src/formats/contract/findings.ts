import type { GuestRange } from '../../disk/ranges.js';
import { corrupt, truncated } from '../../errors.js';

export type { GuestRange };

export interface Finding {
  readonly kind: 'corruption' | 'leak';
  readonly message: string;
  /**
   * The part of the guest's disk that is unreadable or in doubt. A finding without one is harmless
   * to a reader: `convert` and `commit` go on past it.
   */
  readonly guest?: GuestRange;
}

/** A hash of the whole disk that the image stores. Both values are in hex. */
export interface HashResult {
  readonly algorithm: string;
  readonly stored: string;
  /** Undefined if some of the disk is unreadable. */
  readonly computed: string | undefined;
}

/** Past this many of a kind, findings are only counted. */
const MOST_LISTED = 200;
const MOST_RANGES = 10_000;

/** What a check found, in bounded memory. */
export class Findings {
  corruptions = 0;
  /** In clusters. */
  leaks = 0;
  readonly listed: Finding[] = [];
  /** Every damaged range, in the order found. Past a limit, the last one grows to hold the rest. */
  readonly damaged: GuestRange[] = [];
  /** qemu-img's figures of the same names, where the format counts them. */
  readonly figures: {
    'image-end-offset'?: number;
    'total-clusters'?: number;
    'allocated-clusters'?: number;
    'compressed-clusters'?: number;
  } = {};
  /** Undefined for a format that stores no hash of its disk. */
  hashes: HashResult[] | undefined;
  /** What could not be read from the original disk when the image was made. It is no damage. */
  unacquired: readonly GuestRange[] | undefined;
  cutOff = false;
  private leakReports = 0;

  corruption(message: string, guest?: GuestRange): void {
    if (this.corruptions++ < MOST_LISTED) this.listed.push({ kind: 'corruption', message, guest });
    if (guest) this.noteDamage(guest);
  }

  /** A corruption in which an entry points past the end of the file. */
  pastEnd(what: string, guest?: GuestRange): void {
    this.cutOff = true;
    this.corruption(`${what} lies past the end of the file`, guest);
  }

  /** For a walk made before the file first grows. */
  refuseGrowthIfDamaged(file: { readonly path: string }): void {
    if (this.cutOff) throw truncated(file, 'some of its data');
    const damage = this.listed.find(({ kind }) => kind === 'corruption');
    if (damage) throw corrupt(file, damage.message);
  }

  /** Damage that costs only space. */
  leak(message: string, clusters = 1): void {
    this.leaks += clusters;
    if (this.leakReports++ < MOST_LISTED) this.listed.push({ kind: 'leak', message });
  }

  private noteDamage(range: GuestRange): void {
    const last = this.damaged.at(-1);
    const end = range.offset + range.length;
    const touches = last && range.offset <= last.offset + last.length && end >= last.offset;
    if (!last || (!touches && this.damaged.length < MOST_RANGES)) {
      this.damaged.push(range);
      return;
    }
    const offset = Math.min(last.offset, range.offset);
    const length = Math.max(last.offset + last.length, end) - offset;
    this.damaged[this.damaged.length - 1] = { offset, length };
  }
}
