import { given, say, type Sentence } from '../../advice.js';
import { DEFAULT_SLICE_BYTES, DEFAULT_TABLE_CACHE_BYTES } from '../../disk/table-cache.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, alignUp, formatSize, isPowerOfTwo, SECTOR } from '../../units.js';
import type { CacheSizes } from '../contract/format.js';
import type { Geometry } from './header.js';

const LEAST_L2_SLICES = 2;
const LEAST_REFCOUNT_CLUSTERS = 4;

export interface CachePlan {
  readonly l2Bytes: number;
  readonly sliceBytes: number;
  readonly refcountBytes: number;
  /** How much of the disk the L2 cache can map at one time. */
  readonly coveredBytes: number;
}

/** Applies the rules of QEMU's options of the same names. */
export function planCaches(
  file: Pick<HostFile, 'path'>,
  { clusterBytes, l2EntryBytes }: Geometry,
  diskSize: number,
  {
    total,
    l2,
    refcount,
    l2Entry: sliceBytes = Math.min(clusterBytes, DEFAULT_SLICE_BYTES),
  }: CacheSizes = {},
): CachePlan {
  const refuse = (problem: Sentence): Error => fileError('invalid-argument', file, problem);
  if (!isPowerOfTwo(sliceBytes) || sliceBytes < SECTOR || sliceBytes > clusterBytes) {
    throw refuse(
      say`${given('l2CacheEntrySize')} must be a power of two from 512 to its cluster size, ${formatSize(clusterBytes)}.`,
    );
  }
  const usefulBytes = alignUp(Math.ceil(diskSize / clusterBytes) * l2EntryBytes, clusterBytes);
  const leastRefcountBytes = LEAST_REFCOUNT_CLUSTERS * clusterBytes;
  if (total !== undefined) {
    if (l2 !== undefined && refcount !== undefined) {
      throw refuse(
        say`${given('cacheSize')} is the sum of ${given('l2CacheSize')} and ${given('refcountCacheSize')}. Give at most two of the three.`,
      );
    }
    if ((l2 ?? refcount ?? 0) > total) {
      const part = l2 === undefined ? given('refcountCacheSize') : given('l2CacheSize');
      throw refuse(
        say`${part} is a part of ${given('cacheSize')}, so it cannot be larger. Lower it.`,
      );
    }
    l2 ??= Math.min(total - (refcount ?? leastRefcountBytes), usefulBytes);
    refcount ??= total - Math.min(Math.max(l2, 0), usefulBytes);
  }
  const wantedBytes = Math.min(l2 ?? DEFAULT_TABLE_CACHE_BYTES, usefulBytes);
  const l2Bytes = Math.max(alignDown(wantedBytes, sliceBytes), LEAST_L2_SLICES * sliceBytes);
  return {
    l2Bytes,
    sliceBytes,
    refcountBytes: Math.max(alignDown(refcount ?? 0, clusterBytes), leastRefcountBytes),
    coveredBytes: Math.min((l2Bytes / l2EntryBytes) * clusterBytes, diskSize),
  };
}
