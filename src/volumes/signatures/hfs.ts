import { createHash } from 'node:crypto';
import { isAllZeros } from '../../zeros.js';
import { bytes, padding, struct, text, u16, u32, u8 } from '../../struct.js';
import { isPowerOfTwo, KiB, SECTOR } from '../../units.js';
import type { Probe } from './probe.js';
import type { Finding, Recogniser } from './signature.js';
import { labelOf, uuidOf, wideLabelOf } from './text.js';

const OFFSET = KiB;
const MASTER_BLOCK = struct('be', {
  signature: text(2),
  datesAndCounts: padding(18),
  blockBytes: u32,
  clumpSize: u32,
  firstBlockSector: u16,
  nextIdAndFreeBlocks: padding(6),
  labelLength: u8,
  label: bytes(27),
  countsAndFinderInfo: padding(52),
  volumeId: bytes(8),
  embeddedSignature: text(2),
  embeddedBlock: u16,
});
const EXTENT = struct('be', { startBlock: u32, blockCount: u32 });
const PLUS_HEADER = struct('be', {
  signature: text(2),
  version: u16,
  datesAndCounts: padding(36),
  blockBytes: u32,
  countsAndFinderInfo: padding(60),
  volumeId: bytes(8),
  otherForksAndCatalogSize: padding(176),
  catalogExtents: bytes(8 * EXTENT.bytes),
});
const HEADER_NODE = struct('be', {
  descriptorAndRoot: padding(24),
  firstLeaf: u32,
  lastLeaf: u32,
  nodeBytes: u16,
});
/** The catalog's first record is the root folder, whose name is the label. */
const FIRST_LEAF = struct('be', {
  links: padding(8),
  kind: u8,
  heightCountAndKeyLength: padding(7),
  parentId: u32,
  nameLength: u16,
  name: bytes(510),
});
const LEAF_KIND = 0xff;
const PARENT_OF_ROOT = 1;
const PLUS_SIGNATURES = ['H+', 'HX'];
const UUID_NAMESPACE = 'b3e20f39f29211d697a400306543ecac';

/** macOS shows the 64-bit id as a name-based UUID of version 3. */
function uuidFrom(volumeId: Buffer): string | undefined {
  if (isAllZeros(volumeId)) return undefined;
  const [versionAt, variantAt] = [6, 8];
  const uuid = createHash('md5').update(UUID_NAMESPACE, 'hex').update(volumeId).digest();
  uuid[versionAt] = (uuid.readUInt8(versionAt) & 0x0f) | 0x30;
  uuid[variantAt] = (uuid.readUInt8(variantAt) & 0x3f) | 0x80;
  return uuidOf(uuid);
}

/** Where an offset of a file lies in the volume. */
function offsetIn(extents: Buffer, blockBytes: number, fileOffset: number): number | undefined {
  for (let at = 0; at < extents.length; at += EXTENT.bytes) {
    const { startBlock, blockCount } = EXTENT.decode(extents, at);
    if (fileOffset < blockCount * blockBytes) return startBlock * blockBytes + fileOffset;
    fileOffset -= blockCount * blockBytes;
  }
  return undefined;
}

function plusAt(probe: Probe, start: number): Finding | undefined {
  if (!PLUS_SIGNATURES.some((signature) => probe.has(signature, start + OFFSET))) return undefined;
  const header = probe.decode(PLUS_HEADER, start + OFFSET);
  const { blockBytes, catalogExtents } = header;
  if (blockBytes < SECTOR || !isPowerOfTwo(blockBytes)) return undefined;
  const found = { type: 'hfsplus', uuid: uuidFrom(header.volumeId) };
  const catalogAt = offsetIn(catalogExtents, blockBytes, 0);
  if (catalogAt === undefined) return found;
  const { firstLeaf, nodeBytes } = probe.decode(HEADER_NODE, start + catalogAt);
  const leafAt = offsetIn(catalogExtents, blockBytes, firstLeaf * nodeBytes);
  if (leafAt === undefined) return found;
  const { kind, parentId, nameLength, name } = probe.decode(FIRST_LEAF, start + leafAt);
  if (kind !== LEAF_KIND || parentId !== PARENT_OF_ROOT) return found;
  return { ...found, label: wideLabelOf(name.subarray(0, nameLength * 2), 'be') };
}

/** HFS+, HFS, or HFS+ inside an HFS wrapper. */
export const hfs: Recogniser = (probe) => {
  if (!probe.has('BD', OFFSET)) return plusAt(probe, 0);
  const master = probe.decode(MASTER_BLOCK, OFFSET);
  const { blockBytes, labelLength, label } = master;
  if (blockBytes === 0 || blockBytes % SECTOR !== 0) return undefined;
  if (PLUS_SIGNATURES.includes(master.embeddedSignature))
    return plusAt(probe, master.firstBlockSector * SECTOR + master.embeddedBlock * blockBytes);
  if (labelLength === 0 || labelLength > label.length) return undefined;
  const uuid = uuidFrom(master.volumeId);
  return { type: 'hfs', label: labelOf(label.subarray(0, labelLength)), uuid };
};
