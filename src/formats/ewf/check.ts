import { createHash } from 'node:crypto';
import { Chain } from '../../disk/chain.js';
import { causeOf, hasCode } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { CheckContext } from '../contract/checkable.js';
import type { Findings, GuestRange } from '../contract/findings.js';
import { EwfLayer } from './layer.js';
import { readStart } from './segment-files.js';
import { SegmentSet, type PlacedTable } from './segment-set.js';

const MOST_UNACQUIRED = 10_000;

export function check(file: HostFile, context: CheckContext, findings: Findings): void {
  const set = new SegmentSet(file, readStart(file), { ...context, salvage: true });
  new Examination(set, context, findings).run();
}

class Examination {
  private readonly layer: EwfLayer;

  constructor(
    private readonly set: SegmentSet,
    private readonly context: CheckContext,
    private readonly findings: Findings,
  ) {
    this.layer = new EwfLayer(set);
  }

  run(): void {
    const { set, layer, findings, context } = this;
    const { from, to } = set.miscount ? { from: 0, to: Infinity } : set.gap;
    for (const problem of set.problems) this.report(problem, this.rangeOf(from, to));
    if (set.endIsInDoubt) {
      const cause =
        'its last segment has no hash, so the place of the segments behind the damage is not certain';
      findings.corruption(`${set.first.path}: ${cause}`, this.rangeOf(set.gap.to, Infinity));
    }
    for (const { path, cause } of set.flaws) findings.corruption(`${path}: ${cause}`);
    const readable = set.placed.filter((placed) => this.hasSoundCopy(placed));
    if (context.structureOnly) return;
    findings.unacquired = layer.unacquired.slice(0, MOST_UNACQUIRED);
    this.verifyContent(readable);
  }

  private hasSoundCopy({ firstChunk, table }: PlacedTable): boolean {
    const { file, copies, count } = table.place;
    const range = this.rangeOf(firstChunk, firstChunk + count);
    this.context.progress(0, this.layer.size);
    try {
      // A table without entries need not have their checksum.
      const contents = count > 0 ? copies.map((hostOffset) => table.readCopy(hostOffset)) : [];
      const [sound, mirror] = contents.filter((content) => content !== undefined);
      for (const [index, content] of contents.entries()) {
        if (content) continue;
        const what = `${file.path}: the table at byte ${copies[index]} has a wrong checksum`;
        if (sound) this.findings.corruption(`${what}, but its other copy is sound`);
        else this.findings.corruption(what, range);
      }
      if (sound && mirror && !sound.equals(mirror)) {
        const what = `the table at byte ${copies[0]} differs from its mirror`;
        this.findings.corruption(`${file.path}: ${what}`, range);
      }
      return sound !== undefined;
    } catch (error) {
      this.report(error, range);
      return false;
    }
  }

  /** Reads every chunk that has a table, and compares the disk's hashes if that is all of them. */
  private verifyContent(readable: readonly PlacedTable[]): void {
    const { layer, findings, context } = this;
    const stored = this.set.last?.hashes ?? [];
    const hashes = stored.map(({ algorithm }) => createHash(algorithm));
    const chain = new Chain(layer, [], { helperThreads: context.helperThreads });
    const buffer = Buffer.allocUnsafeSlow(layer.clusterBytes);
    let readBytes = 0;
    try {
      for (const { firstChunk, table } of readable) {
        for (let chunk = firstChunk, range; chunk < firstChunk + table.place.count; chunk++) {
          if (!(range = this.rangeOf(chunk, chunk + 1))) break;
          context.progress(range.offset, layer.size);
          try {
            chain.read(buffer, 0, range.length, range.offset);
            for (const hash of hashes) hash.update(buffer.subarray(0, range.length));
            readBytes += range.length;
          } catch (error) {
            this.report(error, range);
          }
        }
      }
    } finally {
      chain.ahead?.stop();
    }
    findings.hashes = stored.map((hash, index) => ({
      ...hash,
      computed: readBytes === layer.size ? hashes[index]?.digest('hex') : undefined,
    }));
    for (const { algorithm, stored: value, computed = value } of findings.hashes) {
      if (computed === value) continue;
      const message = `the disk's ${algorithm} is ${computed}, but the image stores ${value}`;
      findings.corruption(message, this.rangeOf(0, Infinity));
    }
  }

  private report(error: unknown, range: GuestRange | undefined): void {
    if (!hasCode(error, 'corrupt', 'truncated', 'not-found')) throw error;
    if (error.code === 'truncated') this.findings.cutOff = true;
    this.findings.corruption(causeOf(error).replace(/\.$/, ''), range);
  }

  /** Undefined if none of these chunks lies on the disk. */
  private rangeOf(fromChunk: number, toChunk: number): GuestRange | undefined {
    const { clusterBytes, size } = this.layer;
    const offset = fromChunk * clusterBytes;
    const length = Math.min(toChunk * clusterBytes, size) - offset;
    return length > 0 ? { offset, length } : undefined;
  }
}
