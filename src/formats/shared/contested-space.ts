import { Regions } from '../../disk/host-layout.js';

/** Bounds the memory that a table full of damage takes. */
const MOST_CONTESTED = 2 ** 20;

/**
 * Space that a second entry has claimed. Nothing says which of the two is right, so a check walks
 * its table again, to find the entries that came first and looked sound.
 */
export class ContestedSpace {
  private readonly offsets: number[] = [];
  private readonly reported = new Set<number>();
  private regions: Regions | undefined;

  constructor(private readonly blockBytes: number) {}

  get isEmpty(): boolean {
    return this.offsets.length === 0;
  }

  /** There was too much to remember, so any entry may be in doubt. */
  get overflowed(): boolean {
    return this.offsets.length >= MOST_CONTESTED;
  }

  /** Notes the block of the entry `index`, which has been reported. Call before `rivals`. */
  add(index: number, hostOffset: number): void {
    if (this.overflowed) return;
    this.offsets.push(hostOffset);
    this.reported.add(index);
  }

  /** Whether an entry that has not been reported names some of this space. */
  rivals(index: number, hostOffset: number, length: number): boolean {
    this.regions ??= new Regions('a block', this.blockBytes, this.offsets);
    return !this.reported.has(index) && this.regions.next(hostOffset) < hostOffset + length;
  }
}
