import { bytes, padding, struct, text, u16, u32, u8 } from '../../struct.js';
import { KiB } from '../../units.js';
import type { Probe } from './probe.js';
import type { Finding, Recogniser } from './signature.js';
import { trimmed, utf16Text } from './text.js';

const RECOGNITION_OFFSET = 32 * KiB;
const RECOGNITION = struct('le', { type: u8, id: text(5) });
const SMALLEST_RECOGNITION_BYTES = 2 * KiB;
const OTHER_IDS = ['BEA01', 'BOOT2', 'CD001', 'CDW02', 'TEA01'];

const TAG = struct('le', { id: u16, between: padding(10), location: u32 });
const ANCHOR = struct('le', { tag: padding(TAG.bytes), sequenceBytes: u32, sequenceBlock: u32 });
const PRIMARY_VOLUME = struct('le', { before: padding(72), volumeSetId: bytes(128) });
const LOGICAL_VOLUME = struct('le', {
  before: padding(84),
  volumeId: bytes(128),
  blockSizeAndFlags: padding(5),
  domain: text(23),
});
const TAG_IDS = { none: 0, primaryVolume: 1, anchor: 2, logicalVolume: 6, terminator: 8 };
const BLOCK_SIZES = [512, 1024, 2048, 4096];
const ANCHOR_BLOCKS = [256, 512];
const MOST_DESCRIPTORS = 64;

function isAnnounced(probe: Probe, blockBytes: number): boolean {
  const step = Math.max(blockBytes, SMALLEST_RECOGNITION_BYTES);
  for (let index = 0; index < MOST_DESCRIPTORS; index++) {
    const { id } = probe.decode(RECOGNITION, RECOGNITION_OFFSET + index * step);
    if (!OTHER_IDS.includes(id)) return id === 'NSR02' || id === 'NSR03';
  }
  return false;
}

function tagIdAt(probe: Probe, block: number, blockBytes: number): number {
  const { id, location } = probe.decode(TAG, block * blockBytes);
  return location === block ? id : TAG_IDS.none;
}

/** The first byte is the number of bits in a character, and the last one the length. */
function textOf(field: Buffer): string {
  const stored = field.subarray(1, Math.min(field.readUInt8(field.length - 1), field.length - 1));
  if (field[0] === 16) return utf16Text(stored, 'be');
  return field[0] === 8 ? stored.toString('latin1') : '';
}

/** The set's id should start with 16 hex digits. Where it does not, its bytes are spelled in hex. */
function uuidFrom(volumeSetId: string): string | undefined {
  if (Buffer.byteLength(volumeSetId) < 8) return undefined;
  const start = Buffer.alloc(16);
  start.write(volumeSetId);
  const digits = /^([0-9a-f]{8}){0,2}/i.exec(start.toString('latin1'))?.[0] ?? '';
  return (digits.toLowerCase() + start.toString('hex', digits.length)).slice(0, 16);
}

function volumeFrom(probe: Probe, anchorBlock: number, blockBytes: number): Finding | undefined {
  const { sequenceBytes, sequenceBlock } = probe.decode(ANCHOR, anchorBlock * blockBytes);
  const count = Math.min(Math.floor(sequenceBytes / blockBytes), MOST_DESCRIPTORS);
  let uuid: string | undefined;
  let found: Finding | undefined;
  for (let block = sequenceBlock; block < sequenceBlock + count; block++) {
    const id = tagIdAt(probe, block, blockBytes);
    if (id === TAG_IDS.none || id === TAG_IDS.terminator) break;
    if (id === TAG_IDS.primaryVolume)
      uuid ??= uuidFrom(textOf(probe.decode(PRIMARY_VOLUME, block * blockBytes).volumeSetId));
    if (id !== TAG_IDS.logicalVolume) continue;
    const { domain, volumeId } = probe.decode(LOGICAL_VOLUME, block * blockBytes);
    if (domain === '*OSTA UDF Compliant')
      found ??= { type: 'udf', label: trimmed(textOf(volumeId)) };
  }
  return found && { ...found, uuid };
}

export const udf: Recogniser = (probe) => {
  for (const blockBytes of BLOCK_SIZES) {
    if (!isAnnounced(probe, blockBytes)) continue;
    const anchorBlock = ANCHOR_BLOCKS.find(
      (block) => tagIdAt(probe, block, blockBytes) === TAG_IDS.anchor,
    );
    if (anchorBlock) return volumeFrom(probe, anchorBlock, blockBytes);
  }
  return undefined;
};
