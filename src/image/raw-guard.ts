import { add, say } from '../advice.js';
import { ClearFilter, readBytes, type Disk, type ZeroMode } from '../disk/disk.js';
import { fileError } from '../errors.js';
import { SAMPLE_HEAD_BYTES, SAMPLE_TAIL_BYTES, type Sample } from '../formats/contract/format.js';
import { formatByExtension, RAW } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import type { OpenLayer } from './chain.js';
import { foreignKind } from './foreign-files.js';
import { packingIn, sampleOf, signedFormat } from './probe.js';

/** A raw image starts with its guest's bytes, and so does a fixed VHD, which its name can protect. */
export function guestCanChangeProbe({ format, layer, file, path }: OpenLayer): boolean {
  if (format === RAW) return true;
  const start = layer.size > 0 ? ifPresent(() => layer.map(0, 1)) : undefined;
  return (
    start?.kind === 'data' &&
    start.file === file &&
    start.hostOffset === 0 &&
    formatByExtension(path) !== format
  );
}

function kindOf(sample: Sample): string | undefined {
  return (
    signedFormat(sample)?.name ?? (packingIn(sample) ? 'an archive' : foreignKind(sample)?.kind)
  );
}

/** What a disk's bytes would be taken for, as a file of their own, if not for raw. */
export function probedKindOf(disk: Disk): string | undefined {
  return kindOf(
    sampleOf({ size: disk.size, readBytes: (offset, count) => readBytes(disk, offset, count) }),
  );
}

/**
 * Keeps a probed raw image raw. A guest that could write an image header would choose, for the
 * next open, which host files are read.
 */
export class RawGuard extends ClearFilter {
  constructor(
    inner: Disk,
    private readonly path: string,
  ) {
    super(inner);
  }

  override write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void {
    this.vet(buffer, start, length, guestOffset);
    this.inner.write(buffer, start, length, guestOffset, hold);
  }

  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.vet(undefined, 0, length, guestOffset);
    this.inner.zero(guestOffset, length, mode);
  }

  private vet(
    buffer: Buffer | undefined,
    start: number,
    length: number,
    guestOffset: number,
  ): void {
    const { size } = this.inner;
    const end = guestOffset + length;
    if (guestOffset >= SAMPLE_HEAD_BYTES && end <= size - SAMPLE_TAIL_BYTES) return;
    const readAsWritten = (offset: number, count: number): Buffer => {
      const bytes = readBytes(this.inner, offset, count);
      const from = Math.max(guestOffset, offset);
      const to = Math.min(end, offset + count);
      if (from >= to) return bytes;
      if (!buffer) return bytes.fill(0, from - offset, to - offset);
      buffer.copy(bytes, from - offset, start + from - guestOffset, start + to - guestOffset);
      return bytes;
    };
    const kind = kindOf(sampleOf({ size, readBytes: readAsWritten }));
    if (kind === undefined) return;
    throw fileError(
      'permission',
      this.path,
      `this write would make the image look like ${kind} when it is next opened.`,
      say`If that is meant, state its format with ${add('format')}.`,
    );
  }
}
