import { readBytes, type Disk } from '../../disk/disk.js';
import { padding, struct, text, u32, u64, u8 } from '../../struct.js';
import { KiB, SECTOR } from '../../units.js';
import type { Range } from '../signatures/probe.js';

// The driver notes here at once what the database learns only later, or never after a crash.

const PAGE = struct('be', { magic: text(4), sequences: padding(12), pageCount: u32, index: u32 });
const ENTRY = struct('be', { status: u8, recordId: u64, rest: padding(15) });
const PAGE_BYTES = SECTOR;
const DETACHED = 1;
const DIRTY = 2;
const LONGEST_LOG = 128 * KiB;

/** Ids of records. */
export interface KernelLog {
  /** Components and extents that no longer got the writes. */
  readonly detached: readonly number[];
  /** Volumes that were being written. */
  readonly dirty: readonly number[];
}

export function readKernelLog(disk: Disk, { offset, size }: Range): KernelLog {
  const pages = readBytes(disk, offset, Math.min(size, LONGEST_LOG));
  const end = Math.min(PAGE.decode(pages).pageCount * PAGE_BYTES, pages.length);
  const log = { detached: [] as number[], dirty: [] as number[] };
  for (let page = 0; page < end && PAGE.decode(pages, page).magic === 'KLOG'; page += PAGE_BYTES) {
    for (let at = PAGE.bytes; at + ENTRY.bytes <= PAGE_BYTES; at += ENTRY.bytes) {
      const { status, recordId } = ENTRY.decode(pages, page + at);
      if (status === DETACHED) log.detached.push(recordId);
      if (status === DIRTY) log.dirty.push(recordId);
    }
  }
  return log;
}
