import { TailSpace } from '../../disk/tail-space.js';
import { LARGEST_HOST_OFFSET, type Blocks } from './blocks.js';
import { FOOTER } from './footer.js';
import { survey } from './survey.js';

/**
 * Hands out blank blocks: durable zeros, behind a bitmap that is durably empty in a child and
 * durably full otherwise. Such a block changes nothing that the guest sees, so its entry needs no
 * barrier, and readers that ignore bitmaps agree with those that heed them after any crash.
 *
 * Blocks follow each other without padding. QEMU appends after the last listed block and takes
 * what lies there for zeros, so a footer or a bitmap that a crash leaves must fall on its bitmaps.
 * Only Xen's disks get padding, which Xen needs more: see `slotsOf`.
 */
export class BlockSpace {
  private readonly tail: TailSpace;
  /** Every block from here on was handed out by this object. */
  private start = Infinity;
  /** The blank blocks that were never handed out lie between these two. */
  private blankStart = 0;
  private blankEnd = 0;

  constructor(private readonly blocks: Blocks) {
    const { file } = blocks;
    this.tail = new TailSpace(file, {
      findEnd: () => this.findEnd(),
      limit: Math.min(LARGEST_HOST_OFFSET, file.regular ? Infinity : file.size - FOOTER.bytes),
      resize: (end) => this.resize(end),
    });
  }

  take(): number {
    const { file, slots } = this.blocks;
    const { hostOffset } = this.tail.take(slots.bytes);
    const end = hostOffset + slots.bytes;
    if (hostOffset >= this.blankStart) this.blankStart = end;
    else {
      this.blank(hostOffset, end, end);
      file.sync();
    }
    return hostOffset + slots.leadBytes;
  }

  /** Takes back a block that was never linked. */
  free(hostOffset: number): void {
    const { slots } = this.blocks;
    this.tail.free(hostOffset - slots.leadBytes, slots.bytes);
  }

  handedOut(hostOffset: number): boolean {
    return hostOffset >= this.start;
  }

  finish(): void {
    this.tail.finish();
  }

  private findEnd(): number {
    const { findings, freeStart } = survey(this.blocks);
    findings.refuseGrowthIfDamaged(this.blocks.file);
    return (this.start = this.blankStart = this.blankEnd = this.blocks.slots.firstFrom(freeStart));
  }

  private resize(end: number): void {
    const { file, footers } = this.blocks;
    const oldSize = file.size;
    this.blankEnd = Math.min(this.blankEnd, end);
    this.blankStart = Math.min(this.blankStart, end);
    footers.moveTo(end);
    this.blank(this.blankEnd, end, Math.min(end, oldSize));
    this.blankEnd = end;
  }

  /** From `usedEnd` on, the space is new and holds zeros already. */
  private blank(start: number, end: number, usedEnd: number): void {
    const { file, header, hasParent, slots } = this.blocks;
    if (usedEnd > start) file.zero(start, usedEnd - start, 'punch');
    if (hasParent) return;
    const full = Buffer.alloc(header.bitmapBytes, 0xff);
    for (let at = start; at < end; at += slots.bytes) file.writeBytes(at + slots.leadBytes, full);
  }
}
