import { FlatDriver } from '../../disk/flat-driver.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, SECTOR } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import type { ExtentLine } from './descriptor.js';
import { readDiskFile, sectorBytesOf, sizeOf, type DiskFile } from './disk-file.js';
import { ExtentOpener, type Extent } from './extents.js';
import { LARGEST_SPARSE, shapeOf, vetShape, type Shape } from './geometry.js';
import { HOSTED } from './hosted-header.js';
import { LARGEST_DISK, sizeWarnings } from './limits.js';
import { USUAL_GRAINS, type Grains } from './new-extent.js';
import { canRecordSize } from './resized-descriptor.js';
import { SparseExtent } from './sparse-extent.js';
import { splitBytesFor, splitSizes } from './split.js';
import { surveyForWriting } from './survey.js';
import { endsInZeros } from './table-writer.js';

const CONVERT = 'Convert it to qcow2, resize that, and convert it back.';

/** How a disk comes to its new size: its last extent grows, and a split disk gets more. */
export interface GrowthPlan {
  readonly lastSize: number;
  readonly addedSizes: readonly number[];
  /** Undefined if the added extents are flat. */
  readonly grains: Grains | undefined;
}

export function planGrowth(disk: DiskFile, last: Extent, size: number): GrowthPlan {
  const { descriptor, extents } = disk;
  const { line, driver } = last;
  const oldSize = sizeOf(disk);
  const start = oldSize - line.size;
  const split = /^(?:two|2)GbMaxExtent(Sparse|Flat)$/i.exec(descriptor.value('createType') ?? '');
  if (!split || descriptor.place.roomBytes !== undefined)
    return { lastSize: size - start, addedSizes: [], grains: undefined };

  const splitBytes = splitBytesFor(size - oldSize, extents.length);
  const [fitting = 0] = splitSizes(start, size, splitBytes);
  const hosted = driver instanceof SparseExtent && driver.kind === HOSTED ? driver : undefined;
  // QEMU takes an extent's size from its header, so one that others follow must be used in full.
  const capacity = Math.min(hosted?.geometry.capacity ?? 0, size - start);
  const wanted = Math.max(fitting, line.size, capacity);
  const lastSize = wanted > line.size && !obstacleTo(last, wanted) ? wanted : line.size;
  return {
    lastSize,
    addedSizes: splitSizes(start + lastSize, size, splitBytes),
    grains: /flat/i.test(split[0]) ? undefined : (hosted?.geometry ?? USUAL_GRAINS),
  };
}

export function vetResize(file: HostFile, context: OpenContext, size: number): void {
  const disk = readDiskFile(file);
  const sectorBytes = sectorBytesOf(disk.descriptor) ?? SECTOR;
  const refusal = [
    size < sizeOf(disk) && `a VMDK cannot shrink. ${CONVERT}`,
    size % sectorBytes !== 0 && `its size must be a multiple of ${sectorBytes} bytes. Round it up.`,
    size > LARGEST_DISK && `a VMDK holds at most ${formatSize(LARGEST_DISK)}. Convert it to qcow2.`,
  ].find(Boolean);
  if (refusal) throw fileError('unsupported', file, refusal);

  const last = new ExtentOpener(disk, context).open(disk.extents.at(-1) as ExtentLine);
  const { lastSize, addedSizes, grains } = planGrowth(disk, last, size);
  const grows = lastSize > last.line.size;
  const obstacle = [
    grows && obstacleTo(last, lastSize),
    !canRecordSize(disk, lastSize) && 'its descriptor has no room for the new size',
  ].find(Boolean);
  if (obstacle) throw fileError('unsupported', file, `it cannot grow: ${obstacle}. ${CONVERT}`);
  const sparse = grows && last.driver instanceof SparseExtent ? last.driver : undefined;
  const shape = sparse && grownShape(sparse, lastSize);
  if (sparse && shape) {
    vetShape(sparse.file, shape);
    surveyForWriting(sparse.tables);
  }
  for (const added of addedSizes)
    if (grains) vetShape(file, shapeOf(added, grains.grainBytes, grains.tableEntries));
  const warnings = sizeWarnings({
    size,
    shape,
    addedSizes,
    extentCount: disk.extents.length + addedSizes.length,
    differsFromParent: disk.descriptor.parentNames.length > 0,
  });
  for (const warning of warnings) context.notice(`${file.path}: ${warning}`);
}

function obstacleTo({ line, file, driver }: Extent, size: number): string | undefined {
  if (line.access === 'RW' && driver instanceof SparseExtent) {
    return size > LARGEST_SPARSE
      ? `a sparse extent holds less than ${formatSize(LARGEST_SPARSE + SECTOR)}`
      : undefined;
  }
  if (line.access !== 'RW' || !file || !(driver instanceof FlatDriver))
    return 'its last extent cannot be written';
  const end = line.hostOffset + line.size;
  if (!file.regular) return 'its last extent is on a device';
  if (end > file.size) return `${file.path} is truncated`;
  // Zeros are what an interrupted resize leaves.
  return endsInZeros(file, end) ? undefined : `other data follows its last extent in ${file.path}`;
}

export function grownShape({ geometry }: SparseExtent, size: number): Shape {
  return shapeOf(Math.max(size, geometry.capacity), geometry.grainBytes, geometry.tableEntries);
}
