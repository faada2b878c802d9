import { TableCache } from '../../disk/table-cache.js';
import { fileError } from '../../errors.js';
import { alignUp, formatSize, isPowerOfTwo, KiB, MiB, SECTOR } from '../../units.js';
import type { CreateRequest } from '../contract/creatable.js';
import { BlockMap, ENTRY_BYTES, MOST_ENTRIES } from '../shared/block-map.js';
import {
  FREE_BLOCK,
  geometryOf,
  HEADER,
  LOGICAL_GEOMETRY,
  newUuid,
  PRE_HEADER,
  readHeader,
  SIGNATURE,
  TYPE,
} from './header.js';
import { linkFields } from './parent.js';

/** As in VirtualBox. It leaves the map room to grow in place, and costs only a hole. */
const ALIGNMENT = MiB;

export function vetSize(name: string, size: number, blockBytes: number): void {
  const largest = MOST_ENTRIES * blockBytes;
  const problem = [
    (size === 0 || size % SECTOR !== 0) &&
      `a VDI's size is a positive multiple of 512, and ${size} is not. Choose such a size, or raw.`,
    size > largest &&
      `with blocks of ${formatSize(blockBytes)} a VDI holds at most ${formatSize(largest)}. Use qcow2.`,
  ].find(Boolean);
  if (problem) throw fileError('invalid-argument', name, problem);
}

export function create(request: CreateRequest): void {
  const { file, name, size, options, parent } = request;
  const isStatic = options.flag('static') ?? false;
  const blockBytes = options.size('cluster_size') ?? MiB;
  options.done();
  if (!isPowerOfTwo(blockBytes) || blockBytes < 512 * KiB || blockBytes > 8 * MiB) {
    throw options.invalid('cluster_size', 'use a power of two from 512K to 8M');
  }
  if (isStatic && parent) throw options.invalid('static', 'an image with a parent is dynamic');
  vetSize(name, size, blockBytes);
  if (blockBytes !== MiB && !parent) {
    request.notice(
      `${file.path}: VirtualBox opens blocks of ${formatSize(blockBytes)}, but QEMU does not. For QEMU, leave -o cluster_size out.`,
    );
  }
  const blocks = Math.ceil(size / blockBytes);
  const dataOffset = ALIGNMENT + alignUp(blocks * ENTRY_BYTES, ALIGNMENT);
  const blocksAllocated = isStatic ? blocks : 0;
  const header = Buffer.concat([
    PRE_HEADER.encode({
      fileInfo: '<<< imgmount VirtualBox Disk Image >>>\n',
      signature: SIGNATURE,
      majorVersion: 1,
      minorVersion: 1,
    }),
    HEADER.encode({
      headerBytes: HEADER.bytes + LOGICAL_GEOMETRY.bytes,
      type: parent ? TYPE.differencing : isStatic ? TYPE.static : TYPE.dynamic,
      blocksOffset: ALIGNMENT,
      dataOffset,
      legacySectorBytes: SECTOR,
      diskBytes: size,
      blockBytes,
      blocks,
      blocksAllocated,
      uuidCreate: newUuid(),
      uuidModify: newUuid(),
      ...(parent && linkFields(name, parent)),
    }),
    LOGICAL_GEOMETRY.encode({ sectorBytes: SECTOR }),
  ]);
  file.writeBytes(0, header);
  file.truncate(dataOffset + blocksAllocated * blockBytes);
  const map = new BlockMap(file, geometryOf(file, readHeader(file)), new TableCache());
  if (isStatic) map.link(0, blocks, dataOffset);
  else map.set(0, blocks, FREE_BLOCK);
}
