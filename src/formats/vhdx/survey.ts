import { scanTable } from '../../disk/table-scan.js';
import { hasCode } from '../../errors.js';
import { alignDown, alignUp, MiB } from '../../units.js';
import type { CheckContext } from '../contract/checkable.js';
import { Findings, type GuestRange } from '../contract/findings.js';
import { ContestedSpace } from '../shared/contested-space.js';
import { SpaceCensus } from '../shared/space-census.js';
import { keepsSpace, offsetOf, STATE, stateOf, type Bat } from './bat.js';
import { endOf, overlaps, type Span } from './fields.js';
import { BITMAP_BYTES } from './geometry.js';

/** QEMU leaves this much unused in every new image. */
const SPARE_BYTES = 4 * MiB;

/**
 * What is wrong with an entry. `lost`: it leads to nothing of its own. `cut`: the file ends inside
 * its block. `shared`: an earlier block has the same space. `unclear`: data may still lie there.
 */
export type Fault = 'lost' | 'cut' | 'shared' | 'unclear';

export interface SurveyOptions {
  readonly progress?: CheckContext['progress'];
  readonly onFault?: (fault: Fault, index: number, entry: number) => void;
}

/** A walk over the whole BAT. The format has no free list: what no entry names is free. */
export class Survey {
  /** Where the last part or block ends. The file may end sooner, with the disk, inside a block. */
  end = 0;
  /** Entries of blocks that are not present, whose old space is now outside the file or another's. */
  readonly stale: number[] = [];
  private readonly census: SpaceCensus;
  private readonly contested: ContestedSpace;
  private allocated = 0;

  constructor(
    private readonly bat: Bat,
    readonly findings = new Findings(),
    private readonly options: SurveyOptions = {},
  ) {
    const { geometry } = bat;
    const { blocks, blockBytes } = geometry;
    this.census = new SpaceCensus(bat.journal.source, MiB);
    this.contested = new ContestedSpace(blockBytes);
    for (const part of bat.parts) this.claim(part);
    const kept: { index: number; hostOffset: number }[] = [];
    let visited = 0;
    for (const { index, entry } of bat.entriesSet()) {
      const chunk = geometry.chunkAt(index);
      const block = index - chunk;
      if (visited++ % 4096 === 0) options.progress?.(Math.min(block, blocks), blocks);
      if (index === geometry.bitmapIndex(chunk)) this.visitBitmap(chunk, entry);
      else if (block >= blocks) continue;
      else if (keepsSpace(entry)) kept.push({ index, hostOffset: offsetOf(entry) });
      else if (stateOf(entry) > STATE.unmapped) this.visitBlock(block, entry);
    }
    this.reportRivals();
    if (bat.isCutOff) this.reportLostEntries();
    // Nothing reads these, so they come last and cannot make a live block look shared.
    for (const { index, hostOffset } of kept) {
      const { size } = bat.journal.source;
      const isOwn = hostOffset < size && this.claim({ hostOffset, length: blockBytes });
      if (!isOwn || hostOffset + blockBytes > alignUp(size, MiB)) this.stale.push(index);
    }
    findings.figures['total-clusters'] = blocks;
    findings.figures['allocated-clusters'] = this.allocated;
    findings.figures['image-end-offset'] = this.end;
  }

  freeSpace(end: number): Iterable<Span> {
    return this.census.unclaimed(end);
  }

  /** Free space that costs nothing is normal. A leak still holds bytes, or lengthens the file. */
  reportLeaks(): void {
    const { source } = this.bat.journal;
    const report = ({ hostOffset, length }: Span): void =>
      this.findings.leak(
        `${length} bytes at byte ${hostOffset} are unused`,
        Math.ceil(length / this.bat.geometry.blockBytes),
      );
    for (const gap of this.gaps()) {
      if (!scanTable(source, gap.hostOffset, gap.length).next().done) report(gap);
    }
    if (this.stale.length > 0) {
      const what = `${this.stale.length} unused blocks name space that is not theirs`;
      this.findings.leak(`${what}, which OpenVMM refuses to open`, this.stale.length);
    }
    const end = this.neededEnd(SPARE_BYTES);
    if (source.regular && source.size > end) report({ hostOffset: end, length: source.size - end });
  }

