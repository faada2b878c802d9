import { struct, u32 } from '../../struct.js';
import { KiB, MiB } from '../../units.js';
import type { Probe } from './probe.js';

/** Where the clusters of FAT32 or exFAT lie, and the table that chains them. */
export interface ClusterHeap {
  readonly fatOffset: number;
  readonly heapOffset: number;
  readonly clusterBytes: number;
  readonly clusterCount: number;
  /** The bits of a table entry that hold the next cluster. */
  readonly linkMask: number;
}

export const ENTRY_BYTES = 32;
const LINK = struct('le', { next: u32 });
const FIRST_CLUSTER = 2;
const END_OF_DIRECTORY = 0;
const PIECE_BYTES = 4 * KiB;
/** No FAT directory is longer. */
const MOST_BYTES_SEARCHED = 2 * MiB;

/** The entries in one stretch of a directory. Returns whether the directory goes on after it. */
export function* entriesIn(
  probe: Probe,
  offset: number,
  length: number,
): Generator<Buffer, boolean> {
  for (let done = 0; done < length; done += PIECE_BYTES) {
    const piece = probe.bytes(offset + done, Math.min(PIECE_BYTES, length - done));
    for (let at = 0; at < piece.length; at += ENTRY_BYTES) {
      if (piece[at] === END_OF_DIRECTORY) return false;
      yield piece.subarray(at, at + ENTRY_BYTES);
    }
  }
  return true;
}

export function* entriesOfChain(probe: Probe, heap: ClusterHeap, first: number): Generator<Buffer> {
  const { fatOffset, heapOffset, clusterBytes, clusterCount, linkMask } = heap;
  let cluster = first;
  for (let left = MOST_BYTES_SEARCHED; left > 0; left -= clusterBytes) {
    const index = cluster - FIRST_CLUSTER;
    if (index < 0 || index >= clusterCount) return;
    const offset = heapOffset + index * clusterBytes;
    if (!(yield* entriesIn(probe, offset, Math.min(clusterBytes, left)))) return;
    cluster = (probe.decode(LINK, fatOffset + cluster * LINK.bytes).next & linkMask) >>> 0;
  }
}
