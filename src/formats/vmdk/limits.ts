import { formatSize, TiB } from '../../units.js';
import { copyBytes, LARGEST_FILE, type Shape } from './geometry.js';
import { SPLIT_BYTES } from './split.js';

export const LARGEST_DISK = 64 * TiB;
const LARGEST_FOR_VMWARE = 62 * TiB;
/** Of its 1099 lines, a descriptor needs some for other things. */
const MOST_EXTENTS_FOR_VIRTUALBOX = 1070;

/** The size that a disk is about to get. */
interface Sizing {
  readonly size: number;
  /** Of the sparse extent that takes what `addedSizes` does not. */
  readonly shape: Shape | undefined;
  /** Of the new extents of a split disk. */
  readonly addedSizes: readonly number[];
  readonly extentCount: number;
  readonly differsFromParent: boolean;
}

/** What is valid, but will trouble one hypervisor. */
export function sizeWarnings(sizing: Sizing): string[] {
  const { size, shape, addedSizes, extentCount, differsFromParent } = sizing;
  return [
    size > LARGEST_FOR_VMWARE && `VMware opens no disk over ${formatSize(LARGEST_FOR_VMWARE)}.`,
    differsFromParent && 'VMware expects a snapshot to have the size of its parent.',
    shape &&
      shape.capacity + 2 * copyBytes(shape) >= LARGEST_FILE &&
      `its file cannot pass ${formatSize(LARGEST_FILE)}, tables included, so the disk cannot be ` +
        'filled to its end. A twoGbMaxExtentSparse disk can.',
    addedSizes.some((added) => added > SPLIT_BYTES) &&
      'it has extents of over 2 GB. Do not resize it with VirtualBox, which would cut them short.',
    extentCount > MOST_EXTENTS_FOR_VIRTUALBOX &&
      `VirtualBox cannot open its ${extentCount} extents. "imgmount convert" makes fewer.`,
  ].filter((warning) => typeof warning === 'string');
}
