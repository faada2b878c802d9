import { createHash } from 'node:crypto';
import type { HostFile } from '../../host/host-file.js';
import { big64, bytes, padding, struct, u32, u64 } from '../../struct.js';
import { alignUp, SECTOR } from '../../units.js';
import { mayHaveStaleExtension, type Header } from './header.js';

/** Features follow it, up to one whose magic is zero. The checksum covers the cluster's rest. */
const EXTENSION = struct('le', { magic: big64, md5: bytes(16) });
const FEATURE = struct('le', { magic: big64, flags: big64, dataBytes: u32, unused: padding(4) });
/** Its L1 table follows: 0, 1, or the sector of a cluster of bits. */
const BITMAP = struct('le', { sectors: u64, id: bytes(16), granularity: u32, l1Entries: u32 });

const EXTENSION_MAGIC = 0xab234cef23dcea87n;
const BITMAP_MAGIC = 0x20385fae252cb34an;
const FLAG = { necessary: 1n, transit: 2n } as const;
const FEATURE_ALIGNMENT = 8;
const L1_START = FEATURE.bytes + BITMAP.bytes;
const ALL_DIRTY = 1;
const MOST_FEATURES = 1024;

/** The Format Extension, as far as a writer has to mind it. */
export interface Extension {
  /** Undefined unless the cluster is a sound extension. */
  readonly hostOffset?: number;
  /** Why it could not be loaded. */
  readonly damage?: string;
  /** The magic of a feature that forbids changes by software that cannot load it. */
  readonly necessary?: string;
  /** A feature that we do not know must be kept, and it may own any cluster that looks unused. */
  readonly opaque?: boolean;
  readonly bitmaps: number;
  readonly bitmapClusters: readonly number[];
  /** The features that a writer keeps. */
  readonly kept: readonly Buffer[];
  /** Some feature, or all of it, must go before the file is written. */
  readonly hasLeftovers: boolean;
}

/** What happens to the bitmaps: they stay, call the whole disk changed, or do that for a new size. */
export type BitmapFate = 'keep' | 'outdate' | { readonly size: number };

const NONE: Extension = { bitmaps: 0, bitmapClusters: [], kept: [], hasLeftovers: false };

function checksumOf(cluster: Buffer): Buffer {
  return createHash('md5').update(cluster.subarray(EXTENSION.bytes)).digest();
}

export function readExtension(file: HostFile, header: Header): Extension {
  if (header.extensionSector === 0) return NONE;
  const hostOffset = header.extensionSector * SECTOR;
  const damaged = (why: string): Extension => ({
    ...NONE,
    hasLeftovers: true,
    damage: mayHaveStaleExtension(header) ? undefined : `its format extension ${why}`,
  });
  if (hostOffset < header.batEnd || hostOffset + header.clusterBytes > file.size) {
    return damaged('lies outside its data');
  }
  const cluster = file.readBytes(hostOffset, header.clusterBytes);
  const { magic, md5 } = EXTENSION.decode(cluster);
  if (magic !== EXTENSION_MAGIC) return damaged('has no signature');
  if (!md5.equals(checksumOf(cluster))) return damaged('has a wrong checksum');
  const features = splitFeatures(cluster);
  if (!features) return damaged('has a list of features that does not end');
  return { hostOffset, ...sortFeatures(features) };
}

/** Each with its header and its padding. */
function splitFeatures(cluster: Buffer): Buffer[] | undefined {
  const features: Buffer[] = [];
  for (let at = EXTENSION.bytes; at + FEATURE.bytes <= cluster.length;) {
    const { magic, dataBytes } = FEATURE.decode(cluster, at);
    if (magic === 0n) return features;
    const end = at + FEATURE.bytes + alignUp(dataBytes, FEATURE_ALIGNMENT);
    if (features.push(cluster.subarray(at, end)) > MOST_FEATURES) break;
    at = end;
  }
  return undefined;
}

