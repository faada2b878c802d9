import { bytes, padding, struct, text, u16, u32 } from '../../struct.js';
import { KiB } from '../../units.js';
import type { Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

const OFFSET = 32 * KiB;
const SUPERBLOCK = struct('le', {
  magic: text(4),
  versionAndSize: padding(12),
  blockBytes: u32,
  blockShift: u16,
  between: padding(114),
  uuid: bytes(16),
  label: bytes(16),
});

export const jfs: Recogniser = (probe) => {
  if (!probe.has('JFS1', OFFSET)) return undefined;
  const { blockBytes, blockShift, uuid, label } = probe.decode(SUPERBLOCK, OFFSET);
  if (blockBytes !== 2 ** blockShift) return undefined;
  return { type: 'jfs', label: labelOf(label), uuid: uuidOf(uuid) };
};
