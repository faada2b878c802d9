import { constants } from 'node:fs';
import type { FuseDevice } from '../../host/fuse-device.js';
import { addressOf } from '../../host/libc.js';
import { KiB } from '../../units.js';
import {
  IN_HEADER,
  IO_FLAG,
  IO_IN,
  LARGEST_REQUEST,
  OUT_HEADER,
  PAGE_BYTES,
  WRITE_OUT,
} from './protocol.js';

/** Identifies a request in its reply. */
export interface Ticket {
  readonly uniqueLow: number;
  readonly uniqueHigh: number;
}

/** A body, an errno, or undefined where the protocol wants no reply. */
export type Answer = Buffer | number | undefined;

export const WRITE_DATA_AT = IN_HEADER.bytes + IO_IN.bytes;

const IN = IN_HEADER.offsets;
const OUT = OUT_HEADER.offsets;
const OFFSET_AT = IN_HEADER.bytes + IO_IN.offsets.offset;
const SIZE_AT = IN_HEADER.bytes + IO_IN.offsets.size;
const IO_FLAGS_AT = IN_HEADER.bytes + IO_IN.offsets.ioFlags;
const OPEN_FLAGS_AT = IN_HEADER.bytes + IO_IN.offsets.openFlags;

/** Room for replies that wait to be sent together. One of any size still fits behind them. */
const OUTBOX_BYTES = 64 * KiB;
const MOST_UNSENT = 16;

/** A buffer whose byte `at` starts a page, as the kernel copies aligned data faster. */
function alignedAt(at: number, length: number): Buffer {
  const block = Buffer.alloc(length + PAGE_BYTES);
  const start = PAGE_BYTES - ((Number(addressOf(block)) + at) % PAGE_BYTES);
  return block.subarray(start, start + length);
}

/** The current request, and the replies not yet sent. Their buffers are reused for ever. */
export class Channel implements Ticket {
  readonly request = alignedAt(WRITE_DATA_AT, LARGEST_REQUEST + PAGE_BYTES);
  readonly replies = alignedAt(OUT_HEADER.bytes, OUTBOX_BYTES + OUT_HEADER.bytes + LARGEST_REQUEST);
  private readonly in = new DataView(this.request.buffer, this.request.byteOffset);
  private readonly out = new DataView(this.replies.buffer, this.replies.byteOffset);
  private readonly requestAddress = Number(addressOf(this.request));
  private readonly repliesAddress = Number(addressOf(this.replies));
  /** Where in `replies` the next one starts. */
  private end = 0;
  private unsent = 0;

  constructor(private readonly device: FuseDevice) {}

  receive(): ReturnType<FuseDevice['receive']> {
    return this.device.receive(this.requestAddress, this.request.length);
  }

  /** Where in `replies` the next one's body goes. */
  get bodyAt(): number {
    return this.end + OUT_HEADER.bytes;
  }

  get opcode(): number {
    return this.in.getUint32(IN.opcode, true);
  }

  get nodeId(): number {
    return this.in.getUint32(IN.nodeId, true);
  }

  get uniqueLow(): number {
    return this.in.getInt32(IN.uniqueLow, true);
  }

  get uniqueHigh(): number {
    return this.in.getInt32(IN.uniqueHigh, true);
  }

  get body(): Buffer {
    return this.request.subarray(IN_HEADER.bytes, this.in.getUint32(IN.length, true));
  }

  copyOfRequest(): Buffer {
    return Buffer.from(this.request.subarray(0, this.in.getUint32(IN.length, true)));
  }

  /** This and the next three are those of a READ or a WRITE. */
  get offset(): number {
    return this.in.getUint32(OFFSET_AT + 4, true) * 2 ** 32 + this.in.getUint32(OFFSET_AT, true);
  }

  get size(): number {
    return this.in.getUint32(SIZE_AT, true);
  }

  /** With direct I/O, the kernel follows an O_SYNC write with no FSYNC. */
  get isSynchronous(): boolean {
    return (this.in.getInt32(OPEN_FLAGS_AT, true) & constants.O_DSYNC) !== 0;
  }

  get bypassesCache(): boolean {
    return (this.in.getInt32(IO_FLAGS_AT, true) & IO_FLAG.lockOwner) !== 0;
  }

  /** Queues a reply whose body is at `bodyAt` already. */
  reply(ticket: Ticket, bodyBytes: number, errno = 0): void {
    const { out, end } = this;
    out.setUint32(end + OUT.length, OUT_HEADER.bytes + bodyBytes, true);
    out.setInt32(end + OUT.error, -errno, true);
    out.setInt32(end + OUT.uniqueLow, ticket.uniqueLow, true);
    out.setInt32(end + OUT.uniqueHigh, ticket.uniqueHigh, true);
    this.end = this.bodyAt + bodyBytes;
    if (++this.unsent >= MOST_UNSENT || this.end > OUTBOX_BYTES) this.sendReplies();
  }

  replyWritten(ticket: Ticket, count: number): void {
    this.out.setUint32(this.bodyAt + WRITE_OUT.offsets.size, count, true);
    this.reply(ticket, WRITE_OUT.bytes);
  }

  replyError(ticket: Ticket, errno: number): void {
    this.reply(ticket, 0, errno);
  }

  replyWith(ticket: Ticket, answer: Answer): void {
    if (typeof answer === 'number') this.replyError(ticket, answer);
    else if (answer) this.reply(ticket, answer.copy(this.replies, this.bodyAt));
  }

  sendReplies(): void {
    const { end } = this;
    this.end = this.unsent = 0;
    for (let at = 0; at < end;) {
      const length = this.out.getUint32(at + OUT.length, true);
      this.device.send(this.repliesAddress + at, length);
      at += length;
    }
  }
}