function sortFeatures(features: readonly Buffer[]): Extension {
  const kept: Buffer[] = [];
  const bitmapClusters: number[] = [];
  let bitmaps = 0;
  let necessary: string | undefined;
  for (const feature of features) {
    const { magic, flags } = FEATURE.decode(feature);
    const table = bitmapTableOf(feature);
    if (table) {
      bitmaps++;
      kept.push(feature);
      for (let at = 0; at < table.length; at += u64.bytes) {
        const sector = u64.read(table, at, 'le');
        if (sector > ALL_DIRTY) bitmapClusters.push(sector * SECTOR);
      }
    } else if (flags & FLAG.necessary) {
      necessary ??= `0x${magic.toString(16)}`;
      kept.push(feature);
    } else if (flags & FLAG.transit && magic !== BITMAP_MAGIC) kept.push(feature);
  }
  const hasLeftovers = kept.length < features.length;
  return { bitmaps, bitmapClusters, necessary, opaque: kept.length > bitmaps, kept, hasLeftovers };
}

/** A view of the L1 table of a feature. Undefined unless it is a well-formed bitmap. */
function bitmapTableOf(feature: Buffer): Buffer | undefined {
  if (FEATURE.decode(feature).magic !== BITMAP_MAGIC || feature.length < L1_START) return undefined;
  const end = L1_START + BITMAP.decode(feature, FEATURE.bytes).l1Entries * u64.bytes;
  return feature.length < end ? undefined : feature.subarray(L1_START, end);
}

/** The cluster that must replace an extension, or null to drop it. Undefined if it may stay. */
export function replacementFor(
  extension: Extension,
  clusterBytes: number,
  fate: BitmapFate,
): Buffer | null | undefined {
  const { kept } = extension;
  const old = Buffer.concat(kept);
  // The list ends with an empty feature.
  let spareBytes = clusterBytes - EXTENSION.bytes - FEATURE.bytes - old.length;
  const features = kept.flatMap((feature) => {
    if (fate === 'keep' || !bitmapTableOf(feature)) return [feature];
    const copy =
      fate === 'outdate'
        ? Buffer.from(feature)
        : resized(feature, fate.size, clusterBytes, feature.length + spareBytes);
    spareBytes += feature.length - (copy?.length ?? 0);
    return copy ? [allDirty(copy)] : [];
  });
  const body = Buffer.concat(features);
  if (!extension.hasLeftovers && body.equals(old)) return undefined;
  if (features.length === 0) return null;
  const cluster = Buffer.alloc(clusterBytes);
  body.copy(cluster, EXTENSION.bytes);
  return EXTENSION.patch(cluster, { magic: EXTENSION_MAGIC, md5: checksumOf(cluster) });
}

/** Makes a bitmap call the whole disk changed, which no later write can make untrue. */
function allDirty(bitmap: Buffer): Buffer {
  const table = bitmapTableOf(bitmap) as Buffer;
  for (let at = 0; at < table.length; at += u64.bytes) u64.write(table, at, ALL_DIRTY, 'le');
  return bitmap;
}

/** QEMU and ploop refuse a bitmap that has not the disk's size. Undefined if it needs too much room. */
function resized(
  bitmap: Buffer,
  size: number,
  clusterBytes: number,
  mostBytes: number,
): Buffer | undefined {
  const sectors = size / SECTOR;
  const { granularity } = BITMAP.decode(bitmap, FEATURE.bytes);
  const l1Entries = Math.ceil(sectors / granularity / (clusterBytes * 8));
  const length = L1_START + l1Entries * u64.bytes;
  if (length > mostBytes) return undefined;
  const copy = Buffer.concat([bitmap.subarray(0, L1_START)], length);
  FEATURE.patch(copy, { dataBytes: length - FEATURE.bytes });
  return BITMAP.patch(copy, { sectors, l1Entries }, FEATURE.bytes);
}

export function whyReadOnly({ necessary, damage }: Extension): string | undefined {
  if (necessary !== undefined) {
    return `it has the necessary Parallels feature ${necessary}, which imgmount cannot load.`;
  }
  return damage && `${damage}. Drop it with "imgmount check --repair all".`;
}
