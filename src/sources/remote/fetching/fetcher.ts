import {
  BLOCK_BYTES,
  LARGEST_FETCH,
  sharedNow,
  SLOT,
  WORD,
  type Address,
  type Answer,
  type BlockRun,
  type Found,
  type Order,
  type Pin,
  type Question,
  type SharedMemory,
} from '../protocol.js';
import { withAttempts, type Attempt } from './attempts.js';
import { fetchErrorOf, FetchError, passing } from './failures.js';
import { readBody, vetted } from './replies.js';
import type { Transport } from './transport.js';

const MOST_REQUESTS = 32;
const HEARTBEAT_MS = 1000;

interface Range {
  readonly id: number;
  readonly address: Address;
  readonly start: number;
  readonly end: number;
  readonly pin?: Pin;
}

/** Carries out the reader's orders, several at a time. */
export class Fetcher {
  private readonly blocks: Buffer;
  private queue: BlockRun[] = [];
  private running = 0;
  private jobs = 0;
  private heartbeat: NodeJS.Timeout | undefined;

  constructor(
    private readonly memory: SharedMemory,
    private readonly transportFor: (address: Address) => Promise<Transport>,
    private readonly wakeReader: () => void,
  ) {
    this.blocks = Buffer.from(memory.blocks);
  }

  take(order: Order): void {
    if (order.kind !== 'fetch') return void this.whileBusy(() => this.answer(order));
    // Orders that come together are merged before any of them starts.
    if (this.queue.push(order) === 1) setImmediate(() => this.startRuns());
  }

  private startRuns(): void {
    while (this.running < MOST_REQUESTS && this.queue.length > 0) {
      const run = this.withNeighbours(this.queue.shift() as BlockRun);
      this.running++;
      void this.whileBusy(() => this.fetch(run)).then(() => {
        this.running--;
        this.startRuns();
      });
    }
  }

  private withNeighbours(run: BlockRun): BlockRun {
    const follows = (a: BlockRun, b: BlockRun): boolean =>
      a.firstBlock + a.slots.length === b.firstBlock;
    const other = this.queue.find(
      (one) =>
        one.object.id === run.object.id &&
        (one.slots.length + run.slots.length) * BLOCK_BYTES <= LARGEST_FETCH &&
        (follows(run, one) || follows(one, run)),
    );
    if (!other) return run;
    this.queue = this.queue.filter((one) => one !== other);
    const [first, second] = follows(run, other) ? [run, other] : [other, run];
    return this.withNeighbours({ ...first, slots: [...first.slots, ...second.slots] });
  }

  /** Each block is ready as soon as it is whole, and a further attempt goes on where one ended. */
  private async fetch({ object, firstBlock, slots }: BlockRun): Promise<void> {
    const start = firstBlock * BLOCK_BYTES;
    const end = Math.min(start + slots.length * BLOCK_BYTES, object.pin.size);
    let [done, ready] = [0, 0];
    try {
      await withAttempts(true, async (attempt) => {
        const take = (bytes: Buffer): void => {
          for (let at = 0; at < bytes.length;) {
            const [slot, into] = [slots[ready] as number, done % BLOCK_BYTES];
            const count = bytes.copy(
              this.blocks,
              slot * BLOCK_BYTES + into,
              at,
              at + BLOCK_BYTES - into,
            );
            [at, done] = [at + count, done + count];
            if (into + count < BLOCK_BYTES && start + done < end) continue;
            Atomics.store(this.memory.words, slots[ready++] as number, SLOT.ready);
            attempt.progressed();
            this.announce();
          }
        };
        while (start + done < end)
          await this.get({ ...object, start: start + done, end }, attempt, take);
      });
    } catch (error) {
      const failed = slots.slice(ready);
      this.tell({
        slots: failed,
        failure: fetchErrorOf(error, true).failure,
        failedAt: sharedNow(),
      });
      for (const slot of failed) Atomics.store(this.memory.words, slot, SLOT.failed);
      this.announce();
    }
  }

  private async get(
    { id, address, start, end, pin }: Range,
    { signal, heard }: Attempt,
    take: (bytes: Buffer) => void,
  ): Promise<Pin> {
    const transport = await this.transportFor(address);
    const reply = await transport.get({
      ...{ id, address, signal, range: `bytes=${start}-${end - 1}`, hasWorked: pin !== undefined },
      // A weak ETag never matches, so such a reply is only compared.
      ifMatch: pin?.etag?.startsWith('"') ? pin.etag : undefined,
    });
    if (!reply) return { size: 0, etag: undefined, lastModified: undefined };
    try {
      const found = vetted(reply, start, end, pin);
      if (reply.destroyed) throw passing('the connection breaks off.');
      await readBody(reply, found.length, take, heard);
      return found.pin;
    } finally {
      if (!reply.complete) reply.destroy();
    }
  }

  private async answer({ kind, id, address }: Question): Promise<void> {
    try {
      // Loading a transport is no part of the time that a server may take.
      const transport = await this.transportFor(address);
      const result = await (kind === 'find'
        ? this.find(id, address)
        : withAttempts(
            false,
            async ({ signal }) => (await transport.list?.(address, signal)) ?? [],
          ));
      this.tell({ id, result });
    } catch (error) {
      this.tell({ id, failure: fetchErrorOf(error, false).failure });
    }
    this.announce();
  }

  /** With GET, since a signed link refuses HEAD. */
  private async find(id: number, given: Address): Promise<Found> {
    const look = (address: Address): Promise<Found> =>
      withAttempts(false, async (attempt) => {
        const firstBlock = new Uint8Array(BLOCK_BYTES);
        let [done, pin] = [0, undefined as Pin | undefined];
        const take = (bytes: Buffer): void => void (done += bytes.copy(firstBlock, done));
        do {
          const end = Math.min(BLOCK_BYTES, pin?.size ?? Infinity);
          pin = await this.get({ id, address, start: done, end, pin }, attempt, take);
        } while (done < Math.min(BLOCK_BYTES, pin.size));
        return { address, pin, firstBlock };
      });
    if (!given.query || !given.isQueryBorrowed) return look(given);
    // A token for a whole folder, such as Azure's, serves the files beside the one it was given for.
    return look({ ...given, query: undefined }).catch((error: unknown) => {
      if (error instanceof FetchError && !['permission', 'not-found'].includes(error.failure.code))
        throw error;
      return look(given);
    });
  }

  private async whileBusy(work: () => Promise<void>): Promise<void> {
    if (this.jobs++ === 0) this.heartbeat = setInterval(() => this.announce(), HEARTBEAT_MS);
    await work();
    if (--this.jobs === 0) clearInterval(this.heartbeat);
  }

  private tell(answer: Answer): void {
    this.memory.port.postMessage(answer);
  }

  private announce(): void {
    const { words } = this.memory;
    Atomics.add(words, WORD.changes, 1);
    Atomics.notify(words, WORD.changes);
    if (Atomics.exchange(words, WORD.wantsWaking, 0)) this.wakeReader();
  }
}
