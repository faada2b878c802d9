import type { HostLayout } from '../../disk/host-layout.js';
import type { HostFile } from '../../host/host-file.js';
import type { Findings, GuestRange } from '../contract/findings.js';

const PAGE_UNITS = 2 ** 15;

/** Sets a unit's bit, and returns whether it was set before. */
function mark(pages: Map<number, Uint8Array>, unit: number): boolean {
  const pageIndex = Math.floor(unit / PAGE_UNITS);
  let page = pages.get(pageIndex);
  if (!page) pages.set(pageIndex, (page = new Uint8Array(PAGE_UNITS / 8)));
  const bit = unit % PAGE_UNITS;
  const byte = page[bit >> 3] ?? 0;
  page[bit >> 3] = byte | (1 << (bit & 7));
  return (byte & (1 << (bit & 7))) !== 0;
}

/** Notes which parts of a file are in use, at one bit a unit, to find overlaps and leaks. */
export class SpaceCensus {
  /** Where the last claimed unit ends. */
  end = 0;
  private readonly pages = new Map<number, Uint8Array>();
  /** The same, for the units that were claimed more than once. */
  private readonly contested = new Map<number, Uint8Array>();

  /** Units lie at `origin` plus multiples of `unitBytes`; what comes before `origin` is ignored. */
  constructor(
    private readonly file: HostFile,
    private readonly unitBytes: number,
    private readonly origin = 0,
  ) {}

  /** Marks a range, as far as it is inside the file. False if some of it was marked before. */
  claim(hostOffset: number, length: number): boolean {
    const [first, last] = this.unitsOf(hostOffset, length);
    let fresh = true;
    for (let unit = first; unit < last; unit++) {
      if (!mark(this.pages, unit)) continue;
      mark(this.contested, unit);
      fresh = false;
    }
    if (last > first) this.end = Math.max(this.end, this.origin + last * this.unitBytes);
    return fresh;
  }

  /** Whether anything was claimed more than once. */
  get hasContests(): boolean {
    return this.contested.size > 0;
  }

  /** Whether some of a range was. With it, a second walk finds the claimant that came first. */
  isContested(hostOffset: number, length: number): boolean {
    const [first, end] = this.unitsOf(hostOffset, length);
    for (let unit = first; unit < end; unit++) {
      const bit = unit % PAGE_UNITS;
      const byte = this.contested.get(Math.floor(unit / PAGE_UNITS))?.[bit >> 3] ?? 0;
      if (byte & (1 << (bit & 7))) return true;
    }
    return false;
  }

  /**
   * Claims the host range of a guest cluster, and reports it if it is outside the file, on
   * metadata, or claimed already. Only `guest.length` bytes need to be inside the file.
   */
  claimData(
    hostOffset: number,
    hostBytes: number,
    guest: GuestRange,
    layout: HostLayout,
    findings: Findings,
  ): boolean {
    const metadata = layout.overlap(hostOffset, guest.length);
    const fresh = this.claim(hostOffset, hostBytes);
    const inside = hostOffset + guest.length <= this.file.size;
    if (inside && fresh && !metadata) return true;
    const what = `the data for guest offset ${guest.offset}, at byte ${hostOffset},`;
    if (!inside) findings.pastEnd(what, guest);
    else
      findings.corruption(`${what} ${metadata ? `lies on ${metadata}` : 'is mapped twice'}`, guest);
    return false;
  }

  /** The stretches before `end` that nothing claimed. */
  *unclaimed(end = this.file.size): Generator<{ hostOffset: number; length: number }> {
    const units = Math.ceil((end - this.origin) / this.unitBytes);
    let first = 0;
    for (const unit of this.claimedUnits(units)) {
      if (unit > first) {
        const hostOffset = this.origin + first * this.unitBytes;
        yield { hostOffset, length: Math.min((unit - first) * this.unitBytes, end - hostOffset) };
      }
      first = unit + 1;
    }
  }

  /** Reports each unclaimed stretch before `end` that could hold a cluster. */
  reportLeaks(findings: Findings, clusterBytes: number, end = this.file.size): void {
    if (!this.file.regular) end = Math.min(end, this.end); // A device's spare room is no leak.
    for (const { hostOffset, length } of this.unclaimed(end)) {
      const clusters = Math.floor(length / clusterBytes);
      if (clusters > 0) findings.leak(`${length} bytes at byte ${hostOffset} are unused`, clusters);
    }
  }

  /** Cuts an unclaimed tail off the file, and turns the other leaks into holes. */
  releaseLeaks(): void {
    const { file } = this;
    for (const { hostOffset, length } of this.unclaimed()) {
      if (hostOffset + length === file.size && file.regular) file.truncate(hostOffset);
      else file.release(hostOffset, length);
    }
  }

  private unitsOf(hostOffset: number, length: number): [first: number, end: number] {
    const end = Math.min(hostOffset + length, this.file.size);
    const first = Math.max(Math.floor((hostOffset - this.origin) / this.unitBytes), 0);
    return [first, Math.ceil((end - this.origin) / this.unitBytes)];
  }

  /** In order, ending with `units` itself. */
  private *claimedUnits(units: number): Generator<number> {
    for (const [pageIndex, page] of [...this.pages].sort(([a], [b]) => a - b)) {
      const count = Math.min(PAGE_UNITS, units - pageIndex * PAGE_UNITS);
      for (let bit = 0; bit < count; bit++) {
        if ((page[bit >> 3] ?? 0) & (1 << (bit & 7))) yield pageIndex * PAGE_UNITS + bit;
      }
    }
    yield units;
  }
}
