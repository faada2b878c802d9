import type { Codec } from '../../disk/driver.js';
import { alignUp, SECTOR } from '../../units.js';
import type { CompressedWriter, CreateRequest } from '../contract/creatable.js';
import { readBlueprint, writeEmptyImage } from './create.js';
import type { Volume } from './volume.js';

/** Packs streams end to end. The file has no name until it is complete, so no order matters. */
class ClusterPacker implements CompressedWriter {
  readonly clusterBytes: number;
  readonly codec: Codec;
  /** Where the last stream ended. */
  private packedEnd = 0;

  constructor(private readonly volume: Volume) {
    this.clusterBytes = volume.header.clusterBytes;
    this.codec = volume.header.compression === 'zstd' ? 'zstd' : 'deflate';
  }

  append(guestOffset: number, content: Buffer, compressed: Buffer): void {
    const { volume, clusterBytes } = this;
    const writer = volume.writer();
    if (compressed.length >= clusterBytes) {
      const allocation = writer.allocate(guestOffset, clusterBytes, volume.size);
      volume.file.writeBytes(allocation.hostOffset, content);
      allocation.publish();
      return;
    }
    const hostOffset = this.place(compressed.length);
    volume.file.writeBytes(hostOffset, compressed);
    writer.linkCompressed(guestOffset, hostOffset, compressed.length);
    this.packedEnd = hostOffset + compressed.length;
  }

  finish(): void {
    const { volume, packedEnd } = this;
    volume.finish();
    // QEMU ends the file with its last stream too, and 7-Zip warns of anything after that.
    if (packedEnd > volume.file.size - this.clusterBytes)
      volume.file.truncate(alignUp(packedEnd, SECTOR));
  }

  /** Finds room for a stream, and counts one reference to each cluster that it touches. */
  private place(length: number): number {
    const { clusterBytes, packedEnd } = this;
    const { space } = this.volume.writer();
    const { refcounts } = space;
    const clusterEnd = alignUp(packedEnd, clusterBytes);
    const cluster = Math.floor(packedEnd / clusterBytes);
    const canShare = packedEnd < clusterEnd && refcounts.get(cluster) < refcounts.layout.highest;
    if (!canShare || packedEnd + length > clusterEnd) {
      const { hostOffset } = space.take(1);
      if (!canShare || hostOffset !== clusterEnd) return hostOffset;
    }
    refcounts.update(cluster, 1, (count) => count + 1);
    return packedEnd;
  }
}

export function createCompressed(
  request: CreateRequest,
  compress: boolean,
): CompressedWriter | undefined {
  if (!compress) return undefined;
  const blueprint = readBlueprint(request);
  const rule = 'it cannot be combined with compression';
  if (blueprint.dataFileName !== undefined) throw request.options.invalid('data_file', rule);
  if (blueprint.preallocation !== 'off') throw request.options.invalid('preallocation', rule);
  return new ClusterPacker(writeEmptyImage(request, blueprint)());
}
