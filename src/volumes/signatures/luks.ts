import { bytes, padding, struct, text, u16, u64 } from '../../struct.js';
import { KiB } from '../../units.js';
import type { Probe } from './probe.js';
import { damaged, type Finding, type Recogniser } from './signature.js';
import { labelOf } from './text.js';

const TYPE = 'crypto_LUKS';
/** That of LUKS2. LUKS1 has its magic, version and UUID in the same places. */
const HEADER = struct('be', {
  magic: text(6),
  version: u16,
  sizeAndSequence: padding(16),
  label: bytes(48),
  checksumAndSalt: padding(96),
  uuid: bytes(40),
  subsystem: padding(48),
  headerOffset: u64,
});
const SECONDARY_OFFSETS = [16, 32, 64, 128, 256, 512, 1024, 2048, 4096].map((size) => size * KiB);

function headerAt(probe: Probe, offset: number, magic: string): Finding | undefined {
  if (!probe.has(magic, offset)) return undefined;
  const { version, label, uuid, headerOffset } = probe.decode(HEADER, offset);
  if (version === 1 && offset === 0) return { type: TYPE, uuid: labelOf(uuid) };
  if (version === 2 && headerOffset === offset)
    return { type: TYPE, label: labelOf(label), uuid: labelOf(uuid) };
  return offset === 0 && version !== 2 ? damaged(TYPE) : undefined;
}

export const luks: Recogniser = (probe) => headerAt(probe, 0, 'LUKS\xba\xbe');

/** The second header of LUKS2, which also outlives a new filesystem. */
export const luksSecondary: Recogniser = (probe) => {
  for (const offset of SECONDARY_OFFSETS) {
    const found = headerAt(probe, offset, 'SKUL\xba\xbe');
    if (found) return { ...found, isDamaged: true };
  }
  return undefined;
};
