import { ReadOnlyIo } from '../spliced-io.js';
import { blockCache, holdBlockCache } from './block-cache.js';
import { LARGEST_FETCH, type RemoteObject } from './protocol.js';
import { ReadAhead } from './read-ahead.js';

/** One version of a remote object, as a file that can only be read. */
export class RemoteIo extends ReadOnlyIo {
  private readonly release = holdBlockCache();
  // Held, since starting another thread would look up a path while a guest may be mounted there.
  private readonly cache = blockCache();
  private readonly ahead: ReadAhead;

  constructor(
    private readonly path: string,
    private readonly object: RemoteObject,
  ) {
    super();
    const { cache } = this;
    this.ahead = new ReadAhead(
      object.pin.size,
      (start, end) => cache.hasRoomAhead && cache.request(object, start, end),
    );
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    const { cache, object } = this;
    const end = Math.min(offset + Math.min(length, LARGEST_FETCH), object.pin.size);
    if (end <= offset) return 0;
    cache.request(object, offset, end);
    const isSequential = this.ahead.note(offset, end);
    cache.copy(this.path, object, [offset, end], buffer.subarray(start), !isSequential);
    return end - offset;
  }

  size(): number {
    return this.object.pin.size;
  }

  seek(): undefined {
    return undefined;
  }

  override close(): void {
    this.release();
  }
}
