import { bytes, padding, struct, u64 } from '../../struct.js';
import { KiB, SECTOR } from '../../units.js';
import type { Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

const OFFSET = 4 * KiB;
const MAGIC_BYTES = 16;
/** bcachefs grew out of bcache. Each states its own sector, but in a different field. */
const SUPERBLOCK = struct('le', {
  checksum: padding(8),
  bcacheSector: u64,
  version: padding(8),
  magic: padding(MAGIC_BYTES),
  uuid: bytes(16),
  userUuid: bytes(16),
  label: bytes(32),
  bcachefsSector: u64,
});
const SHARED_MAGIC = 'c68573f64e1a45ca8265f57f48ba6d81';
const BCACHEFS_MAGIC = 'c68573f666ce90a9d96a60cf803df7ef';

export const bcache: Recogniser = (probe) => {
  const magic = probe.bytes(OFFSET + SUPERBLOCK.offsets.magic, MAGIC_BYTES).toString('hex');
  if (magic !== SHARED_MAGIC && magic !== BCACHEFS_MAGIC) return undefined;
  const block = probe.decode(SUPERBLOCK, OFFSET);
  const label = labelOf(block.label);
  if (magic === SHARED_MAGIC && block.bcacheSector * SECTOR === OFFSET)
    return { type: 'bcache', label, uuid: uuidOf(block.uuid) };
  if (block.bcachefsSector * SECTOR !== OFFSET) return undefined;
  return { type: 'bcachefs', label, uuid: uuidOf(block.userUuid) };
};