  /** The log must be closed. */
  releaseLeaks(): void {
    const { file } = this.bat;
    for (const { hostOffset, length } of this.gaps()) {
      const start = file.holeAt(hostOffset, length);
      if (!start.hole || start.length < length) file.release(hostOffset, length);
    }
    const end = this.neededEnd(0);
    if (file.regular && file.size > end) file.truncate(end);
  }

  /** A fixed image keeps its free space for the blocks that it lacks. */
  private gaps(): Iterable<Span> {
    const { geometry, journal } = this.bat;
    return geometry.kind === 'fixed' ? [] : this.freeSpace(Math.min(this.end, journal.source.size));
  }

  private neededEnd(spareBytes: number): number {
    const { geometry, parts } = this.bat;
    const partBytes = parts.reduce((sum, { length }) => sum + length, 0);
    const fixedBytes = geometry.kind === 'fixed' ? geometry.blocks * geometry.blockBytes : 0;
    return Math.max(this.end, partBytes + fixedBytes + spareBytes);
  }

  /** False if some of it was claimed before. */
  private claim(span: Span): boolean {
    this.end = Math.max(this.end, endOf(span));
    return this.census.claim(span.hostOffset, span.length);
  }

  private guestRange(block: number, count: number): GuestRange {
    const { blockBytes, size } = this.bat.geometry;
    const offset = block * blockBytes;
    return { offset, length: Math.min(count * blockBytes, size - offset) };
  }

  /** From the first to the last byte that a reader takes from a block's space, after some bytes. */
  private readRange(block: number, entry: number, skippedBytes = 0): GuestRange | undefined {
    const { bat } = this;
    const { geometry } = bat;
    const { sectorBytes } = geometry;
    const whole = this.guestRange(block, 1);
    const start = whole.offset + skippedBytes;
    const end = whole.offset + whole.length;
    const chunk = geometry.chunkOf(block);
    if (!this.isPartial(entry) || this.bitmapProblem(chunk))
      return { offset: start, length: end - start };
    const bitmapOffset = bat.bitmapOffset(chunk) as number;
    let range: GuestRange | undefined;
    for (let at = alignDown(start, sectorBytes); at < end;) {
      const { set, count } = bat.bitmaps.run(
        bitmapOffset,
        geometry.bitOf(at),
        (end - at) / sectorBytes,
      );
      const offset = range?.offset ?? Math.max(at, start);
      at += count * sectorBytes;
      if (set) range = { offset, length: at - offset };
    }
    return range;
  }

  private isPartial(entry: number): boolean {
    return stateOf(entry) === STATE.partlyPresent && this.bat.geometry.kind === 'differencing';
  }

  /** Reports the blocks that looked sound, until another turned out to lie on them or their bitmap. */
  private reportRivals(): void {
    const { bat, contested, findings } = this;
    const { geometry } = bat;
    if (contested.isEmpty) return;
    if (contested.overflowed) {
      return findings.corruption('too many blocks overlap', this.guestRange(0, geometry.blocks));
    }
    for (const { index, entry } of bat.entriesSet()) {
      const chunk = geometry.chunkAt(index);
      const block = index - chunk;
      const isBlock = index !== geometry.bitmapIndex(chunk) && block < geometry.blocks;
      if (!isBlock || stateOf(entry) < STATE.present) continue;
      const guest = this.guestRange(block, 1);
      const what = `the block for guest offset ${guest.offset}`;
      const hasBitmap = this.isPartial(entry) && !this.bitmapProblem(chunk);
      if (hasBitmap && contested.rivals(index, bat.bitmapOffset(chunk) as number, BITMAP_BYTES)) {
        findings.corruption(`${what} has a sector bitmap on which a block lies`, guest);
      } else if (contested.rivals(index, offsetOf(entry), guest.length)) {
        findings.corruption(
          `${what} has space that a later block maps too`,
          this.readRange(block, entry),
        );
      }
    }
  }

  private reportLostEntries(): void {
    const { geometry, storedEntries } = this.bat;
    const first = storedEntries - geometry.chunkAt(storedEntries);
    // Past the last block's entry there is only that of its bitmap.
    if (first >= geometry.blocks) return;
    this.findings.pastEnd('some of its BAT', this.guestRange(first, geometry.blocks));
  }

