import type { HostRange } from '../../disk/disk.js';
import { fileError, ImgmountError } from '../../errors.js';
import { CompositeDisk, type Area } from './mapped-disk.js';
import { attempt } from './problems.js';

/**
 * A disk that can do without some of its members, for reading. The caller gives undefined for
 * each member that is missing or out of date.
 */
export abstract class RedundantDisk extends CompositeDisk {
  protected readonly present: readonly Area[];

  constructor(
    name: string,
    size: number,
    protected readonly areas: readonly (Area | undefined)[],
  ) {
    const present = areas.filter((area) => area !== undefined);
    super(
      name,
      size,
      present.map(({ disk }) => disk),
    );
    this.present = present;
  }

  /** Whether the members that it has hold all of its bytes. */
  abstract get hasEnough(): boolean;

  override get writable(): boolean {
    return false;
  }

  write(_buffer: Buffer, _start: number, length: number, guestOffset: number): void {
    this.checkChange(guestOffset, length);
  }

  zero(guestOffset: number, length: number): void {
    this.checkChange(guestOffset, length);
  }

  /** A read that went around this disk could not turn to the other members. */
  locate(guestOffset: number, length: number): HostRange | undefined {
    this.checkRange(guestOffset, length);
    return undefined;
  }

  /** Returns why not, if it could not. */
  protected tryRead(
    member: number,
    buffer: Buffer,
    start: number,
    length: number,
    areaOffset: number,
  ): Failure | undefined {
    const area = this.areas[member];
    if (!area) return 'missing';
    const result = attempt(() => area.disk.read(buffer, start, length, area.offset + areaOffset));
    return result instanceof ImgmountError ? result : undefined;
  }

  protected errorFor(failure: Failure): ImgmountError {
    return failure === 'missing'
      ? fileError('not-found', this.name, 'too many of its members are missing.')
      : failure;
  }
}

export type Failure = ImgmountError | 'missing';
