import { createHash } from 'node:crypto';
import { waitingIfNeeded } from '../../at-hand.js';
import { fileError, type ImgmountError } from '../../errors.js';
import { FetchThread, THREAD_ENDED } from './fetch-thread.js';
import {
  BLOCK_BYTES,
  LARGEST_FETCH,
  sharedNow,
  SLOT,
  SLOT_COUNT,
  type Address,
  type Answer,
  type FailedRun,
  type Failure,
  type Found,
  type Question,
  type RemoteObject,
} from './protocol.js';

/** For so long, those who waited for a block share its failure. After that it is fetched again. */
const FAILURE_MS = 1000;
/** Read-ahead leaves the rest of the cache to what is wanted now. */
const MOST_LOADING_AHEAD = (SLOT_COUNT * 5) / 8;

export const errorFor = (path: string, { code, cause, remedy }: Failure): ImgmountError =>
  fileError(code, path, cause, remedy);

const keyOf = ({ id }: RemoteObject, block: number): string => `${id} ${block}`;

/** The blocks of all remote objects that are at hand or on their way, in a fixed amount of memory. */
export class BlockCache {
  readonly thread = new FetchThread((answer) => this.hear(answer));
  private readonly slotsByKey = new Map<string, number>();
  private readonly keys = new Array<string | undefined>(SLOT_COUNT);
  private readonly wasUsed = new Uint8Array(SLOT_COUNT);
  private readonly failures = new Map<number, FailedRun>();
  private readonly answers = new Map<number, Answer>();
  private hand = 0;

  /** Looks an object up, which pins its version. */
  find(id: number, path: string, address: Address): RemoteObject {
    const { firstBlock, ...found } = this.ask(path, { kind: 'find', id, address }) as Found;
    const startHash = createHash('sha256').update(firstBlock).digest('hex');
    const object = { id, ...found, startHash };
    const slot = this.claim(keyOf(object, 0));
    if (slot !== undefined) {
      this.thread.blocks.set(firstBlock, slot * BLOCK_BYTES);
      Atomics.store(this.thread.words, slot, SLOT.ready);
    }
    return object;
  }

  list(id: number, path: string, address: Address): string[] {
    return this.ask(path, { kind: 'list', id, address }) as string[];
  }

  /** Starts to fetch what is missing of a range. False if there is no room for all of it now. */
  request(object: RemoteObject, start: number, end: number): boolean {
    let run = { firstBlock: 0, slots: [] as number[] };
    const sendRun = (): void => {
      if (run.slots.length > 0) this.thread.send({ kind: 'fetch', object, ...run });
      run = { firstBlock: 0, slots: [] };
    };
    for (let block = Math.floor(start / BLOCK_BYTES); block * BLOCK_BYTES < end; block++) {
      const key = keyOf(object, block);
      const isKnown = this.isKnown(key);
      const slot = isKnown ? undefined : this.claim(key);
      if (slot === undefined) {
        sendRun();
        if (!isKnown) return false;
        continue;
      }
      if (run.slots.push(slot) === 1) run.firstBlock = block;
      if (run.slots.length * BLOCK_BYTES === LARGEST_FETCH) sendRun();
    }
    sendRun();
    return true;
  }

  get hasRoomAhead(): boolean {
    return this.loadingCount() < MOST_LOADING_AHEAD;
  }

  /**
   * Copies a range of at most `LARGEST_FETCH` bytes, once it has arrived. With `isWorthKeeping` its
   * blocks outlast those that a sequential reader has passed.
   */
  copy(
    path: string,
    object: RemoteObject,
    [start, end]: readonly [number, number],
    target: Uint8Array,
    isWorthKeeping: boolean,
  ): void {
    const { thread } = this;
    for (let at = start; at < end;) {
      if (thread.hasEnded) throw errorFor(path, THREAD_ENDED);
      const block = Math.floor(at / BLOCK_BYTES);
      const slot = this.slotsByKey.get(keyOf(object, block));
      const state = slot === undefined ? SLOT.free : this.stateOf(slot);
      if (slot === undefined) {
        if (!this.request(object, at, end)) thread.await(path, () => this.hasRoomAhead);
      } else if (state === SLOT.loading) this.awaitRange(path, object, block, end);
      else if (state === SLOT.failed) throw errorFor(path, this.failureOf(slot).failure);
      else {
        const from = slot * BLOCK_BYTES + (at % BLOCK_BYTES);
        const count = Math.min(end, (block + 1) * BLOCK_BYTES) - at;
        target.set(thread.blocks.subarray(from, from + count), at - start);
        if (isWorthKeeping) this.wasUsed[slot] = 1;
        at += count;
      }
    }
  }

