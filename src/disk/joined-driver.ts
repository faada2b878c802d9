import { runAll } from '../errors.js';
import type { ZeroMode } from './disk.js';
import type { Allocation, Clearing, Driver, Run } from './driver.js';
import { firstIndex } from './sorted.js';

interface Part {
  readonly driver: Driver;
  readonly guestStart: number;
}

/**
 * One layer made of several drivers, end to end. A part is started only when it is first
 * changed, so the others' files stay untouched.
 */
export class JoinedDriver implements Driver {
  size = 0;
  clusterBytes = 1;
  granuleBytes = 1;
  private readonly parts: Part[] = [];
  private readonly started = new Set<Driver>();
  /** Parts that may have been written in place, which needs no start but does need a sync. */
  private readonly mapped = new Set<Driver>();

  constructor(drivers: readonly Driver[]) {
    for (const driver of drivers) this.append(driver);
  }

  append(driver: Driver): void {
    this.parts.push({ driver, guestStart: this.size });
    this.size += driver.size;
    this.fitUnits(driver);
  }

  /** Call again for a part that learns its units only when it is first used. */
  fitUnits(driver: Driver): void {
    this.clusterBytes = Math.max(this.clusterBytes, driver.clusterBytes);
    this.granuleBytes = Math.max(this.granuleBytes, driver.granuleBytes);
  }

  map(guestOffset: number, length: number): Run {
    const { driver, guestStart } = this.partAt(guestOffset);
    const offset = guestOffset - guestStart;
    this.mapped.add(driver);
    return driver.map(offset, Math.min(length, driver.size - offset));
  }

  allocate(guestOffset: number, length: number): Allocation {
    const { driver, guestStart } = this.start(guestOffset);
    const offset = guestOffset - guestStart;
    const allocation = driver.allocate(offset, Math.min(length, driver.size - offset));
    return {
      guestOffset: guestStart + allocation.guestOffset,
      length: Math.min(allocation.length, driver.size - allocation.guestOffset),
      file: allocation.file,
      hostOffset: allocation.hostOffset,
      zeroed: allocation.zeroed,
      publish: () => allocation.publish(),
      abandon: () => allocation.abandon(),
    };
  }

  clear(guestOffset: number, length: number, mode: ZeroMode): Clearing {
    const { driver, guestStart } = this.start(guestOffset);
    const offset = guestOffset - guestStart;
    length = Math.min(length, driver.size - offset);
    return driver.clear?.(offset, length, mode) ?? { done: false, length };
  }

  sync(): void {
    for (const driver of this.mapped) driver.sync();
  }

  finishWriting(): void {
    const drivers = [...this.started];
    this.started.clear();
    runAll(drivers.map((driver) => () => driver.finishWriting?.()));
  }

  private start(guestOffset: number): Part {
    const part = this.partAt(guestOffset);
    this.mapped.add(part.driver);
    if (!this.started.has(part.driver)) {
      part.driver.startWriting?.();
      this.started.add(part.driver);
    }
    return part;
  }

  private partAt(guestOffset: number): Part {
    const { parts } = this;
    const after = firstIndex(
      parts.length,
      (index) => (parts[index] as Part).guestStart > guestOffset,
    );
    return parts[after - 1] as Part;
  }
}
