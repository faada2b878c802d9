import { KiB, SECTOR } from '../../units.js';
import { MD_PLACES, MD_VERSION_0, MD_VERSION_1 } from '../shared/md-superblocks.js';
import type { Probe } from './probe.js';
import type { Finding, Recogniser } from './signature.js';
import { hex32, labelOf, uuidOf } from './text.js';

const TYPE = 'linux_raid_member';
const MAGIC = '\xfc\x4e\x2b\xa9';
const BIG_ENDIAN_MAGIC = '\xa9\x2b\x4e\xfc';

function version0(probe: Probe): Finding | undefined {
  const offset = MD_PLACES['0.90'](probe.size);
  const isLittle = probe.has(MAGIC, offset);
  if (!isLittle && !probe.has(BIG_ENDIAN_MAGIC, offset)) return undefined;
  const block = probe.decode(MD_VERSION_0[isLittle ? 'le' : 'be'], offset);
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
  const { majorVersion, superOffset, setName, setUuid } = probe.decode(MD_VERSION_1, offset);
  if (majorVersion !== 1 || superOffset * SECTOR !== offset) return undefined;
  return { type: TYPE, label: labelOf(setName), uuid: uuidOf(setUuid) };
}

/** Metadata 0.90 and 1.0. */
export const mdAtEnd: Recogniser = (probe) =>
  version0(probe) ?? version1(probe, MD_PLACES['1.0'](probe.size));

/** Metadata 1.1 and 1.2. */
export const mdAtStart: Recogniser = (probe) =>
  version1(probe, MD_PLACES['1.1']()) ?? version1(probe, MD_PLACES['1.2']());
