import { struct, u16, u32, u64 } from '../../struct.js';

/** Starts a grain, whose zlib stream follows at once. */
export const GRAIN_MARKER = struct('le', { lba: u64, size: u32 });
/** Has a sector to itself, before `numSectors` of metadata. Its `size` is 0. */
export const METADATA_MARKER = struct('le', { numSectors: u64, size: u32, type: u32 });
/** vSphere writes `unspecified` markers, with nothing behind them. */
export const MARKER = { endOfStream: 0, table: 1, directory: 2, footer: 3, unspecified: 4 };

/** Without markers, open-vmdk expects a length before a grain's zlib stream, and QEMU none. */
const SIZED_GRAIN = struct('le', { size: u32, zlibHeader: u16 });
export const SIZE_PREFIX_BYTES = SIZED_GRAIN.offsets.zlibHeader;
const ZLIB_DEFLATE = 8;

/** The length that stands before such a grain, if one does. */
export function prefixedSize(start: Buffer, mostBytes: number): number | undefined {
  const { size, zlibHeader } = SIZED_GRAIN.decode(start);
  const [method, flags] = [zlibHeader & 0xff, zlibHeader >> 8];
  const isZlib = (method & 0xf) === ZLIB_DEFLATE && (method * 256 + flags) % 31 === 0;
  return isZlib && size > 0 && size <= mostBytes ? size : undefined;
}
