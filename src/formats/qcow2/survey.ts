import { Findings } from '../contract/findings.js';
import { MARK, type Census } from './census.js';
import { Contests } from './contests.js';
import { pointersIn } from './entries.js';
import { POINTER_BYTES } from './header.js';
import { hasRefcountTable } from './metadata-guard.js';
import { RefcountLayout } from './refcounts.js';
import { References, type Verdicts } from './references.js';
import type { Vacancy } from './space.js';
import type { Subject } from './subject.js';

function hasWrongFlag(marks: number, refcount: number): boolean {
  return (marks & (refcount === 1 ? MARK.notCopied : MARK.copied)) !== 0;
}

/** Holds an image's references against its refcounts and copied flags. It writes nothing. */
export class Survey {
  readonly references: References;
  readonly census: Census;
  readonly layout: RefcountLayout;
  /** Undefined if the first walk found no damage. */
  readonly verdicts: Verdicts | undefined;
  /** The host offsets of the refcount blocks that can be used, by index. */
  readonly blocks = new Map<number, number>();
  /** The clusters of those blocks and of the table. */
  readonly refcountClusters: number[] = [];
  /** The table or a block is lost or damaged. */
  needsRebuild = false;
  tooLow = 0;
  tooHigh = 0;
  /** Clusters whose copied flag allows a write in place that would change something else too. */
  contested = 0;
  /** Clusters whose copied flag disagrees with their references. */
  wrongFlags = 0;
  readonly vacancy: Vacancy = { end: 0, firstFree: Infinity, freeClusters: 0 };
  private readonly findings: Findings;
  private freeSeen = 0;

  constructor(
    readonly subject: Subject,
    report?: Findings,
  ) {
    const findings = (this.findings = report ?? new Findings());
    this.layout = RefcountLayout.of(subject.header);
    const trial = new Findings();
    this.references = new References(subject, trial);
    const verdicts = this.judge(this.references);
    const { contests } = verdicts.doubts;
    // This only narrows down the guest's ranges, which a writer does not wait for.
    if (report) this.findUndercounted(this.references.census, contests);
    if (trial.corruptions > 0 || contests.exist || this.refcountsCollide(this.references.census)) {
      // One walk finds who shares each contested cluster. The last knows whom to blame, and so
      // can name the guest's ranges.
      if (contests.exist) new References(subject, new Findings(), verdicts);
      this.references = new References(subject, findings, (this.verdicts = verdicts));
    }
    this.census = this.references.census;
    this.claimRefcounts();
    this.compareRefcounts();
  }

  /** Whether every reference was found, so that what seems unused is. */
  get isComplete(): boolean {
    const { badEntries, lostSnapshots, lostSnapshotTable, lostBitmaps, unmendable } =
      this.references;
    return (
      badEntries + lostSnapshots.length === 0 && !lostSnapshotTable && !lostBitmaps && !unmendable
    );
  }

  /** Throws unless allocating and freeing by the stored refcounts and flags is safe. */
  requireSound(): void {
    if (this.isComplete && !this.needsRebuild && this.tooLow + this.contested === 0) return;
    this.findings.refuseGrowthIfDamaged(this.subject.file);
  }

  /** Throws unless the refcounts can be made anew from the references. */
  requireComplete(): void {
    if (!this.isComplete) this.findings.refuseGrowthIfDamaged(this.subject.file);
  }

  /** The clusters that the file has, whole or in part. */
  get fileClusters(): number {
    return Math.ceil(this.subject.file.size / this.layout.clusterBytes);
  }

  private *listedBlocks(): Generator<{ block: number; hostOffset: number; isValid: boolean }> {
    const { file, header } = this.subject;
    const { clusterBytes, fields } = header;
    if (!hasRefcountTable(file, header)) return;
    const count = (fields.refcountTableClusters * clusterBytes) / POINTER_BYTES;
    for (const [block, pointer] of pointersIn(file, fields.refcountTableOffset, count)) {
      const { hostOffset, copied, hasOtherBits } = pointer;
      yield {
        block,
        hostOffset,
        isValid: !copied && !hasOtherBits && hostOffset % clusterBytes === 0,
      };
    }
  }

