import { randomUUID } from 'node:crypto';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, GiB, MiB, SECTOR, TiB } from '../../units.js';
import type { CreateRequest } from '../contract/creatable.js';
import { encodeEntries, STATE } from './bat.js';
import { endOf, type Span } from './fields.js';
import { BAT_ENTRY_BYTES, Geometry } from './geometry.js';
import { writeNewHeaders } from './header.js';
import { encodeLocator } from './locator.js';
import {
  isValidBlockSize,
  isValidSectorSize,
  LARGEST_DISK,
  newMetadata,
  type Parameters,
} from './metadata.js';
import { newRegionTable, writeRegionTables } from './regions.js';
import { HEADER_SECTION } from './structure.js';

/** The format allows nearly 4 GiB, but Microsoft's OpenVMM opens no more than this. */
const LARGEST_LOG = GiB;

export function vetSize(name: string, sectorBytes: number, size: number): void {
  if (size % sectorBytes !== 0 || size === 0) {
    throw fileError(
      'invalid-argument',
      name,
      `this VHDX holds one or more sectors of ${sectorBytes} bytes, so it cannot have ${size} bytes. Choose such a size, or raw.`,
    );
  }
  if (size > LARGEST_DISK) {
    throw fileError(
      'invalid-argument',
      name,
      `a VHDX holds at most ${formatSize(LARGEST_DISK)}. Use qcow2.`,
    );
  }
}

/** As QEMU chooses, and for a child as Hyper-V does. */
function defaultBlockSize({ size, parent }: CreateRequest): number {
  if (parent) return 2 * MiB;
  return (size > 32 * TiB ? 64 : size > 100 * GiB ? 32 : size > GiB ? 16 : 8) * MiB;
}

/** A sector size that is inherited, where a VHDX can have it. */
function ifValid(sectorBytes: unknown): number | undefined {
  return typeof sectorBytes === 'number' && isValidSectorSize(sectorBytes)
    ? sectorBytes
    : undefined;
}

function readOptions(request: CreateRequest): {
  parameters: Parameters & { physicalSectorBytes: number; diskId: string };
  logBytes: number;
  marksZeros: boolean;
} {
  const { options, parent, size } = request;
  const subformat = options.choice('subformat', ['dynamic', 'fixed']);
  const blockBytes = options.size('block_size') || defaultBlockSize(request);
  const logBytes = options.size('log_size') ?? MiB;
  const marksZeros = options.flag('block_state_zero') ?? true;
  const sectorBytes = options.size('logical_sector_size') ?? ifValid(request.sectorBytes) ?? SECTOR;
  // A child is the same device to the guest as its parent.
  const { 'physical-sector-size': parentSector, 'virtual-disk-id': parentId } =
    parent?.description.details ?? {};
  const physicalSectorBytes =
    options.size('physical_sector_size') ?? ifValid(parentSector) ?? sectorBytes;
  options.done();
  if (!isValidBlockSize(blockBytes))
    throw options.invalid('block_size', 'use a power of two from 1M to 256M');
  if (logBytes === 0 || logBytes % MiB !== 0 || logBytes > LARGEST_LOG)
    throw options.invalid('log_size', 'use a multiple of 1M, up to 1G');
  if (!isValidSectorSize(sectorBytes))
    throw options.invalid('logical_sector_size', 'use 512 or 4096');
  if (!isValidSectorSize(physicalSectorBytes))
    throw options.invalid('physical_sector_size', 'use 512 or 4096');
  if (parent && subformat === 'fixed')
    throw options.invalid('subformat', 'an image with a parent cannot be fixed');
  if (parent && sectorBytes !== (parent.description.sectorBytes ?? sectorBytes)) {
    throw options.invalid(
      'logical_sector_size',
      `its parent has sectors of ${parent.description.sectorBytes} bytes`,
    );
  }
  const kind = parent ? 'differencing' : (subformat ?? 'dynamic');
  const diskId = typeof parentId === 'string' ? parentId : randomUUID();
  return {
    parameters: { kind, size, blockBytes, sectorBytes, physicalSectorBytes, diskId },
    logBytes,
    marksZeros,
  };
}

export function create(request: CreateRequest): void {
  const { file, name, size, parent } = request;
  const { parameters, logBytes, marksZeros } = readOptions(request);
  vetSize(name, parameters.sectorBytes, size);
  const locator = parent && encodeLocator(file, parent);
  if (parameters.sectorBytes !== SECTOR && !parent) {
    request.notice(
      `${file.path}: Hyper-V opens sectors of ${parameters.sectorBytes} bytes, but QEMU does not. For QEMU, use qcow2 or raw.`,
    );
  }
  const geometry = new Geometry(parameters);
  const { kind, blocks, blockBytes } = geometry;
  const log = { hostOffset: endOf(HEADER_SECTION), length: logBytes };
  const metadata = { hostOffset: endOf(log), length: MiB };
  const bat = { hostOffset: endOf(metadata), length: geometry.batRegionBytes };
  file.truncate(endOf(bat) + (kind === 'fixed' ? blocks * blockBytes : 0));
  writeNewHeaders(file, log);
  writeRegionTables(file, newRegionTable(bat, metadata));
  file.writeBytes(metadata.hostOffset, newMetadata(parameters, locator));
  if (kind === 'fixed')
    writeBlockEntries(
      file,
      bat,
      geometry,
      (block) => endOf(bat) + block * blockBytes + STATE.present,
    );
  // Without a parent, the spec leaves the content of a block that is not present undefined.
  else if (kind === 'dynamic' && marksZeros)
    writeBlockEntries(file, bat, geometry, () => STATE.zero);
}

function writeBlockEntries(
  file: HostFile,
  bat: Span,
  geometry: Geometry,
  entryOf: (block: number) => number,
): void {
  for (let block = 0; block < geometry.blocks; block += geometry.chunkBlocks) {
    const count = Math.min(geometry.chunkBlocks, geometry.blocks - block);
    const entries = encodeEntries(count, (nth) => entryOf(block + nth));
    file.writeBytes(bat.hostOffset + geometry.blockIndex(block) * BAT_ENTRY_BYTES, entries);
  }
}
