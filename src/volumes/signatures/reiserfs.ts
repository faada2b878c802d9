import { bytes, padding, struct, text, u16, u32 } from '../../struct.js';
import { KiB, SECTOR } from '../../units.js';
import type { Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

const OFFSETS = [8 * KiB, 64 * KiB];
const SUPERBLOCK = struct('le', {
  counts: padding(12),
  journalBlock: u32,
  journal: padding(28),
  blockBytes: u16,
  idsAndState: padding(6),
  magic: text(9),
  between: padding(23),
  uuid: bytes(16),
  label: bytes(16),
});

export const reiserfs: Recogniser = (probe) => {
  for (const offset of OFFSETS) {
    if (!probe.has('ReIsEr', offset + SUPERBLOCK.offsets.magic)) continue;
    const { magic, blockBytes, journalBlock, uuid, label } = probe.decode(SUPERBLOCK, offset);
    // The journal holds copies of the superblock.
    if (blockBytes < SECTOR || offset > journalBlock * blockBytes) continue;
    if (magic === 'ReIsErFs') return { type: 'reiserfs' };
    if (magic === 'ReIsEr2Fs' || magic === 'ReIsEr3Fs')
      return { type: 'reiserfs', label: labelOf(label), uuid: uuidOf(uuid) };
  }
  return undefined;
};
