import { KiB, MiB } from '../../units.js';
import { LARGEST_FETCH } from './protocol.js';

/** A glance at a header or a filesystem's metadata should fetch no more than it reads. */
const LEAST_STREAK = 256 * KiB;
const LARGEST_WINDOW = 32 * MiB;
/** Parallel readers come a little out of order, and an image's tables lie between its data. */
const SLACK = { behind: 4 * MiB, ahead: MiB };
const MOST_STREAMS = 8;

interface Stream {
  /** The end of what it has read. */
  end: number;
  streak: number;
  /** Everything before this has been asked for. */
  horizon: number;
  usedAt: number;
}

/** Notices sequential readers of one file, and says what to fetch ahead of them. */
export class ReadAhead {
  private readonly streams: Stream[] = [];
  private reads = 0;

  /** `fetch` returns false if there is no room now. */
  constructor(
    private readonly size: number,
    private readonly fetch: (start: number, end: number) => boolean,
  ) {}

  /** Returns whether the read is part of a long run. Repeating a read changes nothing. */
  note(start: number, end: number): boolean {
    const stream = this.streamAt(start);
    stream.streak += Math.min(Math.max(end - stream.end, 0), end - start);
    stream.end = Math.max(stream.end, end);
    stream.horizon = Math.max(stream.horizon, stream.end);
    stream.usedAt = ++this.reads;
    if (stream.streak < LEAST_STREAK) return false;
    // Readers that take turns share the cache.
    const rivals = this.streams.filter(
      ({ streak, usedAt }) => streak >= LARGEST_FETCH && usedAt > this.reads - 64,
    );
    const window = Math.min(2 * stream.streak, LARGEST_WINDOW / Math.max(rivals.length, 1));
    const step = Math.min(window / 2, LARGEST_FETCH);
    while (stream.horizon < this.size && stream.horizon + step <= stream.end + window) {
      const next = Math.min(Math.floor(stream.horizon + step), this.size);
      if (!this.fetch(stream.horizon, next)) break;
      stream.horizon = next;
    }
    return stream.streak >= LARGEST_FETCH;
  }

  private streamAt(start: number): Stream {
    const { streams } = this;
    const known = streams.find(
      ({ end, streak }) =>
        start >= end - Math.min(SLACK.behind, streak + SLACK.ahead) && start <= end + SLACK.ahead,
    );
    if (known) return known;
    if (streams.length === MOST_STREAMS) streams.sort((a, b) => b.usedAt - a.usedAt).pop();
    const stream = { end: start, streak: 0, horizon: start, usedAt: 0 };
    streams.push(stream);
    return stream;
  }
}
