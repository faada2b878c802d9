import { USE_OVERLAY } from '../../advice.js';
import type { Allocation, Driver, Run } from '../../disk/driver.js';
import { fileError } from '../../errors.js';
import { SECTOR } from '../../units.js';

/** An extent that is never written. */
export abstract class ClosedExtent implements Driver {
  readonly granuleBytes: number;

  constructor(
    /** For messages. */
    protected readonly path: string,
    readonly size: number,
    readonly clusterBytes = SECTOR,
  ) {
    this.granuleBytes = clusterBytes;
  }

  abstract map(guestOffset: number, length: number): Run;

  allocate(): Allocation {
    throw fileError(
      'read-only',
      this.path,
      'this part of the disk is an extent that cannot be written.',
      USE_OVERLAY,
    );
  }

  sync(): void {}
}

export class ZeroExtent extends ClosedExtent {
  map(_guestOffset: number, length: number): Run {
    return { kind: 'zero', length };
  }
}

export class NoAccessExtent extends ClosedExtent {
  map(): Run {
    throw fileError(
      'io',
      this.path,
      'this part of the disk is a NOACCESS extent. To read it, make it RDONLY in the descriptor.',
    );
  }
}

/** An extent whose file cannot be opened. */
export class LostExtent extends ClosedExtent {
  constructor(
    path: string,
    size: number,
    private readonly error: Error,
  ) {
    super(path, size);
  }

  map(): Run {
    throw this.error;
  }
}

/** An extent of any type that the descriptor marks RDONLY. */
export class ReadOnlyExtent extends ClosedExtent {
  constructor(
    path: string,
    private readonly inner: Driver,
  ) {
    super(path, inner.size, inner.clusterBytes);
  }

  map(guestOffset: number, length: number): Run {
    const run = this.inner.map(guestOffset, length);
    return run.kind === 'data' ? { ...run, inPlace: false } : run;
  }
}