  private awaitRange(path: string, object: RemoteObject, firstBlock: number, end: number): void {
    const keys = Array.from({ length: Math.ceil(end / BLOCK_BYTES) - firstBlock }, (_, index) =>
      keyOf(object, firstBlock + index),
    );
    const isLoading = (key: string): boolean => {
      const slot = this.slotsByKey.get(key);
      return slot !== undefined && this.stateOf(slot) === SLOT.loading;
    };
    this.thread.await(path, () => !keys.some(isLoading));
  }

  private ask(path: string, question: Question): Found | string[] {
    const { thread, answers } = this;
    thread.send(question);
    waitingIfNeeded(() =>
      thread.await(path, () => {
        thread.takeAnswers();
        return answers.has(question.id);
      }),
    );
    const answer = answers.get(question.id) ?? { failure: THREAD_ENDED };
    answers.delete(question.id);
    if ('failure' in answer) throw errorFor(path, answer.failure);
    return answer.result;
  }

  private hear(answer: Answer): void {
    if ('id' in answer) this.answers.set(answer.id, answer);
    else for (const slot of answer.slots) this.failures.set(slot, answer);
  }

  /** The fetcher tells why before it marks a slot as failed. */
  private failureOf(slot: number): FailedRun {
    this.thread.takeAnswers();
    return this.failures.get(slot) ?? { slots: [slot], failure: THREAD_ENDED, failedAt: 0 };
  }

  private isKnown(key: string): boolean {
    const slot = this.slotsByKey.get(key);
    if (slot === undefined) return false;
    if (this.stateOf(slot) !== SLOT.failed) return true;
    if (sharedNow() - this.failureOf(slot).failedAt < FAILURE_MS) return true;
    this.release(slot);
    return false;
  }

  private stateOf(slot: number): number {
    return Atomics.load(this.thread.words, slot);
  }

  private loadingCount(): number {
    let count = 0;
    for (let slot = 0; slot < SLOT_COUNT; slot++) if (this.stateOf(slot) === SLOT.loading) count++;
    return count;
  }

  /** Takes the next slot that is not loading, and passes once over each that was used. */
  private claim(key: string): number | undefined {
    for (let step = 0; step < 2 * SLOT_COUNT; step++) {
      const slot = this.hand;
      this.hand = (slot + 1) % SLOT_COUNT;
      if (this.stateOf(slot) === SLOT.loading) continue;
      if (this.wasUsed[slot]) {
        this.wasUsed[slot] = 0;
        continue;
      }
      this.release(slot);
      this.slotsByKey.set((this.keys[slot] = key), slot);
      Atomics.store(this.thread.words, slot, SLOT.loading);
      return slot;
    }
    return undefined;
  }

  private release(slot: number): void {
    if (this.stateOf(slot) === SLOT.failed) this.thread.takeAnswers();
    this.slotsByKey.delete(this.keys[slot] ?? '');
    this.keys[slot] = undefined;
    this.failures.delete(slot);
    Atomics.store(this.thread.words, slot, SLOT.free);
  }
}

const IDLE_MS = 5000;

let shared: BlockCache | undefined;
let users = 0;
let idleTimer: NodeJS.Timeout | undefined;

export function blockCache(): BlockCache {
  if (!shared || shared.thread.hasEnded) shared = new BlockCache();
  return shared;
}

/** Returns how to let go. Soon after the last user has, the thread ends and its memory is freed. */
export function holdBlockCache(): () => void {
  let isHeld = true;
  users++;
  clearTimeout(idleTimer);
  return () => {
    if (isHeld && --users === 0)
      idleTimer = setTimeout(() => {
        shared?.thread.end();
        shared = undefined;
      }, IDLE_MS).unref();
    isHeld = false;
  };
}
