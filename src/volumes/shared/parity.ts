import type { Allocated } from '../../disk/disk.js';
import { KiB } from '../../units.js';
import { addMultiple, divide, powerOfTwo } from './galois.js';
import type { Area } from './mapped-disk.js';
import type { ParityLayout, Row } from './parity-layouts.js';
import { RedundantDisk, type Failure } from './redundant.js';
import { allocatedRows } from './rows.js';

export interface ParityGeometry {
  readonly layout: ParityLayout;
  readonly chunkBytes: number;
  /** Throws if the parity may not match the data in this range of the areas, as after a crash. */
  readonly checkParity?: (areaOffset: number, length: number) => void;
}

/** A chunk is rebuilt in pieces of this size, which stay in the processor's cache. */
const PIECE_BYTES = 128 * KiB;

/**
 * RAID 4, 5 or 6, for reading. What a member lacks, or fails to read, is rebuilt from the others.
 * There are more members than the layout has parities, and at most 255.
 */
export class ParityDisk extends RedundantDisk {
  private readonly dataMembers: number;
  private readonly rows: Row[] = [];
  private scratch: { sum: Int32Array; term: Int32Array } | undefined;

  constructor(
    name: string,
    size: number,
    areas: readonly (Area | undefined)[],
    private readonly geometry: ParityGeometry,
  ) {
    super(name, size, areas);
    this.dataMembers = areas.length - geometry.layout.parities;
  }

  get hasEnough(): boolean {
    return this.present.length >= this.dataMembers;
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.checkRange(guestOffset, length);
    for (let done = 0; done < length;) {
      const { row, member, areaOffset, count } = this.map(guestOffset + done, length - done);
      const failure = this.tryRead(member, buffer, start + done, count, areaOffset);
      for (let into = 0; failure && into < count; into += PIECE_BYTES) {
        const at = start + done + into;
        const piece = buffer.subarray(at, at + Math.min(PIECE_BYTES, count - into));
        this.rebuild(piece, row, member, areaOffset + into, failure);
      }
      done += count;
    }
  }

  allocated(guestOffset: number, length: number): Allocated {
    this.checkRange(guestOffset, length);
    if (!this.hasEnough) return { length, zeros: false };
    const { present: areas } = this;
    const { chunkBytes: shareBytes, checkParity } = this.geometry;
    const check = areas.length < this.areas.length ? checkParity : undefined;
    const rowBytes = shareBytes * this.dataMembers;
    return allocatedRows({ areas, rowBytes, shareBytes, check }, guestOffset, length);
  }

  private map(
    guestOffset: number,
    length: number,
  ): { row: Row; member: number; areaOffset: number; count: number } {
    const { chunkBytes, layout } = this.geometry;
    const members = this.areas.length;
    const into = guestOffset % chunkBytes;
    const chunk = (guestOffset - into) / chunkBytes;
    const index = Math.floor(chunk / this.dataMembers);
    const phase = index % layout.period(members);
    const row = (this.rows[phase] ??= layout.row(phase, members));
    return {
      row,
      member: row.data[chunk % this.dataMembers] as number,
      areaOffset: index * chunkBytes + into,
      count: Math.min(length, chunkBytes - into),
    };
  }

  private rebuild(
    piece: Buffer,
    row: Row,
    member: number,
    areaOffset: number,
    failure: Failure,
  ): void {
    const { length } = piece;
    this.geometry.checkParity?.(areaOffset, length);
    const words = Math.ceil(length / Int32Array.BYTES_PER_ELEMENT);
    const { sum, term } = (this.scratch ??= { sum: newPiece(), term: newPiece() });
    const termBytes = Buffer.from(term.buffer);
    const lost = this.areas.flatMap((area, other) => (area || other === member ? [] : other));
    let cause = failure;

    // Each member that fails is left out of the next try.
    for (let terms; (terms = termsOf(row, member, lost));) {
      sum.fill(0, 0, words);
      const failed = terms.find(([other, factor]) => {
        const error = this.tryRead(other, termBytes, 0, length, areaOffset);
        if (!error) addMultiple(sum, term, factor, words);
        else if (cause === 'missing') cause = error;
        return error;
      });
      if (!failed) return piece.set(new Uint8Array(sum.buffer, 0, length));
      lost.push(failed[0]);
    }
    throw this.errorFor(cause);
  }
}

const newPiece = (): Int32Array => new Int32Array(PIECE_BYTES / Int32Array.BYTES_PER_ELEMENT);

type Term = readonly [member: number, factor: number];

/** The multiples of other members' chunks whose sum is the `wanted` one, without the `lost` ones. */
function termsOf({ data, p, q }: Row, wanted: number, lost: readonly number[]): Term[] | undefined {
  const others = data.filter((member) => member !== wanted && !lost.includes(member));
  const [unknown, ...more] = lost.filter((member) => member !== q?.member);
  if (unknown === undefined) return [p, ...others].map((member) => [member, 1]);
  if (!q || more.length > 0 || lost.includes(q.member)) return undefined;
  // In Q + k * P, each data chunk has its own weight plus k. This k cancels the unknown one.
  const weight = (member: number): number => powerOfTwo(q.exponents[member] as number);
  const k = unknown === p ? 0 : weight(unknown);
  const terms: Term[] = [[q.member, 1], ...others.map((one): Term => [one, weight(one) ^ k])];
  if (unknown !== p) terms.push([p, k]);
  return terms.map(([member, factor]) => [member, divide(factor, weight(wanted) ^ k)]);
}
