import type { Allocated, HostRange, ZeroMode } from '../../disk/disk.js';
import { ImgmountError, runAll } from '../../errors.js';
import { CompositeDisk, type Area } from './mapped-disk.js';

/**
 * Copies of one disk. The caller gives only legs that are up to date, the best one first. A
 * change goes to every leg, but a power cut can leave them different: a kind that cannot record
 * that in its metadata must not let the mirror be written.
 */
export class MirroredDisk extends CompositeDisk {
  constructor(
    name: string,
    size: number,
    private readonly legs: readonly [Area, ...Area[]],
  ) {
    super(
      name,
      size,
      legs.map(({ disk }) => disk),
    );
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.checkRange(guestOffset, length);
    let failure: ImgmountError | undefined;
    for (const { disk, offset } of this.legs) {
      try {
        return disk.read(buffer, start, length, offset + guestOffset);
      } catch (error) {
        if (!(error instanceof ImgmountError)) throw error;
        failure ??= error;
      }
    }
    throw failure as ImgmountError;
  }

  write(buffer: Buffer, start: number, length: number, guestOffset: number, hold?: boolean): void {
    this.checkChange(guestOffset, length);
    this.onEveryLeg(({ disk, offset }) =>
      disk.write(buffer, start, length, offset + guestOffset, hold),
    );
  }

  zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.checkChange(guestOffset, length);
    this.onEveryLeg(({ disk, offset }) => disk.zero(offset + guestOffset, length, mode));
  }

  allocated(guestOffset: number, length: number): Allocated {
    this.checkRange(guestOffset, length);
    const { disk, offset } = this.legs[0];
    try {
      return disk.allocated(offset + guestOffset, length);
    } catch (error) {
      // Another leg may still have the bytes.
      if (error instanceof ImgmountError && this.legs.length > 1) return { length, zeros: false };
      throw error;
    }
  }

  /** A read that went around this disk could not turn to another leg. */
  locate(guestOffset: number, length: number): HostRange | undefined {
    this.checkRange(guestOffset, length);
    const { disk, offset } = this.legs[0];
    return this.legs.length === 1 ? disk.locate(offset + guestOffset, length) : undefined;
  }

  private onEveryLeg(change: (leg: Area) => void): void {
    runAll(this.legs.map((leg) => () => change(leg)));
  }
}
