import { guidText } from '../../guid.js';
import { bytes, padding, struct, text, u16, u32, u64 } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { wideLabelOf } from './text.js';

const TYPE = 'BitLocker';
const MAGIC = '-FVE-FS-';
const BOOT_SECTOR = struct('le', {
  jump: text(3),
  name: text(8),
  before: padding(165),
  metadataOffset: u64,
  between: padding(256),
  toGoMetadataOffset: u64,
});
const VISTA_JUMP = '\xeb\x52\x90';
/** BitLocker To Go starts as a FAT filesystem. */
const TO_GO_NAME = 'MSWIN4.1';
const BLOCK_HEADER = struct('le', { signature: text(8), rest: padding(56) });
const METADATA = struct('le', {
  size: u32,
  versionAndSizes: padding(12),
  volumeId: bytes(16),
  rest: padding(16),
});
const ENTRY = struct('le', { size: u16, type: u16, valueType: u16, version: u16 });
const DESCRIPTION = 7;
const STRING = 2;
const LARGEST_METADATA = 64 * KiB;

function descriptionIn(metadata: Buffer): string | undefined {
  for (let at = METADATA.bytes; at + ENTRY.bytes <= metadata.length;) {
    const { size, type, valueType } = ENTRY.decode(metadata, at);
    if (size < ENTRY.bytes || at + size > metadata.length) break;
    if (type === DESCRIPTION && valueType === STRING)
      return wideLabelOf(metadata.subarray(at + ENTRY.bytes, at + size));
    at += size;
  }
  return undefined;
}

export const bitLocker: Recogniser = (probe) => {
  if (![MAGIC, TO_GO_NAME].some((name) => probe.has(name, BOOT_SECTOR.offsets.name)))
    return undefined;
  const { jump, name, metadataOffset, toGoMetadataOffset } = probe.decode(BOOT_SECTOR);
  if (name === MAGIC && jump === VISTA_JUMP) return { type: TYPE };
  const offset = name === MAGIC ? metadataOffset : toGoMetadataOffset;
  if (probe.decode(BLOCK_HEADER, offset).signature !== MAGIC)
    return name === MAGIC ? damaged(TYPE) : undefined;
  const { size, volumeId } = probe.decode(METADATA, offset + BLOCK_HEADER.bytes);
  const metadata = probe.bytes(offset + BLOCK_HEADER.bytes, Math.min(size, LARGEST_METADATA));
  return { type: TYPE, label: descriptionIn(metadata), uuid: guidText(volumeId) };
};
