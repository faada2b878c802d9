import type { Disk, HostRange } from '../../disk/disk.js';
import type { CachedReader } from '../../host/cached-read.js';
import { SplicePipe } from '../../host/splice-pipe.js';
import { KiB } from '../../units.js';
import type { Channel } from './channel.js';

/** Below this, the further system calls cost more than the copy that they save. */
const LEAST_SPLICED = 64 * KiB;
/** A read that does not lie in one piece is looked up in steps of the usual cluster. */
const STEP_BYTES = 64 * KiB;

type Piece = HostRange & { length: number };

/** Answers a large READ straight from the host's page cache, which saves one of its two copies. */
export class SplicedReads {
  private readonly pipe = SplicePipe.open();

  constructor(
    private readonly channel: Channel,
    private readonly cached: CachedReader,
  ) {}

  /** False if the current request must be answered in the plain way, which also reports any error. */
  answer(disk: Disk, offset: number, count: number): boolean {
    const { pipe, channel } = this;
    if (!pipe || count < LEAST_SPLICED || !pipe.hasRoomFor(count, 1)) return false;
    const pieces = piecesOf(disk, offset, count);
    const last = pieces?.at(-1);
    if (!pieces || !last || !pipe.hasRoomFor(count, pieces.length)) return false;
    // A splice waits for the disk, so a read whose end is not cached takes the way that does not.
    if (
      this.cached.read(last.file, channel.bodyAt, 1, last.hostOffset + last.length - 1) !== 'done'
    )
      return false;
    try {
      channel.startSplice(pipe, count);
      const isWhole = pieces.every(({ file, hostOffset, length }) =>
        pipe.addRange(file.descriptor(), hostOffset, length),
      );
      if (isWhole) return channel.finishSplice(pipe);
    } catch {
      // The plain way meets it again.
    }
    pipe.empty();
    return false;
  }
}

function piecesOf(disk: Disk, offset: number, count: number): Piece[] | undefined {
  const whole = disk.locate(offset, count);
  if (whole) return [{ file: whole.file, hostOffset: whole.hostOffset, length: count }];
  const pieces: Piece[] = [];
  for (let at = offset, length; at < offset + count; at += length) {
    length = Math.min(STEP_BYTES - (at % STEP_BYTES), offset + count - at);
    const place = disk.locate(at, length);
    if (!place) return undefined;
    const last = pieces.at(-1);
    if (last?.file === place.file && last.hostOffset + last.length === place.hostOffset)
      last.length += length;
    else pieces.push({ file: place.file, hostOffset: place.hostOffset, length });
  }
  return pieces;
}
