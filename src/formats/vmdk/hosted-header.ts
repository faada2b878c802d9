import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { big64, padding, struct, text, u16, u32, u64, u8, type Decoded } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { shapeOf, vetShape, type Geometry, type SparseKind } from './geometry.js';

export const HOSTED_MAGIC = 'KDMV';

/** Sizes and offsets count sectors. */
export const HOSTED_HEADER = struct('le', {
  magic: text(4),
  version: u32,
  flags: u32,
  capacity: u64,
  grainSize: u64,
  descriptorOffset: u64,
  descriptorSize: u64,
  numGTEsPerGT: u32,
  rgdOffset: big64,
  gdOffset: big64,
  overHead: u64,
  uncleanShutdown: u8,
  lineEnds: text(4),
  compressAlgorithm: u16,
  pad: padding(433),
});
export type HostedHeader = Decoded<typeof HOSTED_HEADER>;

export const FLAG = {
  lineEndTest: 1,
  redundantTables: 2,
  zeroedGrains: 4,
  compressed: 0x10000,
  markers: 0x20000,
};
const KNOWN_FLAGS = Object.values(FLAG).reduce((all, flag) => all | flag);

export const LINE_ENDS = '\n \r\n';
export const DEFLATE = 1;
export const GD_AT_END = 2n ** 64n - 1n;
/** Also the version of stream-optimized extents. */
export const CHANGE_TRACKING_VERSION = 3;

export function readHostedHeader(file: HostFile): HostedHeader {
  const header = HOSTED_HEADER.readFrom(file, 0);
  const { magic, version, flags, lineEnds, compressAlgorithm } = header;
  if (magic !== HOSTED_MAGIC) throw notThisKind(file, 'a hosted sparse');
  if (flags & FLAG.lineEndTest && lineEnds !== LINE_ENDS) {
    throw fileError(
      'corrupt',
      file,
      'its line ends were changed, as by FTP in text mode. Copy it again in binary mode.',
    );
  }
  const unknown = [
    (version < 1 || version > CHANGE_TRACKING_VERSION) && `version ${version}`,
    // The low half holds flags that a reader may ignore.
    (flags & ~KNOWN_FLAGS) >>> 16 !== 0 && `flags 0x${flags.toString(16)}`,
    compressAlgorithm > DEFLATE && `compression method ${compressAlgorithm}`,
  ].find(Boolean);
  if (unknown) throw unknownFeature(file, unknown);
  return header;
}

export function notThisKind(file: HostFile, kind: string): Error {
  return fileError(
    'corrupt',
    file,
    `it is listed as ${kind} extent, but has no such header. Copy it again.`,
  );
}

export function unknownFeature(file: HostFile, feature: string): Error {
  return fileError(
    'unsupported',
    file,
    `its header has the unknown ${feature}. Convert it with the tool that made it.`,
  );
}

export function isCompressed({ flags, compressAlgorithm }: HostedHeader): boolean {
  return (flags & FLAG.compressed) !== 0 || compressAlgorithm === DEFLATE;
}

export function hostedGeometry(file: HostFile, header: HostedHeader): Geometry {
  const { flags, gdOffset, rgdOffset, descriptorOffset, descriptorSize } = header;
  const shape = shapeOf(header.capacity * SECTOR, header.grainSize * SECTOR, header.numGTEsPerGT);
  const isRedundant =
    (flags & FLAG.redundantTables) !== 0 &&
    rgdOffset !== 0n &&
    rgdOffset !== gdOffset &&
    !isCompressed(header);
  const directories = isRedundant ? [gdOffset, rgdOffset] : [gdOffset];
  return {
    ...vetShape(file, shape),
    directories: directories.map((sector) => Number(sector) * SECTOR),
    fixed: [
      { name: 'the header', hostOffset: 0, length: HOSTED_HEADER.bytes },
      {
        name: 'the descriptor',
        hostOffset: descriptorOffset * SECTOR,
        length: descriptorOffset > 0 ? descriptorSize * SECTOR : 0,
      },
    ],
    overheadBytes: header.overHead * SECTOR,
    zeroedGrains: (flags & FLAG.zeroedGrains) !== 0,
    unclean: header.uncleanShutdown !== 0,
  };
}

/** The header's fields for the directories at these bytes. */
export function directoryFields(directories: readonly number[]): Partial<HostedHeader> {
  const [gdOffset, rgdOffset = 0n] = directories.map((hostOffset) => BigInt(hostOffset / SECTOR));
  return { gdOffset, rgdOffset };
}

export const HOSTED: SparseKind = {
  read: (file) => hostedGeometry(file, readHostedHeader(file)),
  setUnclean: (file, unclean) =>
    HOSTED_HEADER.updateIn(file, 0, { uncleanShutdown: Number(unclean) }),
};