  /** A count of 0 is lost, and says nothing about who should share the cluster. */
  private findUndercounted(census: Census, contests: Contests): void {
    const { file } = this.subject;
    const { layout } = this;
    if (census.highestCount < 2) return;
    const used = new Set(census.usedGroups(layout.perBlock));
    for (const { block, hostOffset, isValid } of this.listedBlocks()) {
      if (!isValid || !used.has(block) || hostOffset + layout.clusterBytes > file.size) continue;
      const bytes = file.readBytes(hostOffset, layout.clusterBytes);
      const first = block * layout.perBlock;
      for (let index = 0; index < Math.min(layout.perBlock, census.end - first); index++) {
        const stored = layout.get(bytes, index);
        if (stored > 0 && stored < census.count(first + index))
          contests.addUndercounted(first + index);
      }
    }
  }

  /** Whether anything else lies where the refcounts are said to be. */
  private refcountsCollide(census: Census): boolean {
    const { file, header } = this.subject;
    const { clusterBytes, fields } = header;
    const isUsed = (hostOffset: number): boolean =>
      hostOffset % clusterBytes === 0 && census.count(hostOffset / clusterBytes) > 0;
    const tableClusters = hasRefcountTable(file, header) ? fields.refcountTableClusters : 0;
    for (let index = 0; index < tableClusters; index++) {
      if (isUsed(fields.refcountTableOffset + index * clusterBytes)) return true;
    }
    for (const { hostOffset } of this.listedBlocks()) if (isUsed(hostOffset)) return true;
    return false;
  }

  private judge({ census, notTables, doubtfulTables }: References): Required<Verdicts> {
    const { file, header } = this.subject;
    const { clusterBytes } = header;
    const verdicts = {
      notTables,
      refcountClusters: new Set<number>(),
      doubts: { contests: new Contests(census), tables: doubtfulTables },
    };
    // Where an entry points at the refcounts, they win only if they look like refcounts.
    const table = header.fields.refcountTableOffset / clusterBytes;
    const seen = new Set<number>();
    for (const { block, hostOffset, isValid } of this.listedBlocks()) {
      if (!isValid || hostOffset + clusterBytes > file.size) continue;
      const disputed = [hostOffset / clusterBytes, ...(block === 0 ? [table] : [])].filter(
        (cluster) => census.count(cluster) > 0 && !seen.has(cluster),
      );
      for (const cluster of disputed) seen.add(cluster);
      if (disputed.length === 0 || !this.mostlyAgrees(census, block, hostOffset)) continue;
      for (const cluster of disputed) verdicts.refcountClusters.add(cluster);
    }
    return verdicts;
  }

  private mostlyAgrees(census: Census, block: number, hostOffset: number): boolean {
    const { layout } = this;
    const bytes = this.subject.file.readBytes(hostOffset, layout.clusterBytes);
    let agreement = 0;
    for (let index = 0; index < layout.perBlock; index++) {
      const references = census.count(block * layout.perBlock + index);
      const stored = layout.get(bytes, index);
      if (references + stored > 0) agreement += references === stored ? 1 : -1;
    }
    return agreement >= 0 && bytes.some((byte) => byte !== 0);
  }

