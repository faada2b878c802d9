import { HostFile } from '../../host/host-file.js';
import { XZ } from '../codecs.js';
import { decoderFor } from '../decoding.js';
import { share, type Lease } from '../shared-content.js';
import { ReadOnlyIo } from '../spliced-io.js';
import { compressionKind, openUnpacked, type Compressed } from '../unpacking.js';
import { LARGEST_BLOCK } from './block-cache.js';
import { blocksOf, type Block } from './block-index.js';
import { BlockReader } from './block-reader.js';

export const xz = compressionKind(XZ, ['.xz'], open);

function open(compressed: Compressed): HostFile {
  const { path, key, file } = compressed;
  // This loads the library, which must not be left to a read: that may look up no path.
  decoderFor(compressed).close();
  const lease = share(`blocks ${key}`, () => {
    const blocks = blocksOf(compressed);
    const reader = blocks && suitReadingInPlace(blocks) ? new BlockReader(path, blocks) : undefined;
    return { reader, close: () => reader?.close() };
  });
  const { reader } = lease.content;
  if (reader)
    return new HostFile(path, new BlocksIo(file, reader, lease), {
      writable: false,
      regular: true,
    });
  lease.release();
  return openUnpacked(key, compressed);
}

/** A block that claims to be empty would never be read, and so never be verified. */
function suitReadingInPlace(blocks: readonly Block[]): boolean {
  return (
    blocks.length > 1 &&
    blocks.every(({ contentBytes }) => contentBytes > 0 && contentBytes <= LARGEST_BLOCK)
  );
}

class BlocksIo extends ReadOnlyIo {
  constructor(
    private readonly file: HostFile,
    private readonly reader: BlockReader,
    private readonly lease: Lease<unknown>,
  ) {
    super();
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    return this.reader.read(this.file, buffer, start, length, offset);
  }

  size(): number {
    return this.reader.size;
  }

  seek(): undefined {
    return undefined;
  }

  override close(): void {
    this.lease.release();
  }
}
