import { corrupt, messageOf } from '../errors.js';
import { MiB } from '../units.js';
import { decompress } from './codecs.js';
import type { CompressedCluster } from './driver.js';
import { ReadBatch } from './read-batch.js';

const CACHE_BYTES = 8 * MiB;
const MOST_CLUSTERS = 64;

/** Compressed clusters are never written into an open image, so a place names one content. */
export function isSameCluster(a: CompressedCluster, b: CompressedCluster): boolean {
  return (
    a.hostOffset === b.hostOffset &&
    a.file === b.file &&
    a.storedBytes === b.storedBytes &&
    a.neededBytes === b.neededBytes
  );
}

/** Decompresses clusters, and keeps the last few for requests that are smaller than one. */
export class ClusterCache {
  /** Oldest first. */
  private readonly kept: { cluster: CompressedCluster; content: Buffer }[] = [];
  private stored = Buffer.alloc(0);
  private readonly batch = new ReadBatch();

  copy(
    cluster: CompressedCluster,
    from: number,
    buffer: Buffer,
    start: number,
    length: number,
  ): void {
    if (length === cluster.clusterBytes) {
      this.expand(cluster, buffer.subarray(start, start + length));
      return;
    }
    this.contentOf(cluster).copy(buffer, start, from, from + length);
  }

  private contentOf(cluster: CompressedCluster): Buffer {
    const hit = this.kept.findLast((entry) => isSameCluster(entry.cluster, cluster));
    if (hit) return hit.content;
    const room = Math.min(MOST_CLUSTERS, Math.ceil(CACHE_BYTES / cluster.clusterBytes));
    const [evicted] = this.kept.splice(0, Math.max(this.kept.length + 1 - room, 0));
    const content =
      evicted?.content.length === cluster.clusterBytes
        ? evicted.content
        : Buffer.allocUnsafeSlow(cluster.clusterBytes);
    this.expand(cluster, content);
    this.kept.push({ cluster, content });
    return content;
  }

  private storedForm({ file, hostOffset, storedBytes, codec }: CompressedCluster): Buffer {
    // Only formats that are never written have these, and reading them is most of their cost.
    const batched = codec === 'adler32' && this.batch.read(file, hostOffset, storedBytes);
    if (batched) return batched;
    if (this.stored.length < storedBytes) this.stored = Buffer.allocUnsafeSlow(storedBytes * 2);
    file.read(this.stored, 0, storedBytes, hostOffset);
    return this.stored.subarray(0, storedBytes);
  }

  private expand(cluster: CompressedCluster, output: Buffer): void {
    const { file, hostOffset } = cluster;
    const stored = this.storedForm(cluster);
    let problem = 'it is too short';
    try {
      const count = decompress(cluster.codec, stored, output);
      if (count >= cluster.neededBytes) return;
    } catch (error) {
      problem = messageOf(error);
    }
    const what = cluster.codec === 'adler32' ? 'data' : 'compressed data';
    throw corrupt(file, `the ${what} at byte ${hostOffset} cannot be read: ${problem}`);
  }
}
