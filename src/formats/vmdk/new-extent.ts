import type { HostFile } from '../../host/host-file.js';
import { KiB, SECTOR } from '../../units.js';
import { COWD_HEADER, COWD_MAGIC, COWD_TABLE_ENTRIES, COWD_VERSION } from './cowd-header.js';
import { shapeOf, usualDirectory, usualLayout, type Geometry, type Shape } from './geometry.js';
import {
  directoryFields,
  FLAG,
  HOSTED_HEADER,
  HOSTED_MAGIC,
  LINE_ENDS,
  type HostedHeader,
} from './hosted-header.js';

/** What the hosted extents of one disk have in common. */
export type Grains = Pick<Geometry, 'grainBytes' | 'tableEntries' | 'zeroedGrains'>;

export const USUAL_GRAINS: Grains = {
  grainBytes: 64 * KiB,
  tableEntries: 512,
  zeroedGrains: false,
};

const DESCRIPTOR_BYTES = 20 * SECTOR;
/** As the specification sets them, without a meaning. */
const COWD_FLAGS = 3;

export function commonFields(shape: Shape, descriptor: Buffer | undefined): Partial<HostedHeader> {
  return {
    magic: HOSTED_MAGIC,
    capacity: shape.capacity / SECTOR,
    grainSize: shape.grainBytes / SECTOR,
    descriptorOffset: descriptor ? HOSTED_HEADER.bytes / SECTOR : 0,
    descriptorSize: descriptor ? DESCRIPTOR_BYTES / SECTOR : 0,
    numGTEsPerGT: shape.tableEntries,
    lineEnds: LINE_ENDS,
  };
}

/** Every table is made now, as a hole: QEMU cannot add one later. */
export function createHosted(
  file: HostFile,
  size: number,
  { grainBytes, tableEntries, zeroedGrains }: Grains,
  descriptor?: Buffer,
): void {
  const shape = shapeOf(size, grainBytes, tableEntries);
  const start = HOSTED_HEADER.bytes + (descriptor ? DESCRIPTOR_BYTES : 0);
  const { directories, overheadBytes } = usualLayout(shape, start, 2);
  const header = HOSTED_HEADER.encode({
    ...commonFields(shape, descriptor),
    ...directoryFields(directories),
    version: zeroedGrains ? 2 : 1,
    flags: FLAG.lineEndTest | FLAG.redundantTables | (zeroedGrains ? FLAG.zeroedGrains : 0),
    overHead: overheadBytes / SECTOR,
  });
  file.truncate(overheadBytes);
  file.writeBytes(0, descriptor ? Buffer.concat([header, descriptor]) : header);
  for (const directory of directories) file.writeBytes(directory, usualDirectory(shape, directory));
}

export function createCowd(file: HostFile, size: number): void {
  const { tableCount, directoryBytes } = shapeOf(size, SECTOR, COWD_TABLE_ENTRIES);
  const end = COWD_HEADER.bytes + directoryBytes;
  const header = COWD_HEADER.encode({
    magic: COWD_MAGIC,
    version: COWD_VERSION,
    flags: COWD_FLAGS,
    numSectors: size / SECTOR,
    grainSize: 1,
    gdOffset: COWD_HEADER.bytes / SECTOR,
    numGDEntries: tableCount,
    freeSector: end / SECTOR,
  });
  file.truncate(end);
  file.writeBytes(0, header);
}
