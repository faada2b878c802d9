import { fileError } from '../../errors.js';
import { alignUp, formatSize, GiB, KiB, MiB, SECTOR } from '../../units.js';
import { MOST_ENTRIES } from './header.js';

export const DEFAULT_BLOCK = 2 * MiB;
const MICROSOFT_BLOCKS = [512 * KiB, DEFAULT_BLOCK];
/** What Hyper-V and QEMU accept. With its bitmaps, such a disk stays in reach of its entries. */
const LARGEST_SIZE = 2040 * GiB;
const AZURE_SIZES = { least: 20 * MiB, most: 32767 * GiB };

type Notice = (message: string) => void;

/** Refuses a size that a dynamic or differencing disk cannot have. */
export function vetSparseSize(name: string, size: number, blockSize: number): void {
  refuse(name, size, [
    size > LARGEST_SIZE &&
      `a dynamic VHD holds at most ${LARGEST_SIZE / GiB} GiB. Use VHDX or qcow2, or for Azure a ` +
        'fixed VHD.',
    size / blockSize > MOST_ENTRIES &&
      `blocks of ${formatSize(blockSize)} map at most ${formatSize(blockSize * MOST_ENTRIES)}. ` +
        'Use a larger block_size.',
  ]);
}

/** Refuses a size that no product takes for a fixed disk, and tells of one that some do not. */
export function vetFixedSize(name: string, size: number, notice: Notice): void {
  const { least, most } = AZURE_SIZES;
  refuse(name, size, [
    size > most && `a fixed VHD holds at most ${most / GiB} GiB. Use VHDX or qcow2.`,
  ]);
  const forAzure = Math.max(alignUp(size, MiB), least);
  if (forAzure !== size) {
    notice(
      `${name}: Azure will refuse it, as it takes only whole MiB, and at least ${least / MiB}. ` +
        `For Azure, use "imgmount resize" to make it ${forAzure / MiB}M.`,
    );
  }
  if (size > LARGEST_SIZE) {
    notice(
      `${name}: Azure takes a fixed VHD of more than ${LARGEST_SIZE / GiB} GiB as a data disk, ` +
        'but Hyper-V and QEMU do not open it. For those, use VHDX.',
    );
  }
}

export function noticeBlockSize(name: string, blockSize: number, notice: Notice): void {
  if (blockSize === DEFAULT_BLOCK) return;
  const others = MICROSOFT_BLOCKS.includes(blockSize)
    ? ''
    : ", and Microsoft's products are tested with 512K and 2M only";
  notice(
    `${name}: Xen cannot use blocks of ${formatSize(blockSize)}${others}. ` +
      'Leave block_size out for a disk that opens everywhere.',
  );
}

function refuse(name: string, size: number, problems: (string | false)[]): void {
  const problem =
    size % SECTOR !== 0
      ? `a VHD's size is a multiple of 512, and ${size} is not. Choose such a size, or raw.`
      : problems.find(Boolean);
  if (problem) throw fileError('invalid-argument', name, problem);
}
