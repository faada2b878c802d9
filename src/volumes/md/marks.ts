import { readBytes, type Disk } from '../../disk/disk.js';
import { WritePolicy } from '../../disk/write-policy.js';
import { fileError, runAll } from '../../errors.js';
import { SECTOR } from '../../units.js';
import type { WriteIntentBitmap } from '../shared/write-intent.js';
import { withAllBeneath } from '../volume.js';
import type { Member } from './member.js';

/**
 * Keeps md's word that the members of a clean mirror agree. Before they can differ, every
 * superblock says "dirty" and every bitmap has the region's bit, so that Linux resyncs them after
 * a power cut. Bits are never cleared here: Linux does that itself once the array is clean.
 */
export class Marks {
  private readonly images: readonly Disk[];
  private readonly policies: readonly WritePolicy[];
  /** What each superblock should hold now. */
  private readonly blocks: Map<Member, Buffer>;
  /** The regions whose bits are known to be durable. */
  private readonly regions: Uint8Array;
  private readonly regionBytes: number;
  private events: bigint;
  private isDirty = false;
  private mayDiffer = false;

  /** The members are clean, with equal events. Either each has a bitmap, all alike, or none has. */
  constructor(
    private readonly name: string,
    members: readonly [Member, ...Member[]],
    private readonly bitmaps: readonly WriteIntentBitmap[],
  ) {
    this.images = withAllBeneath(members.map(({ volume }) => volume)).flatMap((volume) =>
      volume.members.length === 0 && volume.disk ? volume.disk : [],
    );
    this.policies = this.images.filter((image) => image instanceof WritePolicy);
    this.blocks = new Map(members.map((member) => [member, member.block]));
    const [{ events, memberBytes }] = members;
    this.events = events;
    this.regionBytes = bitmaps[0]?.regionBytes ?? memberBytes;
    this.regions = new Uint8Array(Math.ceil(memberBytes / this.regionBytes));
  }

  /** Runs a change of a range, which is not empty, on all members. */
  around(guestOffset: number, length: number, change: () => void): void {
    const first = Math.floor(guestOffset / this.regionBytes);
    const end = Math.ceil((guestOffset + length) / this.regionBytes);
    if (!this.isDirty || this.regions.subarray(first, end).includes(0)) {
      this.markDirty(guestOffset, length);
      this.regions.fill(1, first, end);
    }
    try {
      change();
    } catch (error) {
      this.mayDiffer = true;
      throw error;
    }
  }

  private markDirty(guestOffset: number, length: number): void {
    this.requireUnchanged();
    for (const bitmap of this.bitmaps) bitmap.set(guestOffset, length);
    if (this.isDirty) return this.barrier();
    for (const policy of this.policies) policy.whenAtRest(this.markClean);
    this.advance(false);
    this.isDirty = true;
  }

  private readonly markClean = (): void => {
    if (!this.isDirty) return;
    // A write whose entries were held can fail later, where only its image sees that.
    if (this.mayDiffer || this.policies.some(({ hasFailed }) => hasFailed))
      throw fileError(
        'io',
        this.name,
        'it stays marked as dirty, because a write failed and its members may differ.',
        'Linux will resync them when it next assembles the array.',
      );
    // Even if this fails, one member may say "clean", so the next write must mark them all again.
    this.isDirty = false;
    this.requireUnchanged();
    this.advance(true);
  };

  /** Each step counts one event, as md takes members for current that are one event apart. */
  private advance(isClean: boolean): void {
    const events = this.events + 1n;
    for (const bitmap of this.bitmaps) bitmap.setEvents(events);
    // The data must be durable before "clean". A bitmap behind its superblock costs a full resync.
    if (isClean || this.bitmaps.length > 0) this.barrier();
    for (const member of this.blocks.keys()) {
      const block = member.marked(events, isClean);
      member.disk.write(block, 0, Math.min(block.length, SECTOR), member.offset, true);
      this.blocks.set(member, block);
    }
    // "Dirty" must be durable on every member before any data, as Linux may find only one of them.
    this.barrier();
    this.events = events;
  }

  private barrier(): void {
    runAll(
      this.images.map(
        (image) => () => (image instanceof WritePolicy ? image.barrier() : image.flush()),
      ),
    );
  }

  /** The whole disks are files too, through which the user may have run mdadm or wipefs. */
  private requireUnchanged(): void {
    for (const [{ disk, offset, volume }, block] of this.blocks)
      if (!readBytes(disk, offset, block.length).equals(block))
        throw fileError(
          'io',
          this.name,
          `the superblock on ${volume.name} has changed since the array was opened.`,
          'Open the images again.',
        );
  }
}
