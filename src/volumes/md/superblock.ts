import type { GuestRange } from '../../disk/ranges.js';
import type { MD_PLACES } from '../shared/md-superblocks.js';

/** A slot of the array, counted from 0, or what else a device is to it. */
export type Role = number | 'spare' | 'faulty' | 'journal';

/** What a member says of itself and of its array, in any version. Offsets count from its start. */
export interface Superblock {
  readonly version: keyof typeof MD_PLACES;
  readonly offset: number;
  /** As it is stored. */
  readonly block: Buffer;

  /** In the order in which mdadm prints it, and in that which the bitmap repeats. */
  readonly uuid: Buffer;
  readonly storedUuid: Buffer;
  /** Often `host:name`. Version 0.90 has none, and prefers some `/dev/mdN` instead. */
  readonly name: string | undefined;
  readonly preferredMinor?: number;
  readonly createdSeconds: number;

  readonly level: number;
  readonly layout: number;
  readonly chunkBytes: number;
  readonly slots: number;
  /** How much of each member the redundant levels use. */
  readonly memberBytes: number;
  readonly sectorBytes?: number;
  readonly isReshaping: boolean;
  readonly hasJournal: boolean;
  readonly hasUnknownFeatures: boolean;
  readonly readOnlyReason?: string;

  /** Counts the updates of the superblocks. */
  readonly events: bigint;
  /** Up to here the members are known to agree. Infinity if the array is clean. */
  readonly syncedBytes: number;
  /** Of every device, by its number. */
  readonly roles: readonly Role[];

  readonly number: number;
  readonly data: GuestRange;
  readonly isBeingRebuilt: boolean;
  readonly isWriteMostly: boolean;
  readonly bitmapOffset?: number;
  /** The space that is kept for the list, and its unit if it has any entries. */
  readonly badBlockList?: GuestRange & { readonly unitBytes: number | undefined };
  readonly journalTail?: number;

  /** `block` in another state. Only its first sector differs, so that one write is atomic. */
  marked(events: bigint, isClean: boolean): Buffer;
}

export const roleOf = ({ roles, number }: Superblock): Role => roles[number] ?? 'spare';

export const endOf = ({ offset, length }: GuestRange): number => offset + length;

export function overlaps(a: GuestRange, b: GuestRange): boolean {
  return a.offset < endOf(b) && b.offset < endOf(a);
}

/** The sum of the 32-bit words but the checksum's own, with the carry added in. */
export function checksumOf(block: Buffer, fieldAt: number, endian: 'le' | 'be' = 'le'): number {
  const words = Buffer.concat([block], 4 * Math.ceil(block.length / 4));
  if (endian === 'be') words.swap32();
  let sum = 0;
  for (let at = 0; at < words.length; at += 4) if (at !== fieldAt) sum += words.readUInt32LE(at);
  return ((sum % 2 ** 32) + Math.floor(sum / 2 ** 32)) % 2 ** 32;
}

export const nowSeconds = (): number => Math.floor(Date.now() / 1000);
