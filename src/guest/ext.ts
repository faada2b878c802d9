import { KiB } from '../units.js';
import { checksumFor, COMPAT_HAS_JOURNAL, OFFSET, SUPERBLOCK } from '../volumes/signatures/ext.js';
import { uuidOf } from '../volumes/signatures/text.js';
import { writeAt } from './guest.js';
import { readAt } from './inside.js';

/** What must be known of an ext filesystem before a driver or e2fsck is let loose on it. */

const MAGIC = 0xef53;
const STATE = { valid: 1, errors: 2 };
const INCOMPAT_NEEDS_RECOVERY = 0x4;
/** Where the second block group starts, for blocks of 1, 2 and 4 KiB. */
const BACKUP_OFFSETS = [8193 * KiB, 16384 * 2 * KiB, 32768 * 4 * KiB];

export const E2FSCK = { name: 'e2fsck', package: 'e2fsprogs' };
export const REPLAY_ONLY = ['-p', '-E', 'journal_only'];

export const isExt = (type: string): boolean => type.startsWith('ext');

function storedAt(file: string, offset: number): Buffer {
  return Buffer.concat([readAt(file, offset, SUPERBLOCK.bytes)], SUPERBLOCK.bytes);
}

export function needsReplay(file: string): boolean {
  const { magic, featureIncompat } = SUPERBLOCK.decode(storedAt(file, OFFSET));
  return magic === MAGIC && (featureIncompat & INCOMPAT_NEEDS_RECOVERY) !== 0;
}

/** Whether it is marked as in need of a check. */
export function isFlagged(file: string): boolean {
  return (
    (SUPERBLOCK.decode(storedAt(file, OFFSET)).state & (STATE.valid | STATE.errors)) !== STATE.valid
  );
}

/** fuse2fs refuses even to read a filesystem with that mark. */
export function clearErrorMark(trialFile: string): void {
  const stored = storedAt(trialFile, OFFSET);
  const { state, checksum } = SUPERBLOCK.decode(stored);
  if (!(state & STATE.errors) || (checksumFor(stored) ?? checksum) !== checksum) return;
  SUPERBLOCK.patch(stored, { state: state & ~STATE.errors });
  writeAt(trialFile, OFFSET, SUPERBLOCK.patch(stored, { checksum: checksumFor(stored) }));
}

/**
 * The UUID of a journal that lies on another device. The kernel and e2fsck would look for that
 * among the host's devices, so they must be told where it is.
 */
export function externalJournalOf(file: string): string | undefined {
  const blocks = [OFFSET, ...BACKUP_OFFSETS].map((offset) =>
    SUPERBLOCK.decode(storedAt(file, offset)),
  );
  const block = blocks.find(({ magic }) => magic === MAGIC);
  if (!block || !(block.featureCompat & COMPAT_HAS_JOURNAL)) return undefined;
  // The kernel goes by the inode, and e2fsck by the UUID.
  return uuidOf(block.journalUuid) ?? (block.journalInode === 0 ? 'unknown' : undefined);
}

export function hasBackupSuperblock(file: string): boolean {
  return BACKUP_OFFSETS.some((offset, logBlockSize) => {
    const block = SUPERBLOCK.decode(storedAt(file, offset));
    return block.magic === MAGIC && block.logBlockSize === logBlockSize && block.blockGroup === 1;
  });
}
