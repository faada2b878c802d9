import type { Disk } from '../../disk/disk.js';
import { firstIndex } from '../../disk/sorted.js';
import { MappedDisk, type Area, type Place } from '../shared/mapped-disk.js';
import { JOURNAL_BLOCK, type Patches } from './journal.js';

/** An area, some of whose blocks are read from the journal. */
export class PatchedDisk extends MappedDisk {
  private readonly starts: Float64Array;

  constructor(
    name: string,
    private readonly area: Area,
    private readonly journal: Disk,
    private readonly patches: Patches,
  ) {
    super(name, area.disk.size - area.offset, [area.disk, journal]);
    this.starts = Float64Array.from(patches.keys()).sort();
  }

  protected map(guestOffset: number, length: number): Place {
    const { starts, area } = this;
    const into = guestOffset % JOURNAL_BLOCK;
    const block = this.patches.get(guestOffset - into);
    if (block !== undefined)
      return this.place(this.journal, block + into, Math.min(length, JOURNAL_BLOCK - into));
    const next = starts[firstIndex(starts.length, (at) => (starts[at] as number) > guestOffset)];
    const count = Math.min(length, (next ?? Infinity) - guestOffset);
    return this.place(area.disk, area.offset + guestOffset, count);
  }
}