  /** Claims a block's space. False, with a finding, unless it is inside the file and its own. */
  private claimBlock(block: number, entry: number): boolean {
    const { bat, findings } = this;
    const { geometry, layout } = bat;
    const guest = this.guestRange(block, 1);
    const hostOffset = offsetOf(entry);
    const storedBytes = Math.max(bat.journal.source.size - hostOffset, 0);
    const metadata = layout.overlap(hostOffset, guest.length);
    const isShared = !this.census.claim(hostOffset, geometry.blockBytes);
    if (!metadata && !isShared && storedBytes >= guest.length) return true;
    const what = `the data for guest offset ${guest.offset}, at byte ${hostOffset},`;
    const isOnlyCut = !metadata && !isShared;
    // A block that starts on a part is the wrong one for sure, and puts no other in doubt.
    if (!isOnlyCut && !this.isOnPart(hostOffset))
      this.contested.add(geometry.blockIndex(block), hostOffset);
    // The metadata may be its own bitmap, whose bits then say nothing.
    const range = metadata ? guest : this.readRange(block, entry, isShared ? 0 : storedBytes);
    if (storedBytes < guest.length) findings.pastEnd(what, range);
    else
      findings.corruption(`${what} ${metadata ? `lies on ${metadata}` : 'is mapped twice'}`, range);
    return false;
  }

  private isOnPart(hostOffset: number): boolean {
    return this.bat.parts.some((part) => overlaps(part, { hostOffset, length: 1 }));
  }

  private visitBitmap(chunk: number, entry: number): void {
    const { bat, findings } = this;
    const { geometry } = bat;
    // Nothing reads a bitmap without a parent, and some versions of QEMU leave stray entries there.
    if (geometry.kind !== 'differencing' || stateOf(entry) === STATE.notPresent) return;
    const problem = this.bitmapProblem(chunk);
    if (!problem) return void this.claim({ hostOffset: offsetOf(entry), length: BITMAP_BYTES });
    const what = `the sector bitmap of chunk ${chunk}`;
    if (problem === 'truncated') findings.pastEnd(what);
    else findings.corruption(`${what} has an invalid state or overlaps other metadata`);
    const isGone = stateOf(entry) >= STATE.present && offsetOf(entry) >= bat.journal.source.size;
    this.options.onFault?.(isGone ? 'lost' : 'unclear', geometry.bitmapIndex(chunk), entry);
  }

  private bitmapProblem(chunk: number): 'missing' | 'corrupt' | 'truncated' | undefined {
    try {
      return this.bat.bitmapOffset(chunk) === undefined ? 'missing' : undefined;
    } catch (error) {
      if (hasCode(error, 'corrupt', 'truncated')) return error.code;
      throw error;
    }
  }

  private visitBlock(block: number, entry: number): void {
    const fault = this.faultOf(block, entry);
    this.allocated++;
    if (fault) this.options.onFault?.(fault, this.bat.geometry.blockIndex(block), entry);
  }

  private faultOf(block: number, entry: number): Fault | undefined {
    const { bat, findings } = this;
    const { geometry, layout } = bat;
    const { size } = bat.journal.source;
    const guest = this.guestRange(block, 1);
    const state = stateOf(entry);
    const hostOffset = offsetOf(entry);
    const isPartial = this.isPartial(entry);
    const sound = this.claimBlock(block, entry);
    // Where a block and a bitmap collide, either entry may be the wrong one.
    if (!sound && (hostOffset >= size || this.isOnPart(hostOffset))) return 'lost';
    this.end = Math.max(this.end, hostOffset + geometry.blockBytes);
    const what = `the block for guest offset ${guest.offset}`;
    if (state !== STATE.present && !isPartial) {
      findings.corruption(`${what} has the invalid state ${state}`, guest);
      return 'unclear';
    }
    if (isPartial && this.bitmapProblem(geometry.chunkOf(block))) {
      findings.corruption(`${what} is partly present, and has no valid sector bitmap`, guest);
      return 'unclear';
    }
    if (sound) return undefined;
    if (layout.overlap(hostOffset, guest.length)) return 'unclear';
    return hostOffset + guest.length > size ? 'cut' : 'shared';
  }
}
