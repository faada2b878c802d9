import * as fs from 'node:fs';
import { isatty } from 'node:tty';
import { add, say } from '../advice.js';
import type { Disk } from '../disk/disk.js';
import { stretchesOf } from '../disk/stretches.js';
import { fileError } from '../errors.js';
import { FormatOptions } from '../formats/contract/format-options.js';
import { formatNamed, RAW } from '../formats/list.js';
import { sectorBytesOfDevice, shareStorage } from '../host/block-devices.js';
import { onHost } from '../host/host-error.js';
import { openHostFile } from '../host/open-file.js';
import { hostPath, ifPresent } from '../host/paths.js';
import { withPinned } from '../host/pinned-path.js';
import { writeToStream } from '../host/streams.js';
import { formatSize, MiB } from '../units.js';
import type { ConvertOptions } from './convert.js';

/** Outputs of `convert` that are no new file, and so must be given their zeros too. */

const STDOUT = 1;
const STDOUT_NAME = 'standard output';
const COPY_BYTES = MiB;
/** Between two looks at whether the user has interrupted. */
const ZEROING_BYTES = 64 * MiB;

const statsOf = (path: string): fs.BigIntStats | undefined =>
  ifPresent(() => fs.statSync(hostPath(path), { bigint: true }));

export function isRawOutput(output: string): boolean {
  return output === '-' || (statsOf(output)?.isBlockDevice() ?? false);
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
  if (output === '-' && isatty(STDOUT))
    throw fileError('invalid-argument', name, 'it is a terminal. Send it into a pipe or a file.');
  if (output !== '-' && !options.force)
    throw fileError(
      'exists',
      name,
      'it is a block device.',
      say`To overwrite what it holds, add ${add('force')}.`,
    );
}

function refuseIfSource(name: string, target: fs.BigIntStats, inputs: readonly string[]): void {
  for (const path of inputs) {
    const stats = statsOf(path);
    if (stats && shareStorage(stats, target))
      throw fileError(
        'invalid-argument',
        name,
        `writing it would change ${path}, which is being read. Choose another output.`,
      );
  }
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
  inputs: readonly string[],
  options: ConvertOptions,
): undefined {
  const stats = onHost(STDOUT_NAME, 'inspect it', () => fs.fstatSync(STDOUT, { bigint: true }));
  refuseIfSource(STDOUT_NAME, stats, inputs);
  const zeros = Buffer.alloc(COPY_BYTES);
  for (const { length, bytes = zeros.subarray(0, length) } of piecesOf(
    source,
    COPY_BYTES,
    options,
  )) {
    if (!onHost(STDOUT_NAME, 'write', () => writeToStream(STDOUT, bytes))) return;
  }
  if (stats.isFile() || stats.isBlockDevice())
    onHost(STDOUT_NAME, 'flush it', () => fs.fdatasyncSync(STDOUT));
}

/** Returns the device's sector size. */
export function copyToDevice(
  source: Disk,
  inputs: readonly string[],
  path: string,
  options: ConvertOptions,
): number | undefined {
  const device = withPinned(path, (pinned) => {
    refuseIfSource(path, pinned.stats, inputs);
    // This fails for a device that is mounted, or that LVM, md or QEMU has.
    return openHostFile(pinned, { writable: true, lock: 'take', wrapIo: options.wrapIo });
  });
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
    return sectorBytesOfDevice(fs.fstatSync(device.descriptor(), { bigint: true }));
  } finally {
    device.close();
  }
}
