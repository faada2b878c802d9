import type { HostFile } from '../host/host-file.js';
import { Column } from './column.js';
import type { Piece } from './spliced-io.js';

/**
 * The members of one folder that are named by a number and the same ending. There may be millions,
 * so they have no names and are no sources.
 */
export class Series {
  private readonly numbers = new Column(Uint32Array);
  private readonly hostOffsets = new Column(Float64Array);
  private readonly lengths = new Column(Uint32Array);
  private isRising = true;

  /** Their pieces are ranges of `archive`. */
  constructor(readonly archive: HostFile) {}

  get count(): number {
    return this.numbers.length;
  }

  add(number: number, { hostOffset, length }: Piece): void {
    if (this.count > 0 && number <= this.numberAt(this.count - 1)) this.isRising = false;
    this.numbers.push(number);
    this.hostOffsets.push(hostOffset);
    this.lengths.push(length);
  }

  numberAt(index: number): number {
    return this.numbers.at(index);
  }

  pieceAt(index: number): Piece {
    return { hostOffset: this.hostOffsets.at(index), length: this.lengths.at(index) };
  }

  /** Only for a series that is `sorted`. */
  find(number: number): Piece | undefined {
    const index = this.numbers.lastUpTo(number);
    return index >= 0 && this.numberAt(index) === number ? this.pieceAt(index) : undefined;
  }

  /** By rising numbers. Of two members with one number, the later wins. */
  sorted(): Series {
    if (this.isRising) return this;
    const order = new Uint32Array(this.count)
      .map((_, index) => index)
      .sort((a, b) => this.numberAt(a) - this.numberAt(b) || a - b);
    const sorted = new Series(this.archive);
    order.forEach((index, place) => {
      const next = order[place + 1];
      if (next === undefined || this.numberAt(next) !== this.numberAt(index))
        sorted.add(this.numberAt(index), this.pieceAt(index));
    });
    return sorted;
  }
}
