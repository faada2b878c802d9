import { decompress } from './codecs.js';
import type { Encoding } from './driver.js';

const CODECS: readonly Encoding[] = ['deflate', 'zlib', 'zstd', 'adler32', 'pattern'];
const STATE = { idle: 0, queued: 1, running: 2 };
/** The words of one slot. */
const WORD = { state: 0, codec: 1, storedBytes: 2, filledBytes: 3 };
const SLOT_WORDS = 4;
/** After the slots: where the queue starts, and a counter that helpers sleep on. */
const QUEUE = { oldest: 0, posted: 1 };
const LONGEST_WAIT_MS = 2000;

export interface SlotMemory {
  readonly count: number;
  readonly clusterBytes: number;
  readonly words: Int32Array;
  readonly bytes: SharedArrayBuffer;
}

/** A ring of clusters in shared memory, each expanded by whichever thread claims it first. */
export class ExpansionSlots {
  private readonly words: Int32Array;
  private readonly queueAt: number;

  constructor(readonly memory: SlotMemory) {
    this.words = memory.words;
    this.queueAt = memory.count * SLOT_WORDS;
  }

  static allocate(count: number, clusterBytes: number): ExpansionSlots {
    const words = new Int32Array(new SharedArrayBuffer((count + 1) * SLOT_WORDS * 4));
    return new ExpansionSlots({
      count,
      clusterBytes,
      words,
      bytes: new SharedArrayBuffer(2 * count * clusterBytes),
    });
  }

  stored(slot: number): Buffer {
    const { bytes, clusterBytes } = this.memory;
    return Buffer.from(bytes, 2 * slot * clusterBytes, clusterBytes);
  }

  content(slot: number): Buffer {
    const { bytes, clusterBytes } = this.memory;
    return Buffer.from(bytes, (2 * slot + 1) * clusterBytes, clusterBytes);
  }

  /** Queues an idle slot whose `stored` bytes are in place. */
  post(slot: number, codec: Encoding, storedBytes: number): void {
    const { words, queueAt } = this;
    words[slot * SLOT_WORDS + WORD.codec] = CODECS.indexOf(codec);
    words[slot * SLOT_WORDS + WORD.storedBytes] = storedBytes;
    Atomics.store(words, slot * SLOT_WORDS + WORD.state, STATE.queued);
    Atomics.add(words, queueAt + QUEUE.posted, 1);
    Atomics.notify(words, queueAt + QUEUE.posted, 1);
  }

  /**
   * Makes a slot idle, working on the queue rather than waiting, and returns how many bytes it
   * holds: 0 if its stream is bad, and undefined if the helper that has it seems to have died.
   */
  finish(slot: number): number | undefined {
    const stateAt = slot * SLOT_WORDS + WORD.state;
    Atomics.store(this.words, this.queueAt + QUEUE.oldest, slot);
    while (Atomics.load(this.words, stateAt) !== STATE.idle) {
      if (this.workOnOldest()) continue;
      if (Atomics.wait(this.words, stateAt, STATE.running, LONGEST_WAIT_MS) === 'timed-out')
        return undefined;
    }
    return this.words[slot * SLOT_WORDS + WORD.filledBytes];
  }

  /** Takes a slot off the queue. False if it is too late, so that it must be finished. */
  withdraw(slot: number): boolean {
    return (
      Atomics.compareExchange(
        this.words,
        slot * SLOT_WORDS + WORD.state,
        STATE.queued,
        STATE.idle,
      ) !== STATE.running
    );
  }

  /** A helper thread's whole life. It sleeps while the queue is empty. */
  serve(): never {
    for (;;) {
      const posted = Atomics.load(this.words, this.queueAt + QUEUE.posted);
      if (!this.workOnOldest()) Atomics.wait(this.words, this.queueAt + QUEUE.posted, posted);
    }
  }

  private workOnOldest(): boolean {
    const { words } = this;
    const { count } = this.memory;
    const oldest = Atomics.load(words, this.queueAt + QUEUE.oldest);
    for (let step = 0; step < count; step++) {
      const slot = (oldest + step) % count;
      const at = slot * SLOT_WORDS;
      if (
        Atomics.compareExchange(words, at + WORD.state, STATE.queued, STATE.running) !==
        STATE.queued
      )
        continue;
      try {
        const stored = this.stored(slot).subarray(0, words[at + WORD.storedBytes]);
        words[at + WORD.filledBytes] = decompress(
          CODECS[words[at + WORD.codec] ?? 0] as Encoding,
          stored,
          this.content(slot),
        );
      } catch {
        words[at + WORD.filledBytes] = 0; // The reader that wants it tries again, and reports why.
      }
      Atomics.store(words, at + WORD.state, STATE.idle);
      Atomics.notify(words, at + WORD.state);
      return true;
    }
    return false;
  }
}
