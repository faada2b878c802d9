import { availableParallelism } from 'node:os';
import { allowWaiting, forbidWaiting, MOST_POSTPONEMENTS } from '../../at-hand.js';
import type { FuseDevice } from '../../host/fuse-device.js';
import { invalidateNode, PageCaches } from '../page-caches.js';
import { ERRNO, failureErrno, trace, type RawFile, type Share } from '../raw-files.js';
import { Channel, type Answer } from './channel.js';
import { Operations } from './operations.js';
import { OPCODE } from './protocol.js';
import { PutOff } from './put-off.js';
import { Reads } from './reads.js';
import { Writes } from './writes.js';

/** How long to keep asking before sleeping: waking a thread costs more than serving a small read. */
const LINGER_MS = availableParallelism() > 1 ? 0.05 : 0;
/** Under a load that never lets it sleep, the loop still hears signals after this many requests. */
const REQUESTS_PER_TURN = 1024;

export class RequestLoop {
  readonly putOff: PutOff;
  private readonly caches: PageCaches;
  private readonly channel: Channel;
  private readonly operations: Operations;
  private readonly reads: Reads;
  private readonly writes: Writes;
  /** Requests that were set aside, and whose remote data has arrived since. */
  private readonly resumable: { request: Buffer; postponements: number }[] = [];
  private readonly tracing = trace.enabled;

  constructor(
    private readonly share: Share,
    onFile: boolean,
    private readonly device: FuseDevice,
    private readonly onInit: () => void,
  ) {
    this.channel = new Channel(device);
    this.operations = new Operations(share, onFile);
    this.reads = new Reads(share, this.channel);
    this.writes = new Writes(share, this.channel);
    this.caches = new PageCaches((file) =>
      invalidateNode(device.descriptor, this.operations.nodeOf(file)),
    );
    this.putOff = new PutOff(share, this.channel, this.caches, this.writes);
  }

  /** Serves until the event loop should have a turn. False once the mount has ended. */
  serveAWhile(): boolean {
    const { channel, reads, writes } = this;
    for (const { request, postponements } of this.resumable.splice(0)) {
      request.copy(channel.request);
      this.handle(postponements);
    }
    // When the queue ran empty; undefined while requests come without a gap.
    let emptySince: number | undefined;
    for (let served = 0; served < REQUESTS_PER_TURN;) {
      const status = channel.receive();
      if (status === 'ended') return false;
      if (status === 'none') {
        channel.sendReplies();
        const now = performance.now();
        const maySleep = now - (emptySince ??= now) >= LINGER_MS;
        if (this.finishWaiting(maySleep)) emptySince = undefined;
        else if (maySleep && this.device.wait(this.share.disk.patience())) break;
        continue;
      }
      served++;
      this.handle();
      reads.finishIfOverdue();
      writes.settleIfOverdue();
      // Under a backlog, replies go out in bursts, which wake their caller once and not each time.
      if (emptySince !== undefined) channel.sendReplies();
      emptySince = undefined;
      // What was put off goes on only when the event loop has a turn.
      if (this.putOff.areWaiting) break;
      if (channel.opcode !== OPCODE.init) continue;
      channel.sendReplies();
      this.onInit();
      break;
    }
    channel.sendReplies();
    return true;
  }

  /** Does some of the work that was put off while requests were coming. False if there is none. */
  private finishWaiting(maySleep: boolean): boolean {
    const { reads, writes } = this;
    if (writes.areWaiting) writes.settle();
    else if (!reads.finishArrived()) {
      if (!maySleep) return false;
      if (!reads.areWaiting) {
        this.share.disk.tend();
        return false;
      }
      reads.finishOldest();
      reads.finishArrived();
    }
    this.channel.sendReplies();
    return true;
  }

  private handle(postponements = 0): void {
    const { channel } = this;
    const { opcode, nodeId } = channel;
    if (this.tracing)
      trace('opcode %d on node %d: %s', opcode, nodeId, channel.body.toString('hex', 0, 24));
    forbidWaiting();
    if (postponements >= MOST_POSTPONEMENTS) allowWaiting();
    try {
      if (opcode !== OPCODE.read && opcode !== OPCODE.write)
        return this.handleOther(opcode, nodeId);
      const file = this.operations.fileOf(nodeId);
      if (!file) return channel.replyError(channel, ERRNO.EISDIR);
      if (!channel.bypassesCache) this.caches.noteFilled(file);
      if (opcode === OPCODE.read) this.reads.handle(file);
      else this.handleWrite(file);
    } catch (error) {
      const arrival = allowWaiting()?.arrival;
      if (!arrival) return channel.replyError(channel, failureErrno(this.share, error));
      // Nothing was answered, so the part of a write that was made may be made again.
      const postponed = { request: channel.copyOfRequest(), postponements: postponements + 1 };
      void arrival.then(() => this.resumable.push(postponed));
    } finally {
      allowWaiting();
    }
  }

  private handleWrite(file: RawFile): void {
    const { caches } = this;
    if (!caches.mayHoldPages()) return this.writes.handle(file);
    // Its own file counts too: the kernel drops nothing after an asynchronous direct write.
    if (this.channel.bypassesCache) return this.putOff.write(file);
    // A write from the cache must not wait for a drop, which may be waiting for this very page.
    this.writes.handle(file);
    if (caches.mayHoldPages(file)) void caches.drop(file);
  }

  private handleOther(opcode: number, nodeId: number): void {
    const { channel, caches, putOff, writes } = this;
    const body = Buffer.from(channel.body);
    const answer = (): Answer => {
      // A flush or a hole settles too, and its failure must reach the writes that wait.
      if (writes.areWaiting) writes.settle();
      channel.sendReplies();
      return this.operations.answer(opcode, nodeId, body);
    };
    if (opcode === OPCODE.fallocate && caches.mayHoldPages()) putOff.change(answer);
    else if (opcode === OPCODE.fsync && caches.areDropping) putOff.flush(answer);
    else channel.replyWith(channel, answer());
  }
}
