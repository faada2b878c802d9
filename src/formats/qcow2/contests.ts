import { Census, MARK } from './census.js';

const PAGE_CLUSTERS = 64;
const [UNSEEN, SEVERAL] = [-1, -2];

/** Stands for the guest offset of compressed data, of which one cluster holds many pieces. */
export const PACKED = -3;

/**
 * The clusters with more references than a copied flag or a refcount allows. If the disk and its
 * snapshots all have one at the same guest offset, only that flag or count is wrong. Any other is
 * mapped twice.
 */
export class Contests {
  exist: boolean;
  private readonly undercounted = new Census();
  /** For each such cluster, the guest offset that it is used at. */
  private readonly pages = new Map<number, Float64Array>();

  /** `census` is that of a finished walk. */
  constructor(private readonly census: Census) {
    this.exist = !census.copiedButShared().next().done;
  }

  addUndercounted(cluster: number): void {
    this.undercounted.add(cluster, 1, 0);
    this.exist = true;
  }

  has(cluster: number): boolean {
    return this.isWrittenInPlace(cluster) || this.undercounted.count(cluster) > 0;
  }

  /** Whether the active disk's writes go to it, although it is shared. */
  isWrittenInPlace(cluster: number): boolean {
    return (this.census.marks(cluster) & MARK.copied) !== 0 && this.census.count(cluster) > 1;
  }

  /** Notes a use of such a cluster. The answer is final once one walk has noted every use. */
  isMappedTwice(cluster: number, guestOffset: number): boolean {
    const [index, at] = [Math.floor(cluster / PAGE_CLUSTERS), cluster % PAGE_CLUSTERS];
    let page = this.pages.get(index);
    if (!page) this.pages.set(index, (page = new Float64Array(PAGE_CLUSTERS).fill(UNSEEN)));
    page[at] = page[at] === UNSEEN || page[at] === guestOffset ? guestOffset : SEVERAL;
    return page[at] === SEVERAL;
  }
}
