import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, SECTOR } from '../../units.js';
import { vetBitmapsFor } from './bitmap-resize.js';
import { LARGEST_L1_BYTES, POINTER_BYTES, type Geometry } from './header.js';
import type { Subject } from './subject.js';

export function vetSize(file: HostFile, { tableSpan }: Geometry, size: number): void {
  const largest = (LARGEST_L1_BYTES / POINTER_BYTES) * tableSpan;
  const problem = [
    size % SECTOR !== 0 &&
      `a qcow2 disk's size is a multiple of 512, and ${size} is not. Choose such a size, or raw.`,
    size > largest && `its tables map at most ${formatSize(largest)}. Use a larger cluster_size.`,
  ].find(Boolean);
  if (problem) throw fileError('invalid-argument', file, problem);
}

export function vetSizeChange(subject: Subject, size: number): void {
  const { file, header, dataFile } = subject;
  vetSize(file, header, size);
  vetBitmapsFor(subject, size);
  if (header.hasDataFile && !dataFile.regular && size > dataFile.size) {
    throw fileError('no-space', dataFile, 'the device is smaller than the new size. Enlarge it.');
  }
}

/** `version` is the one that the image will have when it is resized. */
export function vetResize(subject: Subject, size: number, version: number): void {
  vetSizeChange(subject, size);
  if (version > 2 || subject.header.fields.nbSnapshots === 0) return;
  throw fileError(
    'unsupported',
    subject.file,
    'a version 2 image with internal snapshots cannot be resized. Upgrade it with ' +
      '"imgmount amend -o compat=1.1", or delete the snapshots.',
  );
}
