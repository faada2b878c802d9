import type { Allocated } from '../../disk/disk.js';
import type { Area } from './mapped-disk.js';
import { RedundantDisk, type Failure } from './redundant.js';
import { allocatedRows } from './rows.js';

export interface CopiesGeometry {
  readonly chunkBytes: number;
  /** The copies of a chunk that lie side by side, on neighbouring members. */
  readonly near: number;
  /** How often all of those are repeated, each time moved on by `near` members. */
  readonly far: number;
  /** From one such repetition to the next, on a member. */
  readonly strideBytes: number;
  /** Each row is repeated right after itself, and not in a later part of the members. */
  readonly isOffset: boolean;
}

/** RAID 10, for reading. Each chunk is read from the first of its copies that can be read. */
export class StripedCopiesDisk extends RedundantDisk {
  constructor(
    name: string,
    size: number,
    areas: readonly (Area | undefined)[],
    private readonly geometry: CopiesGeometry,
  ) {
    super(name, size, areas);
  }

  /** The members of the copies repeat after as many chunks as there are members. */
  get hasEnough(): boolean {
    return this.areas.every((_, chunk) =>
      this.copiesOf(chunk).some(({ member }) => this.areas[member]),
    );
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.checkRange(guestOffset, length);
    const { chunkBytes } = this.geometry;
    for (let done = 0; done < length;) {
      const into = (guestOffset + done) % chunkBytes;
      const count = Math.min(length - done, chunkBytes - into);
      let cause: Failure = 'missing';
      const isRead = this.copiesOf((guestOffset + done - into) / chunkBytes).some((copy) => {
        const failure = this.tryRead(copy.member, buffer, start + done, count, copy.offset + into);
        if (failure && cause === 'missing') cause = failure;
        return !failure;
      });
      if (!isRead) throw this.errorFor(cause);
      done += count;
    }
  }

  allocated(guestOffset: number, length: number): Allocated {
    this.checkRange(guestOffset, length);
    const { chunkBytes, near, far, strideBytes, isOffset } = this.geometry;
    if (!this.hasEnough) return { length, zeros: false };
    const areas = Array.from({ length: isOffset ? 1 : far }, (_, repetition) =>
      this.present.map(({ disk, offset }) => ({ disk, offset: offset + repetition * strideBytes })),
    ).flat();
    const rowBytes = chunkBytes * this.areas.length;
    const shareBytes = chunkBytes * near * (isOffset ? far : 1);
    return allocatedRows({ areas, rowBytes, shareBytes }, guestOffset, length);
  }

  /** In the order in which md takes them as the source of a resync. */
  private copiesOf(chunk: number): { member: number; offset: number }[] {
    const { chunkBytes, near, far, strideBytes, isOffset } = this.geometry;
    const members = this.areas.length;
    const copies = [];
    for (let place = chunk * near; place < (chunk + 1) * near; place++) {
      const offset = Math.floor(place / members) * chunkBytes * (isOffset ? far : 1);
      for (let repetition = 0; repetition < far; repetition++)
        copies.push({
          member: (place + repetition * near) % members,
          offset: offset + repetition * strideBytes,
        });
    }
    return copies;
  }
}
