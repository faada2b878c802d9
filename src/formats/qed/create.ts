import { fileError } from '../../errors.js';
import { nameToBytes } from '../../file-names.js';
import { formatSize, KiB, SECTOR } from '../../units.js';
import type { CreateRequest } from '../contract/creatable.js';
import {
  ENTRY_BYTES,
  FEATURE,
  geometryOf,
  HEADER,
  isValidClusterSize,
  isValidTableSize,
  LONGEST_BACKING_NAME,
  MAGIC,
  type Geometry,
} from './header.js';

export function vetSize(name: string, geometry: Geometry, size: number): void {
  if (size % SECTOR !== 0) {
    throw fileError(
      'invalid-argument',
      name,
      `a QED disk's size is a multiple of 512, and ${size} is not. Choose such a size, or raw.`,
    );
  }
  if (size > geometry.largestSize) {
    throw fileError(
      'invalid-argument',
      name,
      `its tables map at most ${formatSize(geometry.largestSize)}. Use a larger cluster_size or table_size.`,
    );
  }
}

export function create({ file, name, size, options, parent }: CreateRequest): void {
  const clusterSize = options.size('cluster_size') ?? 64 * KiB;
  const tableSize = options.size('table_size') ?? 4;
  options.done();
  if (!isValidClusterSize(clusterSize))
    throw options.invalid('cluster_size', 'use a power of two from 4K to 64M');
  if (!isValidTableSize(tableSize)) throw options.invalid('table_size', 'use 2, 4, 8 or 16');
  const geometry = geometryOf(clusterSize, tableSize);
  // The spec allows these two, but QEMU, the only hypervisor with QED, cannot open them.
  if (tableSize === 1) throw options.invalid('table_size', 'use 2, 4, 8 or 16');
  if ((geometry.tableBytes / ENTRY_BYTES) * geometry.tableSpan >= 2 ** 64) {
    throw options.invalid('cluster_size', 'use a smaller one, or a smaller table_size');
  }
  vetSize(name, geometry, size);
  if (parent?.misreadByQemu) {
    throw fileError(
      'unsupported',
      name,
      `its parent would be ${parent.misreadByQemu}, and QEMU would show wrong bytes without an error. Use qcow2.`,
    );
  }
  const backingName = nameToBytes(parent?.name ?? '');
  if (backingName.length > Math.min(LONGEST_BACKING_NAME, clusterSize - HEADER.bytes)) {
    throw fileError('invalid-argument', name, "its parent's path is too long. Give a shorter one.");
  }
  const header = HEADER.encode({
    magic: MAGIC,
    clusterSize,
    tableSize,
    headerSize: 1,
    features:
      (parent ? FEATURE.backingFile : 0n) | (parent?.format === 'raw' ? FEATURE.backingIsRaw : 0n),
    l1TableOffset: clusterSize,
    imageSize: size,
    backingFilenameOffset: parent ? HEADER.bytes : 0,
    backingFilenameSize: backingName.length,
  });
  file.writeBytes(0, Buffer.concat([header, backingName]));
  file.truncate(clusterSize + geometry.tableBytes);
}
