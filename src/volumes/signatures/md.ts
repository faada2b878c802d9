import { bytes, padding, struct, u32, u64 } from '../../struct.js';
import { alignDown, KiB, SECTOR } from '../../units.js';
import type { Probe } from './probe.js';
import type { Finding, Recogniser } from './signature.js';
import { hex32, labelOf, uuidOf } from './text.js';

const TYPE = 'linux_raid_member';
const MAGIC = '\xfc\x4e\x2b\xa9';
const BIG_ENDIAN_MAGIC = '\xa9\x2b\x4e\xfc';

const VERSION_0_FIELDS = {
  magic: u32,
  majorVersion: u32,
  minorVersion: u32,
  patchVersionAndValidWords: padding(8),
  setUuid0: u32,
  ctimeAndLevel: padding(8),
  sizeKiB: u32,
  disksAndMinor: padding(16),
  setUuid1: u32,
  setUuid2: u32,
  setUuid3: u32,
};
/** It has the byte order of the machine that wrote it. */
const [VERSION_0, VERSION_0_BIG] = [struct('le', VERSION_0_FIELDS), struct('be', VERSION_0_FIELDS)];
const VERSION_0_RESERVED = 64 * KiB;

const VERSION_1 = struct('le', {
  magic: u32,
  majorVersion: u32,
  featureMap: padding(8),
  setUuid: bytes(16),
  setName: bytes(32),
  geometry: padding(80),
  superOffset: u64,
});
const VERSION_1_BLOCK = 4 * KiB;

function version0(probe: Probe): Finding | undefined {
  const offset = alignDown(probe.size, VERSION_0_RESERVED) - VERSION_0_RESERVED;
  const isLittle = probe.has(MAGIC, offset);
  if (!isLittle && !probe.has(BIG_ENDIAN_MAGIC, offset)) return undefined;
  const block = probe.decode(isLittle ? VERSION_0 : VERSION_0_BIG, offset);
  if (block.majorVersion !== 0) return undefined;
  // It does not say where it lies, and a disk and its last partition can end together.
  if (block.sizeKiB * KiB > offset || probe.isInPartition(offset)) return undefined;
  const rest =
    block.minorVersion >= 90 ? [block.setUuid1, block.setUuid2, block.setUuid3] : [0, 0, 0];
  const uuid = Buffer.from([block.setUuid0, ...rest].map(hex32).join(''), 'hex');
  return { type: TYPE, uuid: uuidOf(uuid) };
}

/** The checksum is not asked for: with a wrong one, this is still one half of a mirror. */
function version1(probe: Probe, offset: number): Finding | undefined {
  if (!probe.has(MAGIC, offset)) return undefined;
  const { majorVersion, superOffset, setName, setUuid } = probe.decode(VERSION_1, offset);
  if (majorVersion !== 1 || superOffset * SECTOR !== offset) return undefined;
  return { type: TYPE, label: labelOf(setName), uuid: uuidOf(setUuid) };
}

/** Metadata 0.90 and 1.0. */
export const mdAtEnd: Recogniser = (probe) =>
  version0(probe) ?? version1(probe, alignDown(probe.size, VERSION_1_BLOCK) - 2 * VERSION_1_BLOCK);

/** Metadata 1.1 and 1.2. */
export const mdAtStart: Recogniser = (probe) =>
  version1(probe, 0) ?? version1(probe, VERSION_1_BLOCK);
