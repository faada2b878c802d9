import type { Probe } from './probe.js';

export interface Signature {
  /** As `blkid` names it, or `ambivalent` where there are `rivals`. */
  readonly type: string;
  readonly label?: string;
  readonly uuid?: string;
  /** Its magic number is there, but its header fails a check. Any sound signature wins over it. */
  readonly isDamaged?: boolean;
  /** It says that it is larger than its volume. */
  readonly isCutOff?: boolean;
  /** An NTFS that Windows will check at its next start. */
  readonly isDirty?: boolean;
  /** Signatures that exclude each other. Nothing tells which of them is in use. */
  readonly rivals?: readonly Signature[];
  /** What the start of a member looks like, if its metadata lies elsewhere. */
  readonly showsThrough?: Signature;
}

export interface Finding extends Signature {
  /** How much of the volume it says that it takes. */
  readonly size?: number;
  /** It is a copy, from further inside a filesystem. */
  readonly isBackup?: boolean;
}

export type Recogniser = (probe: Probe) => Finding | undefined;

/** It has no label and no UUID, as those could be garbage. */
export function damaged(type: string): Finding {
  return { type, isDamaged: true };
}

export function isRaidMember(signature: Signature | undefined): boolean {
  return signature?.type.endsWith('_raid_member') ?? false;
}

/** Swap, a journal, and what holds other volumes rather than files. */
const NO_FILESYSTEM =
  /^(swap|swsuspend|jbd|bcache|ambivalent|crypto_LUKS|BitLocker|.*_member|VMFS.*)$/;

export function isFilesystem(type: string | undefined): type is string {
  return type !== undefined && !NO_FILESYSTEM.test(type);
}

/** For a message: `ext4`, or `ext4 and btrfs`. */
export function typesIn({ type, rivals }: Signature): string {
  return rivals?.map((rival) => rival.type).join(' and ') ?? type;
}
