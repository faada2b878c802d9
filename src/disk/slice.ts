import { checkRange } from './chain.js';
import { DiskFilter, type Allocated, type Disk, type HostRange, type ZeroMode } from './disk.js';

/** A stretch of a disk, such as a partition, as a disk of its own. */
export class Slice extends DiskFilter {
  constructor(
    inner: Disk,
    private readonly name: string,
    private readonly start: number,
    private readonly length: number,
    private readonly ownSectorBytes = inner.sectorBytes,
  ) {
    super(inner);
  }

  override get size(): number {
    return this.length;
  }

  override get sectorBytes(): number | undefined {
    return this.ownSectorBytes;
  }

  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.inner.read(buffer, start, length, this.shift(guestOffset, length));
  }

  override write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void {
    this.inner.write(buffer, start, length, this.shift(guestOffset, length), hold);
  }

  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.inner.zero(this.shift(guestOffset, length), length, mode);
  }

  override allocated(guestOffset: number, length: number): Allocated {
    return this.inner.allocated(this.shift(guestOffset, length), length);
  }

  override locate(guestOffset: number, length: number): HostRange | undefined {
    return this.inner.locate(this.shift(guestOffset, length), length);
  }

  /** The whole disk belongs to its owner. */
  override close(): void {}

  private shift(guestOffset: number, length: number): number {
    checkRange(this.name, this.length, guestOffset, length);
    return this.start + guestOffset;
  }
}
