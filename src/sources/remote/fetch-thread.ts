import {
  MessageChannel,
  receiveMessageOnPort,
  Worker,
  type MessagePort,
} from 'node:worker_threads';
import { isWaitingAllowed, notAtHand } from '../../at-hand.js';
import { entryPoint } from '../../entry-point.js';
import { duringLongWork } from '../../long-work.js';
import {
  BLOCK_BYTES,
  SLOT_COUNT,
  WORD,
  type Answer,
  type Failure,
  type Order,
  type SharedMemory,
} from './protocol.js';

const NAP_MS = 250;
/** A busy thread gives a sign of life each second. A clock would also count a stop by Ctrl-Z. */
const MOST_SILENT_NAPS = 240;

export const THREAD_ENDED: Failure = {
  code: 'io',
  cause: 'the thread that fetches it has stopped.',
  remedy: 'Check that imgmount is installed completely, and try again.',
};

/** The thread that talks to servers, as the thread that reads sees it. */
export class FetchThread {
  readonly words = new Int32Array(new SharedArrayBuffer(4 * (SLOT_COUNT + 2)));
  readonly blocks = Buffer.from(new SharedArrayBuffer(SLOT_COUNT * BLOCK_BYTES));
  hasEnded = false;
  private readonly worker: Worker;
  private readonly port: MessagePort;
  private sleepers: { isDone: () => boolean; wake: () => void }[] = [];

  constructor(private readonly onAnswer: (answer: Answer) => void) {
    const { port1, port2 } = new MessageChannel();
    this.port = port1;
    const workerData: SharedMemory = {
      words: this.words,
      blocks: this.blocks.buffer,
      port: port2,
    };
    this.worker = new Worker(entryPoint('fetch-thread'), {
      ...{ workerData, transferList: [port2], execArgv: [] },
      // What arrives is garbage at once, and a small heap collects it sooner.
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    })
      .on('message', () => this.wakeSleepers())
      .on('error', () => undefined)
      .on('exit', () => this.end());
    this.worker.unref();
  }

  send(order: Order): void {
    this.worker.postMessage(order);
  }

  takeAnswers(): void {
    for (let taken; (taken = receiveMessageOnPort(this.port));)
      this.onAnswer(taken.message as Answer);
  }

  /** Returns when `isDone`, or the thread has ended. Where waiting is forbidden, it throws instead. */
  await(path: string, isDone: () => boolean): void {
    if (isDone() || this.hasEnded) return;
    if (!isWaitingAllowed()) {
      // Only a message may wake a sleeper, as nothing else gives the event loop its turn.
      Atomics.store(this.words, WORD.wantsWaking, 1);
      if (isDone()) return;
      throw notAtHand(new Promise<void>((wake) => this.sleepers.push({ isDone, wake })));
    }
    const startedAt = performance.now();
    duringLongWork(`Waiting for ${path}`, 0, (progress) => {
      for (let silentNaps = 0; !this.hasEnded;) {
        const changes = Atomics.load(this.words, WORD.changes);
        if (isDone()) return;
        const outcome = Atomics.wait(this.words, WORD.changes, changes, NAP_MS);
        if (outcome !== 'timed-out') silentNaps = 0;
        else if (++silentNaps === MOST_SILENT_NAPS) this.end();
        if (performance.now() - startedAt > 4 * NAP_MS) progress(0);
      }
    });
  }

  end(): void {
    this.hasEnded = true;
    this.port.close();
    void this.worker.terminate();
    this.wakeSleepers();
  }

  private wakeSleepers(): void {
    // Asked for before they are looked at, so that no change falls between the two.
    Atomics.store(this.words, WORD.wantsWaking, 1);
    this.sleepers = this.sleepers.filter(({ isDone, wake }) => {
      if (!this.hasEnded && !isDone()) return true;
      wake();
      return false;
    });
    if (this.sleepers.length === 0) Atomics.store(this.words, WORD.wantsWaking, 0);
  }
}
