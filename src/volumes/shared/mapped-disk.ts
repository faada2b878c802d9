import { checkRange } from '../../disk/chain.js';
import type { Allocated, Disk, HostRange, ZeroMode } from '../../disk/disk.js';
import { fileError, runAll } from '../../errors.js';
import { SECTOR } from '../../units.js';

/** A disk from some byte on. */
export interface Area {
  readonly disk: Disk;
  readonly offset: number;
}

/** What every disk that is made of other disks has in common. */
export abstract class CompositeDisk implements Disk {
  readonly sectorBytes: number;
  private readonly members: readonly Disk[];

  constructor(
    protected readonly name: string,
    readonly size: number,
    members: readonly Disk[],
    leastSectorBytes = SECTOR,
  ) {
    this.members = [...new Set(members)];
    this.sectorBytes = this.members.reduce(
      (largest, { sectorBytes = SECTOR }) => Math.max(largest, sectorBytes),
      leastSectorBytes,
    );
  }

  get writable(): boolean {
    return this.members.every(isWritable);
  }

  get holding(): boolean {
    return this.members.some(isHolding);
  }

  abstract read(buffer: Buffer, start: number, length: number, guestOffset: number): void;
  abstract write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void;
  abstract zero(guestOffset: number, length: number, mode: ZeroMode): void;
  abstract allocated(guestOffset: number, length: number): Allocated;
  abstract locate(guestOffset: number, length: number): HostRange | undefined;

  settle(): void {
    runAll(this.members.map((member) => () => member.settle()));
  }

  flush(): void {
    runAll(this.members.map((member) => () => member.flush()));
  }

  /** The members belong to their owners. */
  close(): void {}

  protected checkRange(guestOffset: number, length: number): void {
    checkRange(this.name, this.size, guestOffset, length);
  }

  /** Comes first, so that a change which one member would refuse reaches none. */
  protected checkChange(guestOffset: number, length: number): void {
    if (!this.writable) throw fileError('read-only', this.name, 'it is open for reading only.');
    this.checkRange(guestOffset, length);
  }
}

const isWritable = (disk: Disk): boolean => disk.writable;
const isHolding = (disk: Disk): boolean => disk.holding;

/** Where some bytes lie. Without a disk they lie nowhere, and read as zeros. */
export interface Place {
  readonly disk: Disk | undefined;
  readonly offset: number;
  readonly length: number;
}

/** A disk whose every byte lies in one place. A subclass only says where. */
export abstract class MappedDisk extends CompositeDisk {
  private readonly found = { disk: undefined as Disk | undefined, offset: 0, length: 0 };

  /** The place of between 1 and `length` bytes. It is valid until the next call. */
  protected abstract map(guestOffset: number, length: number): Place;

  /** Makes the answer of `map`. One object serves every request. */
  protected place(disk: Disk | undefined, offset: number, length: number): Place {
    const { found } = this;
    found.disk = disk;
    found.offset = offset;
    found.length = length;
    return found;
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.checkRange(guestOffset, length);
    for (let done = 0; done < length;) {
      const { disk, offset, length: count } = this.map(guestOffset + done, length - done);
      if (disk) disk.read(buffer, start + done, count, offset);
      else buffer.fill(0, start + done, start + done + count);
      done += count;
    }
  }

  write(buffer: Buffer, start: number, length: number, guestOffset: number, hold?: boolean): void {
    this.checkChange(guestOffset, length);
    for (let done = 0; done < length;) {
      const { disk, offset, length: count } = this.map(guestOffset + done, length - done);
      this.required(disk).write(buffer, start + done, count, offset, hold);
      done += count;
    }
  }

  zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.checkChange(guestOffset, length);
    for (let done = 0; done < length;) {
      const { disk, offset, length: count } = this.map(guestOffset + done, length - done);
      disk?.zero(offset, count, mode);
      done += count;
    }
  }

  allocated(guestOffset: number, length: number): Allocated {
    this.checkRange(guestOffset, length);
    if (length === 0) return { length, zeros: false };
    const { disk, offset, length: count } = this.map(guestOffset, length);
    return disk ? disk.allocated(offset, count) : { length: count, zeros: true };
  }

  locate(guestOffset: number, length: number): HostRange | undefined {
    this.checkRange(guestOffset, length);
    if (length === 0) return undefined;
    const { disk, offset, length: count } = this.map(guestOffset, length);
    return count === length ? disk?.locate(offset, length) : undefined;
  }

  private required(disk: Disk | undefined): Disk {
    if (!disk) throw fileError('read-only', this.name, 'it has no space for these bytes.');
    return disk;
  }
}
