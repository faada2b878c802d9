import { expect } from 'vitest';
import { EFFORT } from './random.js';

/** An unlucky seed gets up to this many times the usual rounds to reach the floors. */
const PATIENCE = 10;

/**
 * Counts how far the rounds of a random test get. A test that accepts errors needs floors, such as
 * `{ read: 20 }`, or it would pass if everything were refused.
 */
export class Tally {
  counts = {};
  done = 0;

  constructor(rounds = 0, floors = {}) {
    this.rounds = rounds * EFFORT;
    this.floors = floors;
  }

  add(what, amount = 1) {
    this.counts[what] = (this.counts[what] ?? 0) + Number(amount);
  }

  /** The condition of the test's loop. It fails the test if the floors stay out of reach. */
  wantsRound() {
    const lacking = Object.entries(this.floors)
      .filter(([what, floor]) => (this.counts[what] ?? 0) < floor)
      .map(([what, floor]) => `${what}: ${this.counts[what] ?? 0}, not ${floor}`);
    if (this.done >= PATIENCE * this.rounds)
      expect(lacking, `after ${this.done} rounds`).toEqual([]);
    return this.done++ < this.rounds || lacking.length > 0;
  }
}
