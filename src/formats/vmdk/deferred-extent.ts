import type { Allocation, Clearing, Driver, Run } from '../../disk/driver.js';
import type { ZeroMode } from '../../host/file-io.js';
import { SECTOR } from '../../units.js';

/** An extent whose header is read when its range is first used, and again if that failed. */
export class DeferredExtent implements Driver {
  loaded: Driver | undefined;

  constructor(
    readonly size: number,
    private readonly load: () => Driver,
  ) {}

  get clusterBytes(): number {
    return this.loaded?.clusterBytes ?? SECTOR;
  }

  get granuleBytes(): number {
    return this.loaded?.granuleBytes ?? SECTOR;
  }

  map(guestOffset: number, length: number): Run {
    return this.driver.map(guestOffset, length);
  }

  allocate(guestOffset: number, length: number): Allocation {
    return this.driver.allocate(guestOffset, length);
  }

  clear(guestOffset: number, length: number, mode: ZeroMode): Clearing {
    return this.driver.clear?.(guestOffset, length, mode) ?? { done: false, length };
  }

  sync(): void {
    this.loaded?.sync();
  }

  private get driver(): Driver {
    return (this.loaded ??= this.load());
  }
}
