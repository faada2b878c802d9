import type { ZeroMode } from '../host/file-io.js';
import type { HostFile } from '../host/host-file.js';

/** What is known of the start of a range without reading it. */
export interface Allocated {
  readonly length: number;
  /** It is sure to read as zeros. False says nothing. */
  readonly zeros: boolean;
  /** Nothing is stored for it, not even that it is zeros. */
  readonly absent?: boolean;
}

/** Bytes of a host file that are the disk's bytes as they are. */
export interface HostRange {
  readonly file: HostFile;
  readonly hostOffset: number;
}

/** A disk as its guest sees it. Offsets and lengths need no alignment. */
export interface Disk {
  readonly size: number;
  readonly writable: boolean;
  /** The logical sector size. Undefined only for an image whose format does not state it. */
  readonly sectorBytes: number | undefined;

  /** Fills `length` bytes of `buffer` from `start`, or throws. */
  read(buffer: Buffer, start: number, length: number, guestOffset: number): void;

  /**
   * When it returns, the data and the entries that lead to it are in the image file. With
   * `hold`, entries that need a barrier wait for `settle`, so that many writes share one.
   */
  write(buffer: Buffer, start: number, length: number, guestOffset: number, hold?: boolean): void;

  /** Makes a range read as zeros. A discard is the `punch` mode. */
  zero(guestOffset: number, length: number, mode: ZeroMode): void;

  /** Whether entries are waiting for `settle`. */
  readonly holding: boolean;

  /** Writes the held entries. If it throws, each write that held one has failed. */
  settle(): void;

  /** Makes every earlier write durable. */
  flush(): void;

  /** What is allocated at `guestOffset`, for between 1 and `length` bytes. */
  allocated(guestOffset: number, length: number): Allocated;

  /**
   * Where all of a range lies, if reading it there is the same as calling `read`. Valid until the
   * next write. Undefined is always a right answer.
   */
  locate(guestOffset: number, length: number): HostRange | undefined;

  /** Flushes, and leaves the image as its owner expects to find it. */
  close(): void;
}

/**
 * A disk on another one. A filter overrides the calls that it changes. It may change any byte, so
 * it shows no holes and lets no read go around it, unless it says otherwise.
 */
export class DiskFilter implements Disk {
  constructor(protected readonly inner: Disk) {}

  get size(): number {
    return this.inner.size;
  }

  get writable(): boolean {
    return this.inner.writable;
  }

  get sectorBytes(): number | undefined {
    return this.inner.sectorBytes;
  }

  get holding(): boolean {
    return this.inner.holding;
  }

  read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    this.inner.read(buffer, start, length, guestOffset);
  }

  write(buffer: Buffer, start: number, length: number, guestOffset: number, hold?: boolean): void {
    this.inner.write(buffer, start, length, guestOffset, hold);
  }

  zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.inner.zero(guestOffset, length, mode);
  }

  settle(): void {
    this.inner.settle();
  }

  flush(): void {
    this.inner.flush();
  }

  allocated(_guestOffset: number, length: number): Allocated {
    return { length, zeros: false };
  }

  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- subclasses use them
  locate(_guestOffset: number, _length: number): HostRange | undefined {
    return undefined;
  }

  close(): void {
    this.inner.close();
  }
}

/** A filter whose reads give exactly the bytes of the disk beneath, and have no effect. */
export class ClearFilter extends DiskFilter {
  override allocated(guestOffset: number, length: number): Allocated {
    return this.inner.allocated(guestOffset, length);
  }

  override locate(guestOffset: number, length: number): HostRange | undefined {
    return this.inner.locate(guestOffset, length);
  }
}

export function readBytes(disk: Disk, guestOffset: number, length: number): Buffer {
  const buffer = Buffer.alloc(length);
  disk.read(buffer, 0, length, guestOffset);
  return buffer;
}

export type { ZeroMode };
