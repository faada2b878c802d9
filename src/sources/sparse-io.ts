import type { HostFile } from '../host/host-file.js';
import { Column } from './column.js';
import { ReadOnlyIo } from './spliced-io.js';

/** The ranges of a file that hold data, which is stored end to end. Neighbours become one. */
export class SparseMap {
  storedBytes = 0;
  /** Of the last range. */
  end = 0;
  private readonly starts = new Column(Float64Array);
  private readonly storedStarts = new Column(Float64Array);

  /** `start` is not before `end`. */
  add(start: number, length: number): void {
    if (length === 0) return;
    if (start > this.end || this.storedBytes === 0) {
      this.starts.push(start);
      this.storedStarts.push(this.storedBytes);
    }
    this.storedBytes += length;
    this.end = start + length;
  }

  /** Where the data or the hole at `offset` ends, and where data is stored. */
  stretchAt(offset: number): { end: number; storedOffset?: number } {
    const { starts, storedStarts } = this;
    const index = starts.lastUpTo(offset);
    const isLast = index === starts.length - 1;
    if (index >= 0) {
      const shift = starts.at(index) - storedStarts.at(index);
      const end = isLast ? this.end : storedStarts.at(index + 1) + shift;
      if (offset < end) return { end, storedOffset: offset - shift };
    }
    return { end: isLast ? Infinity : starts.at(index + 1) };
  }
}

/** A file with holes, from its data without them. */
export class SparseIo extends ReadOnlyIo {
  constructor(
    private readonly stored: Pick<HostFile, 'read'>,
    private readonly map: SparseMap,
    private readonly totalBytes: number,
  ) {
    super();
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const { end, storedOffset } = this.map.stretchAt(offset);
    const count = Math.min(length, Math.min(end, this.totalBytes) - offset);
    if (count <= 0) return 0;
    if (storedOffset === undefined) buffer.fill(0, start, start + count);
    else this.stored.read(buffer, start, count, storedOffset);
    return count;
  }

  size(): number {
    return this.totalBytes;
  }

  seek(offset: number, target: 'data' | 'hole'): number {
    const { end, storedOffset } = this.map.stretchAt(offset);
    return (storedOffset === undefined) === (target === 'hole') ? offset : end;
  }
}
