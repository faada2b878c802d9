import { fileError, hasCode } from '../errors.js';
import type { HostFile } from '../host/host-file.js';
import { alignDown, alignUp, formatSize, MiB } from '../units.js';

export interface Space {
  readonly hostOffset: number;
  readonly length: number;
  /** As `Allocation.zeroed`. */
  readonly zeroed: boolean;
}

export interface TailSpaceOptions {
  /**
   * Called before the file first grows. Returns where unused space starts, aligned as the format
   * needs. Throws `truncated` if any entry points past the file's end: growing a cut-off image
   * would turn its errors into wrong bytes.
   */
  findEnd(): number;
  /** The offset that the format's entries cannot reach past. */
  readonly limit?: number;
  /**
   * Makes the file hold space up to `end`, more or less than before. Replaces the plain truncate
   * where the format has a footer to move or a counter to keep. A barrier follows.
   */
  resize?(end: number): void;
}

const FIRST_BATCH = MiB;
const LARGEST_BATCH = 256 * MiB;
/** Where a request must wait while the batch is filled with zeros. */
const LARGEST_WRITTEN_BATCH = 4 * MiB;

/**
 * Hands out space at the end of a file. It grows the file durably, in batches, so that an entry
 * written without a barrier can only ever point at zeros inside the file.
 */
export class TailSpace {
  private next: number | undefined;
  private reservedEnd = 0;
  /** Space before this was in the file already, and may hold anything. */
  private zeroedFrom = 0;
  private batchBytes = FIRST_BATCH;
  private grown = false;
  /** Oldest first, each with the file's barrier count at its release. */
  private readonly freed: (Space & { barrier: number })[] = [];

  constructor(
    private readonly file: HostFile,
    private readonly options: TailSpaceOptions,
  ) {}

  /** Between one and `count` contiguous units. */
  take(unitBytes: number, count = 1): Space {
    const reused = this.reuse(unitBytes, count);
    if (reused) return reused;
    if (this.next === undefined) {
      this.reservedEnd = this.next = this.options.findEnd();
      this.zeroedFrom = this.file.regular ? this.file.size : Infinity;
    }
    const hostOffset = this.next;
    const limit = Math.min(
      this.options.limit ?? Number.MAX_SAFE_INTEGER,
      this.file.regular ? Infinity : this.file.size,
    );
    const length = Math.min(count * unitBytes, alignDown(limit - hostOffset, unitBytes));
    if (length <= 0) {
      throw fileError(
        'no-space',
        this.file,
        `it cannot grow past ${formatSize(limit)}. Copy it to qcow2 with "imgmount convert".`,
      );
    }
    if (hostOffset + length > this.reservedEnd) {
      const spare = Math.min(this.batchBytes, limit - hostOffset - length);
      this.reserve(hostOffset + length, alignDown(spare, unitBytes));
    }
    this.next = hostOffset + length;
    return { hostOffset, length, zeroed: hostOffset >= this.zeroedFrom };
  }

  /** One unit that holds zeros durably, so that a new table can be linked without a barrier. */
  takeZeroed(unitBytes: number): number {
    const { hostOffset, zeroed } = this.take(unitBytes);
    if (!zeroed) {
      this.file.zero(hostOffset, unitBytes, 'punch');
      this.file.sync();
    }
    return hostOffset;
  }

  /**
   * Takes back space that no entry in the file points to any longer. It is punched now, and used
   * again only after a barrier has made both the entry's removal and the hole durable.
   */
  free(hostOffset: number, length: number): void {
    let zeroed = false;
    try {
      zeroed = this.file.release(hostOffset, length) && hostOffset + length <= this.file.size;
    } finally {
      this.freed.push({ hostOffset, length, zeroed, barrier: this.file.barriers });
    }
  }

  /** Cuts the unused tail off. Everything else must be durable. */
  finish(): void {
    if (this.next === undefined || !this.grown) return;
    let end = this.next;
    for (const space of this.freed.splice(0).sort((a, b) => b.hostOffset - a.hostOffset)) {
      if (space.hostOffset + space.length === end) end = space.hostOffset;
    }
    this.reservedEnd = this.next = end;
    this.resize(end);
    this.file.sync();
    this.zeroedFrom = this.file.regular ? this.file.size : Infinity;
    this.grown = false;
  }

  private reuse(unitBytes: number, count: number): Space | undefined {
    const index = this.freed.findIndex(({ length }) => length >= unitBytes);
    const space = this.freed[index];
    if (!space || space.barrier === this.file.barriers) return undefined;
    const length = Math.min(count * unitBytes, alignDown(space.length, unitBytes));
    if (length === space.length) this.freed.splice(index, 1);
    else {
      const rest = { hostOffset: space.hostOffset + length, length: space.length - length };
      this.freed[index] = { ...space, ...rest };
    }
    return { hostOffset: space.hostOffset, length, zeroed: space.zeroed };
  }

  private reserve(neededEnd: number, spareBytes: number): void {
    this.grown = true;
    let end = neededEnd + spareBytes;
    try {
      this.resize(end);
    } catch (error) {
      // Where files are not sparse or their size is capped, the need may fit without the batch.
      if (spareBytes === 0 || !hasCode(error, 'no-space')) throw error;
      this.resize((end = neededEnd));
    }
    this.file.sync();
    this.reservedEnd = end;
    const largest = this.file.growsByHoles ? LARGEST_BATCH : LARGEST_WRITTEN_BATCH;
    this.batchBytes = Math.min(alignUp(this.batchBytes * 4, MiB), largest);
  }

  private resize(end: number): void {
    if (this.options.resize) this.options.resize(end);
    else if (this.file.regular) this.file.truncate(end);
  }
}
