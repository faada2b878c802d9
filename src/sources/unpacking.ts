import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { fileError } from '../errors.js';
import { DescriptorIo } from '../host/file-io.js';
import { HostFile } from '../host/host-file.js';
import { duringLongWork } from '../long-work.js';
import { formatSize, KiB, TiB } from '../units.js';
import { damagedStream, decode, packedBytesOf, type Codec, type Packed } from './decoding.js';
import { ScratchFile } from './local/scratch-file.js';
import { dropOldestUnused, share, type Lease } from './shared-content.js';
import type { Source, SourceKind } from './source.js';
import { ReadOnlyIo } from './spliced-io.js';

/** What can only be read in order is unpacked once, into a nameless file. */

const LARGEST_CONTENT = 64 * TiB;
const TAIL_BYTES = 64 * KiB;

/** What an archive's directory says of a member. */
export interface Expected {
  readonly bytes: number;
  readonly crc32: number;
}

/** A compressed file that is being opened. */
export interface Compressed extends Packed {
  /** Equal for as long as its content is. */
  readonly key: string;
  /** Its last bytes. */
  readonly tail: Buffer;
}

/**
 * A file's time is coarse, and a new file may get the number of an old one. So the key also has a
 * `checksum`, which follows the content.
 */
export function keyOf(source: Source, checksum: string): string {
  const { bytes, modifiedNanoseconds } = source.version();
  return `${checksum} ${bytes} ${modifiedNanoseconds} ${source.identity}`;
}

/** A kind of file that is all compressed streams. */
export function compressionKind(
  codec: Codec & Required<Pick<Codec, 'startsStream'>>,
  extensions: readonly string[],
  open: (compressed: Compressed) => HostFile = (whole) => openUnpacked(whole.key, whole),
): SourceKind {
  return {
    compression: {
      name: codec.name,
      extensions,
      probe: (head) => codec.startsStream(head),
      open(source, file) {
        const tailBytes = Math.min(file.size, TAIL_BYTES);
        const tail = file.readBytes(file.size - tailBytes, tailBytes);
        const parts = [{ hostOffset: 0, length: file.size }];
        // Not a CRC: over bytes that end with their own CRC, as gzip's may, that is a constant.
        const key = keyOf(source, createHash('sha256').update(tail).digest('hex'));
        return open({ path: source.path, codec, file, parts, key, tail });
      },
    },
  };
}

/** The content, verified. It stays readable after the packed file is closed. */
export function openUnpacked(key: string, packed: Packed, expected?: Expected): HostFile {
  const lease = share(`unpacked ${key}`, () => unpack(packed, expected));
  return new HostFile(packed.path, new UnpackedIo(lease), { writable: false, regular: true });
}

function unpack(packed: Packed, expected: Expected | undefined): ScratchFile {
  const scratch = new ScratchFile(packed.path, dropOldestUnused);
  try {
    let [bytes, checksum] = [0, 0];
    const take = (content: Buffer): void => {
      if (expected && bytes + content.length > expected.bytes)
        throw damagedStream(packed, `it holds more than the stated ${expected.bytes} bytes`);
      if (bytes + content.length > LARGEST_CONTENT) throw tooLarge(packed);
      if (expected && content.length > 0) checksum = crc32(content, checksum);
      scratch.put(bytes, content);
      bytes += content.length;
    };
    duringLongWork(`Unpacking ${packed.path}`, packedBytesOf(packed), (progress) =>
      decode(packed, take, progress),
    );
    if (expected && bytes < expected.bytes)
      throw damagedStream(packed, `it holds less than the stated ${expected.bytes} bytes`);
    if (expected && checksum !== expected.crc32)
      throw damagedStream(packed, 'its checksum is wrong');
    scratch.growTo(bytes);
    return scratch;
  } catch (error) {
    scratch.close();
    throw error;
  }
}

function tooLarge(packed: Pick<Packed, 'path'>): Error {
  return fileError(
    'unsupported',
    packed,
    `it unpacks to more than the limit of ${formatSize(LARGEST_CONTENT)}.`,
    'Unpack it, and open the disk.',
  );
}

/** One user's view of an unpacked file. Its offsets are those of the descriptor, so holes show. */
class UnpackedIo extends ReadOnlyIo {
  private io: DescriptorIo;

  constructor(private readonly lease: Lease<ScratchFile>) {
    super();
    this.io = new DescriptorIo(lease.content.file.descriptor());
  }

  read(buffer: Uint8Array, start: number, length: number, offset: number): number {
    return this.io.read(buffer, start, length, offset);
  }

  size(): number {
    return this.lease.content.file.size;
  }

  seek(offset: number, target: 'data' | 'hole'): number | undefined {
    return this.io.seek(offset, target);
  }

  override descriptor(): number {
    return this.io.descriptor();
  }

  override close(): void {
    // A late call must fail, not reach whichever file gets the number next.
    this.io = new DescriptorIo(-1);
    this.lease.release();
  }
}
