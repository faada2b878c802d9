import { DiskFilter, readBytes, type Allocated, type Disk } from '../../disk/disk.js';
import { mergeRanges, type GuestRange } from '../../disk/ranges.js';
import { firstIndex } from '../../disk/sorted.js';
import { fileError, ImgmountError } from '../../errors.js';
import { big64 } from '../../struct.js';
import { KiB, SECTOR } from '../../units.js';
import { attempt } from '../shared/problems.js';
import type { Member } from './member.js';
import { damaged } from './problems.js';
import { endOf } from './superblock.js';

const LARGEST_LIST = 64 * KiB;
/** An entry has its length in the low bits, and its start in the rest. */
const LENGTH_BITS = 10;
const END_OF_LIST = 2n ** 64n - 1n;

/** Where md failed to write a member, or to rebuild it. A copy of the disk has stale bytes there. */
export function badBlocksOf({ disk, badBlockList: list, volume }: Member): GuestRange[] {
  if (list?.unitBytes === undefined) return [];
  const { offset, length, unitBytes } = list;
  if (length === 0 || length > LARGEST_LIST || offset < 0 || offset + length > disk.size)
    throw damaged(`the list of bad blocks on ${volume.name} has an invalid place or size`);
  const entries = readBytes(disk, offset, length);
  const ranges = [];
  for (let at = 0; at < length; at += big64.bytes) {
    const entry = big64.read(entries, at, 'le');
    if (entry === END_OF_LIST) break;
    ranges.push({
      offset: Number(entry >> BigInt(LENGTH_BITS)) * unitBytes,
      length: Number(BigInt.asUintN(LENGTH_BITS, entry)) * unitBytes,
    });
  }
  return mergeRanges(ranges.filter((range) => range.length > 0));
}

/** A member whose bad blocks cannot be read. */
export class WithBadBlocks extends DiskFilter {
  constructor(
    inner: Disk,
    private readonly name: string,
    private readonly bad: readonly GuestRange[],
  ) {
    super(inner);
  }

  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    const next = this.nextFrom(guestOffset);
    if (next && next.offset < guestOffset + length)
      throw fileError(
        'io',
        this.name,
        `md has marked sector ${Math.floor(Math.max(next.offset, guestOffset) / SECTOR)} as bad, and no other member can replace it.`,
      );
    this.inner.read(buffer, start, length, guestOffset);
  }

  override allocated(guestOffset: number, length: number): Allocated {
    const next = this.nextFrom(guestOffset);
    if (next && next.offset <= guestOffset)
      return { length: Math.min(length, endOf(next) - guestOffset), zeros: false };
    const before = (next?.offset ?? Infinity) - guestOffset;
    return this.inner.allocated(guestOffset, Math.min(length, before));
  }

  private nextFrom(offset: number): GuestRange | undefined {
    const { bad } = this;
    return bad[firstIndex(bad.length, (index) => endOf(bad[index] as GuestRange) > offset)];
  }
}

/** An array that tries a failed read again in halves, as each member may lack another part of it. */
export class Halving extends DiskFilter {
  override read(buffer: Buffer, start: number, length: number, guestOffset: number): void {
    const failure = attempt(() => this.inner.read(buffer, start, length, guestOffset));
    if (!(failure instanceof ImgmountError)) return;
    const [first, end] = [
      Math.floor(guestOffset / SECTOR),
      Math.ceil((guestOffset + length) / SECTOR),
    ];
    if (end - first <= 1 || failure.code === 'out-of-range') throw failure;
    const middle = Math.floor((first + end) / 2) * SECTOR;
    const half = middle - guestOffset;
    this.read(buffer, start, half, guestOffset);
    this.read(buffer, start + half, length - half, middle);
  }

  override allocated(guestOffset: number, length: number): Allocated {
    return this.inner.allocated(guestOffset, length);
  }
}
