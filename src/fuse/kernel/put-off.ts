import { whenAtHand } from '../../at-hand.js';
import type { PageCaches } from '../page-caches.js';
import { failureErrno, type RawFile, type Share } from '../raw-files.js';
import { WRITE_DATA_AT, type Answer, type Channel } from './channel.js';
import { WRITE_OUT } from './protocol.js';
import type { Writes } from './writes.js';

/** Requests that wait, without stopping the loop, while the kernel drops its cached pages. */
export class PutOff {
  private readonly pending = new Set<Promise<void>>();

  constructor(
    private readonly share: Share,
    private readonly channel: Channel,
    private readonly caches: PageCaches,
    private readonly writes: Writes,
  ) {}

  get areWaiting(): boolean {
    return this.pending.size > 0 || this.caches.areDropping;
  }

  /** The current WRITE, which bypasses the cache. */
  write(file: RawFile): void {
    const { offset, size, isSynchronous, request } = this.channel;
    const data = Buffer.from(request.subarray(WRITE_DATA_AT, WRITE_DATA_AT + size));
    this.change(() => {
      // A failure to settle must reach every write that waits for it.
      if (this.writes.areWaiting) this.writes.settle();
      const count = file.write(data, 0, size, offset, false);
      if (isSynchronous) this.share.disk.flush();
      return WRITE_OUT.encode({ size: count });
    });
  }

  /**
   * Pages go before the change, since a mapping's dirty page would later be written over it, and
   * again after it, since some may have been read meanwhile.
   */
  change(apply: () => Answer): void {
    this.answerWith(async () => {
      await this.caches.drop();
      try {
        return await new Promise<Answer>((done, failed) => whenAtHand(apply, done, failed));
      } finally {
        await this.caches.drop();
      }
    });
  }

  /** After `msync`, the other files show what the mapping wrote. */
  flush(apply: () => Answer): void {
    this.answerWith(() => this.caches.dropped().then(apply));
  }

  async finished(): Promise<void> {
    await Promise.all([...this.pending, this.caches.dropped()]);
  }

  private answerWith(work: () => Promise<Answer>): void {
    const { channel, pending } = this;
    const ticket = { uniqueLow: channel.uniqueLow, uniqueHigh: channel.uniqueHigh };
    const answered: Promise<void> = work()
      .catch((error: unknown) => failureErrno(this.share, error))
      .then((answer) => {
        pending.delete(answered);
        channel.replyWith(ticket, answer);
        channel.sendReplies();
      });
    pending.add(answered);
  }
}
