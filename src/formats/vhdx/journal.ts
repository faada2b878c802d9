import { randomUUID } from 'node:crypto';
import type { TableStore } from '../../disk/table-cache.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, MiB } from '../../units.js';
import { NO_GUID } from './fields.js';
import type { Headers } from './header.js';
import { encodeEntry, entryBytes, PAGE_BYTES } from './log-entry.js';
import type { Replay } from './log-replay.js';
import { MOST_LOGGED_BYTES } from './log-search.js';

/** An empty entry opens the log, as a header must never name a log without a valid entry. */
const FIRST_ENTRY = entryBytes(0);
/** QEMU searches for ever in a log whose entries reach its last page but one. */
const UNUSED_END = 2 * PAGE_BYTES;
/** With the largest change of a bitmap on top, this still fits the smallest log. */
const MOST_BATCHED_PAGES = 200;

type Pages = Map<number, Buffer>;

/**
 * The file's metadata, written through its log. A change is one entry, appended with no barrier:
 * a killed process leaves every entry to be replayed, and a power cut some first part of them.
 * The changed pages stay in memory, and go to their own places once their entries are durable.
 */
export class Journal implements TableStore {
  readonly path: string;
  /** Pages whose newest content is only in the log. */
  private readonly logged: Pages = new Map();
  /** Pages of the entry that is being put together. */
  private readonly staged: Pages = new Map();
  private grouping: 'none' | 'batch' | 'atomic' = 'none';
  /** `unsure` follows a failed change of the headers, which may or may not name our log. */
  private state: 'closed' | 'unsure' | 'open' = 'closed';
  private logGuid = randomUUID();
  private head = FIRST_ENTRY;
  private tail = FIRST_ENTRY;
  private sequenceNumber = 1n;

  constructor(
    private readonly file: HostFile,
    private readonly headers: Headers,
    private replay: Replay | undefined,
  ) {
    this.path = file.path;
  }

  /** Where to read guest data, and all else that has not changed since the last `sync`. */
  get source(): HostFile {
    return this.replay?.view ?? this.file;
  }

  /** Must precede every other change of the file. */
  start(): void {
    const { headers } = this;
    headers.update({ fileWriteGuid: randomUUID() });
    this.replay?.apply();
    if (headers.fields.logGuid !== NO_GUID) headers.update({ logGuid: NO_GUID });
    this.replay = undefined;
    // If this is a second attempt, the log just closed was our own.
    this.state = 'closed';
  }

  readUpTo(buffer: Uint8Array, start: number, length: number, hostOffset: number): number {
    const count = this.source.readUpTo(buffer, start, length, hostOffset);
    const target = buffer.subarray(start, start + count);
    for (let at = alignDown(hostOffset, PAGE_BYTES); at < hostOffset + count; at += PAGE_BYTES) {
      this.changedPage(at)?.copy(
        target,
        Math.max(at - hostOffset, 0),
        Math.max(hostOffset - at, 0),
      );
    }
    return count;
  }

  write(buffer: Uint8Array, start: number, length: number, hostOffset: number): void {
    this.atomically(() => {
      for (let done = 0; done < length;) {
        const inPage = (hostOffset + done) % PAGE_BYTES;
        const count = Math.min(length - done, PAGE_BYTES - inPage);
        this.stage(
          hostOffset + done - inPage,
          inPage,
          buffer.subarray(start + done, start + done + count),
        );
        done += count;
      }
    });
  }

  /** Makes the writes of `change` one entry. If it throws, none of them happened. */
  atomically(change: () => void): void {
    const outer = this.grouping;
    this.grouped('atomic', change);
    if (outer === 'batch' && this.staged.size >= MOST_BATCHED_PAGES) this.commit();
  }

  /** Lets many changes share entries. If it throws, only some first part of them happened. */
  batch(changes: () => void): void {
    this.grouped('batch', changes);
  }

  /** Makes everything durable in its own place, so that even a reader without replay finds it. */
  sync(): void {
    this.writeBack();
    this.file.sync();
    this.tail = this.head;
  }

  /** Leaves the log empty. Only then may the file shrink, or logged pages become free space. */
  close(): void {
    if (this.state === 'closed') return;
    this.writeBack();
    this.state = 'unsure';
    this.headers.update({ logGuid: NO_GUID });
    this.state = 'closed';
  }

  private grouped(grouping: 'batch' | 'atomic', changes: () => void): void {
    const outer = this.grouping;
    if (outer !== 'atomic') this.grouping = grouping;
    try {
      changes();
      if (outer === 'none') this.commit();
    } finally {
      this.grouping = outer;
      if (outer === 'none') this.staged.clear();
    }
  }

  private changedPage(pageOffset: number): Buffer | undefined {
    return this.staged.get(pageOffset) ?? this.logged.get(pageOffset);
  }

  private stage(pageOffset: number, inPage: number, bytes: Uint8Array): void {
    const present = this.changedPage(pageOffset) ?? this.file.readBytes(pageOffset, PAGE_BYTES);
    if (present.compare(bytes, 0, bytes.length, inPage, inPage + bytes.length) === 0) return;
    const page = present === this.logged.get(pageOffset) ? Buffer.from(present) : present;
    page.set(bytes, inPage);
    this.staged.set(pageOffset, page);
  }

  private commit(): void {
    const { staged } = this;
    if (staged.size === 0) return;
    const length = entryBytes(staged.size);
    const room = Math.min(this.headers.log.length, MOST_LOGGED_BYTES) - UNUSED_END;
    if (FIRST_ENTRY + length > room) {
      throw fileError(
        'unsupported',
        this,
        'its log is too small for this change. Copy it with "imgmount convert".',
      );
    }
    if (this.state !== 'open' || this.head + length > room) this.restart();
    this.writeEntry(this.head, this.tail, this.sequenceNumber + 1n, staged);
    this.sequenceNumber++;
    this.head += length;
    for (const [pageOffset, page] of staged) this.logged.set(pageOffset, page);
    staged.clear();
  }

  /**
   * Begins at the log's start again, under a new GUID. The format would let entries wrap around
   * instead, but QEMU ignores their tails and would then replay the wrong ones.
   */
  private restart(): void {
    this.writeBack();
    this.state = 'unsure';
    if (this.head !== FIRST_ENTRY) {
      this.logGuid = randomUUID();
      this.head = this.tail = FIRST_ENTRY;
      this.sequenceNumber = 1n;
    }
    // No later entry has the opening one as its tail, so the old log stays valid without it.
    this.writeEntry(0, 0, this.sequenceNumber, new Map());
    this.headers.update({ logGuid: this.logGuid, logVersion: 0 });
    this.state = 'open';
  }

  private writeEntry(logOffset: number, tail: number, sequenceNumber: bigint, pages: Pages): void {
    // Every growth of the file is durable before anything points into it.
    const size = alignDown(this.file.size, MiB);
    const header = {
      tail,
      sequenceNumber,
      logGuid: this.logGuid,
      flushedFileOffset: size,
      lastFileOffset: size,
    };
    this.file.writeBytes(this.headers.log.hostOffset + logOffset, encodeEntry(header, pages));
  }

  private writeBack(): void {
    if (this.logged.size === 0) return;
    // The entries must be durable first: they are what mends a page that is torn in its place.
    this.file.sync();
    for (const [pageOffset, page] of this.logged) this.file.writeBytes(pageOffset, page);
    this.logged.clear();
  }
}
