import { CachedReader } from '../../host/cached-read.js';
import { failureErrno, type RawFile, type Share } from '../raw-files.js';
import { type Channel, type Ticket } from './channel.js';

const DEEPEST_QUEUE = 64;

interface ColdRead extends Ticket {
  readonly file: RawFile;
  readonly offset: number;
  readonly count: number;
}

/**
 * Answers READ. One that would wait for the host's disk is set aside once its I/O has started, so
 * that a single thread keeps as many under way as the guest asks for.
 */
export class Reads {
  private readonly cold: ColdRead[] = [];
  private readonly cached: CachedReader;
  private passedOver = 0;

  constructor(
    private readonly share: Share,
    private readonly channel: Channel,
  ) {
    this.cached = new CachedReader(channel.replies);
  }

  handle(file: RawFile): void {
    const { channel } = this;
    const { offset } = channel;
    const count = file.clip(offset, channel.size);
    const outcome = this.answerIfCached(channel, file, offset, count);
    if (outcome === 'unable') this.answer(channel, file, offset, count);
    else if (outcome === 'started')
      this.cold.push({
        uniqueLow: channel.uniqueLow,
        uniqueHigh: channel.uniqueHigh,
        file,
        offset,
        count,
      });
  }

  get areWaiting(): boolean {
    return this.cold.length > 0;
  }

  /** Answers the oldest cold reads as far as their data has come. False if none has. */
  finishArrived(): boolean {
    const before = this.cold.length;
    for (let read; (read = this.cold[0]); this.cold.shift()) {
      try {
        if (this.answerIfCached(read, read.file, read.offset, read.count) !== 'done') break;
      } catch {
        break; // `finishOldest` meets the error again, and reports it.
      }
      this.passedOver = 0;
    }
    return this.cold.length < before;
  }

  /** Call after each request: under a flood of them, a cold read is still finished in time. */
  finishIfOverdue(): void {
    if (this.cold.length === 0) return;
    if (this.cold.length >= DEEPEST_QUEUE || ++this.passedOver > DEEPEST_QUEUE) this.finishOldest();
  }

  /** Waits for the oldest cold read, and answers it. */
  finishOldest(): void {
    const read = this.cold.shift() as ColdRead;
    this.passedOver = 0;
    try {
      // Mapped anew, as a write may have moved it meanwhile.
      this.answer(read, read.file, read.offset, read.count);
    } catch (error) {
      this.channel.replyError(read, failureErrno(this.share, error));
    }
  }

  private answerIfCached(
    ticket: Ticket,
    file: RawFile,
    offset: number,
    count: number,
  ): ReturnType<CachedReader['read']> {
    const place = count > 0 ? file.disk.locate(offset, count) : undefined;
    if (!place) return 'unable';
    const outcome = this.cached.read(place.file, this.channel.bodyAt, count, place.hostOffset);
    if (outcome === 'unable')
      place.file.read(this.channel.replies, this.channel.bodyAt, count, place.hostOffset);
    if (outcome === 'started') return outcome;
    this.channel.reply(ticket, count);
    return 'done';
  }

  private answer(ticket: Ticket, file: RawFile, offset: number, count: number): void {
    if (count > 0) file.disk.read(this.channel.replies, this.channel.bodyAt, count, offset);
    this.channel.reply(ticket, count);
  }
}
