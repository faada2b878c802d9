import { waitingIfNeeded } from '../../at-hand.js';
import { failureErrno, type RawFile, type Share } from '../raw-files.js';
import { WRITE_DATA_AT, type Channel, type Ticket } from './channel.js';

const LARGEST_BATCH = 64;

/** Answers WRITE. Writes whose entries need a barrier wait for each other, and share it. */
export class Writes {
  private readonly waiting: (Ticket & { count: number })[] = [];
  private waitingForFlush = false;
  /** Reads count too, or a flood of them would keep a write waiting for ever. */
  private requestsSinceFirst = 0;

  constructor(
    private readonly share: Share,
    private readonly channel: Channel,
  ) {}

  get areWaiting(): boolean {
    return this.waiting.length > 0;
  }

  handle(file: RawFile): void {
    const { channel, share } = this;
    const count = file.write(channel.request, WRITE_DATA_AT, channel.size, channel.offset, true);
    const { isSynchronous } = channel;
    if (!isSynchronous && (share.writeback || !share.disk.holding))
      return channel.replyWritten(channel, count);
    this.waitingForFlush ||= isSynchronous;
    this.waiting.push({ uniqueLow: channel.uniqueLow, uniqueHigh: channel.uniqueHigh, count });
  }

  /** Call after each request. */
  settleIfOverdue(): void {
    const { disk } = this.share;
    if (!this.areWaiting) {
      if (disk.holding) disk.tend();
    } else if (++this.requestsSinceFirst >= LARGEST_BATCH) this.settle();
  }

  /** Writes the held entries, and answers the writes that waited for them. */
  settle(): void {
    this.channel.sendReplies(); // They need not wait for the barrier.
    let errno = 0;
    try {
      const { disk } = this.share;
      waitingIfNeeded(() => (this.waitingForFlush ? disk.flush() : disk.settle()));
    } catch (error) {
      errno = failureErrno(this.share, error);
    }
    this.waitingForFlush = false;
    this.requestsSinceFirst = 0;
    for (const write of this.waiting.splice(0)) {
      if (errno) this.channel.replyError(write, errno);
      else this.channel.replyWritten(write, write.count);
    }
  }
}
