/** Which members hold the chunks of one row. */
export interface Row {
  /** In the order of the disk's own chunks. */
  readonly data: readonly number[];
  /** The XOR of the data. */
  readonly p: number;
  /** RAID 6's second sum. It holds each member's data times 2 to the power of `exponents[member]`. */
  readonly q?: { readonly member: number; readonly exponents: readonly number[] };
}

export interface ParityLayout {
  readonly parities: 1 | 2;
  /** The number of rows after which it repeats. */
  period(members: number): number;
  row(index: number, members: number): Row;
}

/** Where a row's first parity chunk lies. */
type Rotation = (row: number, members: number) => number;
const left: Rotation = (row, members) => members - 1 - (row % members);
const right: Rotation = (row, members) => row % members;
const first: Rotation = () => 0;
const last: Rotation = (_row, members) => members - 1;

/** A row's data starts on the first member, or it follows the parity and wraps around. */
type Order = 'restart' | 'continue';

/** Every member once, from `start` on, except for some. */
function around(members: number, start: number, ...except: number[]): number[] {
  return Array.from({ length: members }, (_, step) => (start + step) % members).filter(
    (member) => !except.includes(member),
  );
}

function single(rotation: Rotation, order: Order): ParityLayout {
  return {
    parities: 1,
    period: (members) => members,
    row(index, members) {
      const p = rotation(index, members);
      return { data: around(members, order === 'restart' ? 0 : p, p), p };
    },
  };
}

/** md numbers the data for Q from the member after Q on. DDF takes each member's own number. */
function withQ({ data, p }: Row, member: number, members: number, isDdf = false): Row {
  const numbered = isDdf ? around(members, 0) : around(members, member, p, member);
  const exponents = around(members, 0).map((one) => numbered.indexOf(one));
  return { data, p, q: { member, exponents } };
}

function double(rotation: Rotation, order: Order, { isDdf = false, qStep = 1 } = {}): ParityLayout {
  return {
    parities: 2,
    period: (members) => members,
    row(index, members) {
      const p = rotation(index, members);
      const q = (p + qStep + members) % members;
      const data = around(members, order === 'restart' ? 0 : p, p, q);
      return withQ({ data, p }, q, members, isDdf);
    },
  };
}

/** What a RAID 5 becomes when it is given one more member, which holds all of Q. */
function withLastQ(layout: ParityLayout): ParityLayout {
  return {
    parities: 2,
    period: (members) => members - 1,
    row: (index, members) => withQ(layout.row(index, members - 1), members - 1, members),
  };
}

/** By mdadm's names. RAID 4 is `parity-last`. */
export const RAID5_LAYOUTS = {
  'left-asymmetric': single(left, 'restart'),
  'right-asymmetric': single(right, 'restart'),
  'left-symmetric': single(left, 'continue'),
  'right-symmetric': single(right, 'continue'),
  'parity-first': single(first, 'restart'),
  'parity-last': single(last, 'restart'),
};

export const RAID6_LAYOUTS = {
  'left-asymmetric': double(left, 'restart'),
  'right-asymmetric': double(right, 'restart'),
  'left-symmetric': double(left, 'continue'),
  'right-symmetric': double(right, 'continue'),
  'parity-first': double(first, 'restart'),
  'parity-last': withLastQ(RAID5_LAYOUTS['parity-last']),
  'ddf-zero-restart': double(right, 'restart', { isDdf: true }),
  'ddf-N-restart': double((row, members) => left(row + 1, members), 'restart', { isDdf: true }),
  'ddf-N-continue': double(left, 'continue', { isDdf: true, qStep: -1 }),
  'left-asymmetric-6': withLastQ(RAID5_LAYOUTS['left-asymmetric']),
  'right-asymmetric-6': withLastQ(RAID5_LAYOUTS['right-asymmetric']),
  'left-symmetric-6': withLastQ(RAID5_LAYOUTS['left-symmetric']),
  'right-symmetric-6': withLastQ(RAID5_LAYOUTS['right-symmetric']),
  'parity-first-6': withLastQ(RAID5_LAYOUTS['parity-first']),
};
