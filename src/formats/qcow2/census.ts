/** What is known of a host cluster, beside its count. */
export const MARK = {
  metadata: 1,
  /** Metadata that the active disk does not need: a snapshot's or a bitmap's. */
  inactive: 2,
  /** An active entry points here with the copied flag set. */
  copied: 4,
  /** An active entry points here with the copied flag clear. */
  notCopied: 8,
} as const;

const MARK_BITS = 4;
const ALL_MARKS = (1 << MARK_BITS) - 1;
const PAGE_CLUSTERS = 2048;
const MOST_NARROW = 0xff >>> MARK_BITS;
const MOST_COUNTED = 0xffffffff >>> MARK_BITS;

type Page = Uint8Array | Uint32Array;

/** The references to each host cluster, at one byte a cluster, or four where counts pass 15. */
export class Census {
  /** One past the last cluster that is referred to. */
  end = 0;
  highestCount = 0;
  private readonly pages = new Map<number, Page>();
  private lastFirst = -PAGE_CLUSTERS;
  private last: Page | undefined;

  count(cluster: number): number {
    return this.cell(cluster) >>> MARK_BITS;
  }

  marks(cluster: number): number {
    return this.cell(cluster) & ALL_MARKS;
  }

  add(cluster: number, references: number, marks: number): void {
    const cell = this.cell(cluster);
    const count = Math.min((cell >>> MARK_BITS) + references, MOST_COUNTED);
    let page = this.last;
    if (!page || (count > MOST_NARROW && page instanceof Uint8Array)) {
      const larger = new (count > MOST_NARROW ? Uint32Array : Uint8Array)(PAGE_CLUSTERS);
      if (page) larger.set(page);
      this.pages.set(this.lastFirst / PAGE_CLUSTERS, (this.last = page = larger));
    }
    page[cluster - this.lastFirst] = (count << MARK_BITS) | (cell & ALL_MARKS) | marks;
    if (cluster >= this.end) this.end = cluster + 1;
    if (count > this.highestCount) this.highestCount = count;
  }

  /** As `add`, for each of `count` clusters up to the first that is metadata. Returns how many. */
  addData(first: number, count: number, references: number, marks: number): number {
    const end = first + count;
    let cluster = first;
    while (cluster < end && !(this.marks(cluster) & MARK.metadata)) {
      const isFirstUse = this.cell(cluster) === 0;
      this.add(cluster++, references, marks);
      if (!isFirstUse) continue;
      // Unused clusters that follow on its page get the same cell.
      const page = this.last as Page;
      const start = cluster - this.lastFirst;
      const limit = Math.min(end - this.lastFirst, PAGE_CLUSTERS);
      const cell = page[start - 1] as number;
      let at = start;
      while (at < limit && page[at] === 0) page[at++] = cell;
      cluster += at - start;
      this.end = Math.max(this.end, cluster);
    }
    return cluster - first;
  }

  /** How many of `count` clusters have the same count and marks as the first, on its page. */
  alike(first: number, count: number): number {
    const cell = this.cell(first);
    const start = first - this.lastFirst;
    const limit = Math.min(start + count, PAGE_CLUSTERS);
    const page = this.last;
    let at = page ? start + 1 : limit;
    while (at < limit && page?.[at] === cell) at++;
    return at - start;
  }

  /** In order, the index of each group of `groupClusters` in which something is referred to. */
  usedGroups(groupClusters: number): number[] {
    const groups: number[] = [];
    const step = Math.min(groupClusters, PAGE_CLUSTERS);
    for (const [index, page] of this.sortedPages()) {
      for (let at = 0; at < PAGE_CLUSTERS; at += step) {
        const group = Math.floor((index * PAGE_CLUSTERS + at) / groupClusters);
        if (group === groups.at(-1)) continue;
        if (page.subarray(at, at + step).some((cell) => cell >>> MARK_BITS > 0)) groups.push(group);
      }
    }
    return groups;
  }

  /** In order, the runs before `end` that nothing refers to. */
  *gaps(): Generator<[first: number, end: number]> {
    let first = 0;
    for (const [index, page] of this.sortedPages()) {
      for (let at = 0; at < PAGE_CLUSTERS; at++) {
        if ((page[at] ?? 0) >>> MARK_BITS === 0) continue;
        const cluster = index * PAGE_CLUSTERS + at;
        if (cluster > first) yield [first, cluster];
        first = cluster + 1;
      }
    }
  }

  *copiedButShared(): Generator<number> {
    if (this.highestCount < 2) return;
    for (const [index, page] of this.pages) {
      for (let at = 0; at < PAGE_CLUSTERS; at++) {
        const cell = page[at] ?? 0;
        if (cell & MARK.copied && cell >>> MARK_BITS > 1) yield index * PAGE_CLUSTERS + at;
      }
    }
  }

  private sortedPages(): [number, Page][] {
    return [...this.pages].sort(([a], [b]) => a - b);
  }

  /** Also leaves the cluster's page in `last`. */
  private cell(cluster: number): number {
    if (cluster < this.lastFirst || cluster >= this.lastFirst + PAGE_CLUSTERS) {
      const index = Math.floor(cluster / PAGE_CLUSTERS);
      this.last = this.pages.get(index);
      this.lastFirst = index * PAGE_CLUSTERS;
    }
    return this.last?.[cluster - this.lastFirst] ?? 0;
  }
}
