type Numbers = Uint32Array | Float64Array;

/** A list of numbers that may grow to millions, at the cost of their own bytes only. */
export class Column {
  length = 0;
  private values: Numbers;

  constructor(private readonly Type: new (length: number) => Numbers) {
    this.values = new Type(8);
  }

  at(index: number): number {
    return this.values[index] as number;
  }

  push(value: number): void {
    if (this.length === this.values.length) {
      const larger = new this.Type(2 * this.length);
      larger.set(this.values);
      this.values = larger;
    }
    this.values[this.length++] = value;
  }

  /** In a rising column, the index of the last value that is no greater, or -1. */
  lastUpTo(value: number): number {
    let [low, high] = [0, this.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.at(middle) <= value) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }
}
