import { add, say } from '../advice.js';
import type { Disk } from '../disk/disk.js';
import { stretchesOf } from '../disk/stretches.js';
import { fileError } from '../errors.js';
import { FormatOptions } from '../formats/contract/format-options.js';
import { formatNamed, RAW } from '../formats/list.js';
import {
  isBlockDevice,
  openDevice,
  StandardOutput,
  STDOUT_NAME,
} from '../sources/local/outputs.js';
import type { Source } from '../sources/source.js';
import { formatSize, MiB } from '../units.js';
import type { ConvertOptions } from './convert.js';

/** Outputs of `convert` that are no new file, and so must be given their zeros too. */

const COPY_BYTES = MiB;
/** Between two looks at whether the user has interrupted. */
const ZEROING_BYTES = 64 * MiB;

export function isRawOutput(output: string): boolean {
  return output === '-' || isBlockDevice(output);
}

export function vetRawOutput(output: string, options: ConvertOptions): void {
  const name = output === '-' ? STDOUT_NAME : output;
  if (formatNamed(options.to ?? '') !== RAW || options.compress) {
    throw fileError(
      'invalid-argument',
      name,
      'only a plain raw disk can be written there.',
      say`Give ${add('to', 'raw')}, or name a file.`,
    );
  }
  new FormatOptions(options.formatOptions).done();
  if (output !== '-' && !options.force)
    throw fileError(
      'exists',
      name,
      'it is a block device.',
      say`To overwrite what it holds, add ${add('force')}.`,
    );
}

/** The whole disk in order. A piece without `bytes` is zeros. */
function* piecesOf(
  source: Disk,
  zeroBytes: number,
  { progress }: ConvertOptions,
): Generator<{ offset: number; length: number; bytes?: Buffer }> {
  const buffer = Buffer.allocUnsafeSlow(COPY_BYTES);
  for (const stretch of stretchesOf(source)) {
    const end = stretch.offset + stretch.length;
    for (let offset = stretch.offset, length; offset < end; offset += length) {
      progress?.(offset, source.size);
      length = Math.min(end - offset, stretch.zeros ? zeroBytes : COPY_BYTES);
      if (!stretch.zeros) source.read(buffer, 0, length, offset);
      yield { offset, length, bytes: stretch.zeros ? undefined : buffer.subarray(0, length) };
    }
  }
}

export function copyToStandardOutput(
  source: Disk,
  inputs: readonly Source[],
  options: ConvertOptions,
): undefined {
  const output = new StandardOutput(inputs);
  const zeros = Buffer.alloc(COPY_BYTES);
  for (const { length, bytes = zeros.subarray(0, length) } of piecesOf(
    source,
    COPY_BYTES,
    options,
  )) {
    if (!output.write(bytes)) return;
  }
  output.sync();
}

/** Returns the device's sector size. */
export function copyToDevice(
  source: Disk,
  inputs: readonly Source[],
  path: string,
  options: ConvertOptions,
): number | undefined {
  const { device, sectorBytes } = openDevice(path, inputs, options.wrapIo);
  try {
    const spare = device.size - source.size;
    if (spare < 0)
      throw fileError(
        'no-space',
        path,
        `it has ${device.size} bytes, and the disk needs ${source.size}. Use a larger device.`,
      );
    for (const { offset, length, bytes } of piecesOf(source, ZEROING_BYTES, options)) {
      if (bytes) device.writeBytes(offset, bytes);
      else device.zero(offset, length, 'keep');
    }
    device.sync();
    if (spare > 0)
      options.onNotice?.(
        `${path}: its last ${formatSize(spare)} lie past the disk, and keep their old bytes.`,
      );
    return sectorBytes;
  } finally {
    device.close();
  }
}
