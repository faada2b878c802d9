import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { entryPoint } from '../entry-point.js';
import { ImgmountError } from '../errors.js';
import { mountsAbove } from '../host/mount-table.js';
import { KiB, MiB } from '../units.js';
import { isSameCluster } from './cluster-cache.js';
import type { CompressedCluster, Encoding, Run } from './driver.js';
import { ExpansionSlots, type SlotMemory } from './expansion-slots.js';

const WINDOW_BYTES = 4 * MiB;
const LEAST_SLOTS = 4;
const MOST_HELPERS = 3;
/** Smaller clusters are expanded sooner than they are handed over. */
const SMALLEST_CLUSTER = 16 * KiB;
/** A thread takes some 50 ms to start, which a glance at a disk should not pay. */
const STREAK_BYTES = MiB;

export interface HelperJob {
  readonly memory: SlotMemory;
  readonly codec: Encoding;
}

interface Queued {
  readonly cluster: CompressedCluster;
  readonly slot: number;
  readonly guestEnd: number;
}

/** One that did not shrink fits no slot, and is only copied anyway. */
function isWorthHandingOver({ clusterBytes, storedBytes, codec }: CompressedCluster): boolean {
  return clusterBytes >= SMALLEST_CLUSTER && storedBytes <= clusterBytes && codec !== 'pattern';
}

/** Expands, on other threads too, the compressed clusters that a sequential reader wants next. */
export class ReadAhead {
  private slots: ExpansionSlots | undefined;
  private helpers: Worker[] = [];
  private usable = availableParallelism() > 1;
  /** In guest order. */
  private readonly queue: Queued[] = [];
  private nextSlot = 0;
  private streakBytes = 0;
  private lastEnd = 0;
  /** Everything before this has been looked at. */
  private horizon = 0;
  private readonly helperPath = entryPoint('expansion-thread');
  private readonly mountsAtStart = mountsAbove(this.helperPath);

  /** `runAt` gives undefined at the end of the disk. */
  constructor(private readonly runAt: (guestOffset: number, length: number) => Run | undefined) {}

  /** Call for each compressed run that is read. Returns its cluster's content, if that is ready. */
  contentOf(cluster: CompressedCluster, guestOffset: number, length: number): Buffer | undefined {
    if (!this.usable) return undefined;
    const isSequential =
      guestOffset >= this.lastEnd && guestOffset <= Math.max(this.horizon, this.lastEnd);
    this.streakBytes = isSequential ? this.streakBytes + length : 0;
    this.lastEnd = guestOffset + length;
    this.dropBefore(isSequential ? guestOffset : Infinity);
    if (this.queue.length === 0) this.horizon = guestOffset;
    if (this.streakBytes < STREAK_BYTES || !isWorthHandingOver(cluster)) return undefined;
    const slots = (this.slots ??= this.start(cluster));
    this.fill(slots, guestOffset + 4 * WINDOW_BYTES);
    const [first] = this.queue;
    // A write may have replaced what was queued, so the cluster itself must match.
    if (!first || !isSameCluster(first.cluster, cluster)) return undefined;
    return this.finish(first.slot) >= cluster.neededBytes ? slots.content(first.slot) : undefined;
  }

  stop(): void {
    this.usable = false;
    for (const helper of this.helpers.splice(0)) void helper.terminate();
  }

  private start({ clusterBytes, codec }: CompressedCluster): ExpansionSlots {
    const slots = ExpansionSlots.allocate(
      Math.max(Math.floor(WINDOW_BYTES / clusterBytes), LEAST_SLOTS),
      clusterBytes,
    );
    // With a guest mounted over this program's folder, the path would lead to the guest's code.
    const isHidden = mountsAbove(this.helperPath) !== this.mountsAtStart;
    const count = isHidden ? 0 : Math.min(availableParallelism() - 1, MOST_HELPERS);
    const workerData: HelperJob = { memory: slots.memory, codec };
    // Without a helper, the reader does all the work itself.
    this.helpers = Array.from({ length: count }, () =>
      new Worker(this.helperPath, { workerData }).on('error', () => undefined),
    );
    for (const helper of this.helpers) helper.unref();
    return slots;
  }

  private dropBefore(guestOffset: number): void {
    const kept = this.queue.findIndex(({ guestEnd }) => guestEnd > guestOffset);
    const dropped = this.queue.splice(0, kept < 0 ? this.queue.length : kept);
    for (const { slot } of dropped.filter((entry) => !this.slots?.withdraw(entry.slot)))
      this.finish(slot);
  }

  private finish(slot: number): number {
    const filled = this.usable ? this.slots?.finish(slot) : 0;
    if (filled === undefined) this.stop();
    return filled ?? 0;
  }

  private fill(slots: ExpansionSlots, guestLimit: number): void {
    const { count, clusterBytes } = slots.memory;
    try {
      while (this.usable && this.queue.length < count && this.horizon < guestLimit) {
        const run = this.runAt(this.horizon, WINDOW_BYTES);
        if (!run) return;
        this.horizon += run.length;
        if (run.kind !== 'compressed') continue;
        const { cluster } = run;
        if (cluster.clusterBytes !== clusterBytes || !isWorthHandingOver(cluster)) continue;
        const slot = this.nextSlot;
        cluster.file.read(slots.stored(slot), 0, cluster.storedBytes, cluster.hostOffset);
        slots.post(slot, cluster.codec, cluster.storedBytes);
        this.queue.push({ cluster, slot, guestEnd: this.horizon });
        this.nextSlot = (slot + 1) % count;
      }
    } catch (error) {
      // Damage ahead is for the read that reaches it to report.
      if (!(error instanceof ImgmountError)) throw error;
      this.horizon = guestLimit;
    }
  }
}
