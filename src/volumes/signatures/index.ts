import type { Disk } from '../../disk/disk.js';
import { apfs } from './apfs.js';
import { bcache } from './bcache.js';
import { bitLocker } from './bitlocker.js';
import { btrfs } from './btrfs.js';
import { erofs } from './erofs.js';
import { exfat } from './exfat.js';
import { ext } from './ext.js';
import { f2fs } from './f2fs.js';
import { fat } from './fat.js';
import { firmwareRaid } from './firmware-raid.js';
import { hfs } from './hfs.js';
import { iso9660 } from './iso9660.js';
import { jfs } from './jfs.js';
import { luks, luksSecondary } from './luks.js';
import { lvm } from './lvm.js';
import { mdAtEnd, mdAtStart } from './md.js';
import { ntfs } from './ntfs.js';
import { Probe, type Range } from './probe.js';
import { refs } from './refs.js';
import { reiserfs } from './reiserfs.js';
import { isFilesystem, type Finding, type Recogniser, type Signature } from './signature.js';
import { squashfs } from './squashfs.js';
import { storageSpaces } from './storage-spaces.js';
import { swap } from './swap.js';
import { udf } from './udf.js';
import { ufs } from './ufs.js';
import { vmfs, vmfsVolume } from './vmfs.js';
import { xfs } from './xfs.js';
import { zfs } from './zfs.js';

export { isRaidMember, typesIn, type Signature } from './signature.js';

/** As for blkid, the first of these wins: they leave an older filesystem's remains in place. */
const CONTAINERS: readonly Recogniser[] = [lvm, luks, vmfsVolume, bitLocker, storageSpaces];

/** All of these are asked, as two of them may answer. */
const FILESYSTEMS: readonly Recogniser[] = [
  ...[bcache, fat, swap, xfs, ext, reiserfs, jfs, udf, iso9660, zfs, hfs, ufs],
  ...[ntfs, refs, squashfs, btrfs, vmfs, exfat, f2fs, apfs, erofs],
];

/** Optical discs carry several of these on purpose. */
const COMPANIONS = ['udf', 'iso9660', 'hfs'];

/** Leaves out what is unknown, and what only this folder needs. */
function published({
  type,
  label,
  uuid,
  isDamaged,
  isDirty,
  rivals,
  showsThrough,
}: Finding): Signature {
  return {
    type,
    ...(label && { label }),
    ...(uuid && { uuid }),
    ...(isDamaged && { isDamaged }),
    ...(isDirty && { isDirty }),
    ...(rivals && { rivals: rivals.map(published) }),
    ...(showsThrough && { showsThrough: published(showsThrough) }),
  };
}

function contentOf(probe: Probe): Finding | undefined {
  const findings: Finding[] = [];
  for (const recognise of CONTAINERS) {
    const found = recognise(probe);
    if (found && !found.isDamaged) return found;
    if (found) findings.push(found);
  }
  findings.push(...FILESYSTEMS.flatMap((recognise) => recognise(probe) ?? []));
  const sound = findings.filter(({ isDamaged }) => !isDamaged);
  const best = sound.length > 0 ? sound : findings;
  if (best.length === 0) return luksSecondary(probe);
  if (best.length === 1 || best.every(({ type }) => COMPANIONS.includes(type))) return best[0];
  return { type: 'ambivalent', rivals: best, isDamaged: sound.length === 0 };
}

function findingOf(probe: Probe): Finding | undefined {
  const member = mdAtEnd(probe) ?? firmwareRaid(probe);
  if (member) return { ...member, showsThrough: contentOf(probe) };
  return mdAtStart(probe) ?? contentOf(probe);
}

/** What a disk holds, judged by its signature. What lies in its `partitions` does not count. */
export function signatureOf(disk: Disk, partitions?: readonly Range[]): Signature | undefined {
  const found = findingOf(new Probe(disk, partitions));
  const isCutOff = isFilesystem(found?.type) && (found.size ?? 0) > disk.size;
  return found && { ...published(found), ...(isCutOff && { isCutOff }) };
}

/** Whether a partition is a RAID member that would pass for what it holds. It reads little. */
export function isDisguisedMember(partition: Disk): boolean {
  const probe = new Probe(partition);
  return mdAtEnd(probe) !== undefined && contentOf(probe) !== undefined;
}

/** How much of a disk its content says that it takes, or `unknown`. Undefined if nothing starts here. */
export function claimedSizeOf(disk: Disk): number | 'unknown' | undefined {
  const found = findingOf(new Probe(disk));
  return found && !found.isBackup ? (found.size ?? 'unknown') : undefined;
}