  private claimRefcounts(): void {
    const { file, header } = this.subject;
    const { clusterBytes, fields } = header;
    const { census, findings } = this;
    const claim = (what: string, cluster: number): boolean => {
      const isFree = census.count(cluster) === 0;
      if (isFree) {
        census.add(cluster, 1, MARK.metadata);
        this.refcountClusters.push(cluster);
      } else
        findings.corruption(`${what} at byte ${cluster * clusterBytes} overlaps something else`);
      return isFree;
    };
    const place = `the refcount table at byte ${fields.refcountTableOffset}`;
    if (!hasRefcountTable(file, header)) {
      this.needsRebuild = true;
      if (fields.refcountTableOffset + clusterBytes > file.size) findings.pastEnd(place);
      else findings.corruption(`${place} has an impossible place or size`);
      return;
    }
    for (let index = 0; index < fields.refcountTableClusters; index++) {
      const cluster = fields.refcountTableOffset / clusterBytes + index;
      if (!claim('the refcount table', cluster)) this.needsRebuild = true;
    }
    for (const { block, hostOffset, isValid } of this.listedBlocks()) {
      const what = `refcount block ${block}`;
      if (!isValid)
        findings.corruption(`the entry of ${what} is unaligned or has reserved bits set`);
      else if (hostOffset + clusterBytes > file.size) findings.pastEnd(what);
      else if (claim(what, hostOffset / clusterBytes)) this.blocks.set(block, hostOffset);
      if (!this.blocks.has(block)) this.needsRebuild = true;
    }
  }

  private compareRefcounts(): void {
    const { layout, census, findings } = this;
    const { clusterBytes, perBlock } = layout;
    const bytes = Buffer.allocUnsafe(clusterBytes);
    // Like QEMU, it does not look at the refcounts of what lies past the end of the file.
    const end = Math.max(this.fileClusters, census.end);
    const blocks = new Set([...this.blocks.keys(), ...census.usedGroups(perBlock)]);
    for (const block of [...blocks].sort((a, b) => a - b)) {
      const first = block * perBlock;
      if (first >= end) break;
      const hostOffset = this.blocks.get(block);
      if (hostOffset === undefined) {
        findings.corruption(
          `the clusters from byte ${first * clusterBytes} have no refcount block`,
        );
        this.needsRebuild = true;
        continue;
      }
      this.subject.file.read(bytes, 0, clusterBytes, hostOffset);
      this.compareBlock(bytes, first, Math.min(perBlock, end - first));
    }
  }

  private compareBlock(bytes: Buffer, first: number, count: number): void {
    for (let index = 0; index < count;) {
      const end = index + this.census.alike(first + index, count - index);
      const step = this.layout.areAlike(bytes, index, end - index) ? end - index : 1;
      for (; index < end; index += step)
        this.compareRun(first + index, step, this.layout.get(bytes, index));
    }
  }

  /** For clusters that have the same stored count, the same references and the same marks. */
  private compareRun(first: number, count: number, stored: number): void {
    const { census, vacancy } = this;
    const references = census.count(first);
    if (stored + references === 0) {
      if (this.freeSeen === 0) vacancy.firstFree = first;
      this.freeSeen += count;
      return;
    }
    vacancy.end = first + count;
    vacancy.freeClusters = this.freeSeen;
    const marks = census.marks(first);
    if (stored === references && !hasWrongFlag(marks, stored)) return;
    for (let cluster = first; cluster < first + count; cluster++)
      this.reportMismatch(cluster, stored, references, marks);
  }

  private reportMismatch(cluster: number, stored: number, references: number, marks: number): void {
    const { findings } = this;
    const what = `the cluster at byte ${cluster * this.layout.clusterBytes} has a refcount of ${stored}`;
    if (stored < references) {
      this.tooLow++;
      findings.corruption(`${what}, and should have ${references}`);
    } else if (stored > references) {
      this.tooHigh++;
      findings.leak(`${what}, and needs only ${references}`);
    }
    if (stored >= references && hasWrongFlag(marks, stored)) {
      findings.corruption(`${what}, and its copied flag is ${stored === 1 ? 'clear' : 'set'}`);
    }
    if (hasWrongFlag(marks, references)) this.wrongFlags++;
    if (references > 1 && marks & MARK.copied) this.contested++;
  }
}
