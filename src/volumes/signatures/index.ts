import { readBytes, type Disk } from '../../disk/disk.js';
import { ImgmountError } from '../../errors.js';
import { bytes, i32, padding, struct, text, u16, u32, u64, u8 } from '../../struct.js';
import { KiB } from '../../units.js';

export interface Signature {
  /** As `blkid` names it. */
  readonly type: string;
  readonly label?: string;
  readonly uuid?: string;
}

/** Reaches the furthest superblock, which is btrfs's. */
const HEAD_BYTES = 68 * KiB;

function labelOf(stored: Buffer, encoding: BufferEncoding = 'utf8'): string | undefined {
  return stored.toString(encoding).split('\0')[0]?.trimEnd() || undefined;
}

type Recogniser = (head: Buffer, volume: Disk) => Signature | undefined;

const EXT = struct('le', {
  before: padding(1024 + 56),
  magic: u16,
  between: padding(34),
  featureCompat: u32,
  featureIncompat: u32,
  featureRoCompat: u32,
  uuid: padding(16),
  volumeName: bytes(16),
});
const EXT_HAS_JOURNAL = 0x4;
const EXT3_INCOMPAT = 0x16;

const ext: Recogniser = (head) => {
  const { magic, featureCompat, featureIncompat, volumeName } = EXT.decode(head);
  if (magic !== 0xef53) return undefined;
  const type =
    featureIncompat & ~EXT3_INCOMPAT ? 'ext4' : featureCompat & EXT_HAS_JOURNAL ? 'ext3' : 'ext2';
  return { type, label: labelOf(volumeName) };
};

/** For the many whose magic and label are both at fixed places. */
function simple(
  type: string,
  magic: string,
  magicAt: number,
  labelAt = 0,
  labelBytes = 0,
): Recogniser {
  return (head) =>
    head.toString('latin1', magicAt, magicAt + magic.length) === magic
      ? { type, label: labelOf(head.subarray(labelAt, labelAt + labelBytes)) }
      : undefined;
}

const fat: Recogniser = (head, volume) => {
  const found =
    simple('vfat', 'FAT32   ', 82, 71, 11)(head, volume) ??
    simple('vfat', 'FAT1', 54, 43, 11)(head, volume);
  return found?.label === 'NO NAME' ? { type: found.type } : found;
};

const EXFAT = struct('le', {
  jump: padding(3),
  name: text(8),
  before: padding(77),
  clusterHeapOffset: u32,
  clusterCount: u32,
  firstClusterOfRootDirectory: u32,
  between: padding(8),
  bytesPerSectorShift: u8,
  sectorsPerClusterShift: u8,
});
const EXFAT_LABEL = struct('le', {
  entryType: u8,
  characterCount: u8,
  label: bytes(22),
  reserved: padding(8),
});

const exfat: Recogniser = (head, volume) => {
  const boot = EXFAT.decode(head);
  if (boot.name !== 'EXFAT   ') return undefined;
  const rootSector =
    boot.clusterHeapOffset +
    (boot.firstClusterOfRootDirectory - 2) * 2 ** boot.sectorsPerClusterShift;
  const root = readPadded(volume, rootSector * 2 ** boot.bytesPerSectorShift, 4 * KiB);
  for (let at = 0; at < root.length; at += EXFAT_LABEL.bytes) {
    const { entryType, characterCount, label } = EXFAT_LABEL.decode(root, at);
    if (entryType === 0x83)
      return { type: 'exfat', label: labelOf(label.subarray(0, characterCount * 2), 'utf16le') };
  }
  return { type: 'exfat' };
};

const NTFS = struct('le', {
  jump: padding(3),
  name: text(8),
  bytesPerSector: u16,
  sectorsPerCluster: u8,
  before: padding(34),
  mftCluster: u64,
  mirrorCluster: u64,
  clustersPerRecord: u8,
});
const NTFS_RECORD = struct('le', { before: padding(20), firstAttribute: u16 });
const NTFS_ATTRIBUTE = struct('le', {
  type: i32,
  length: u32,
  between: padding(8),
  valueLength: u32,
  valueOffset: u16,
});
const NTFS_VOLUME_RECORD = 3;
const NTFS_VOLUME_NAME = 0x60;

const ntfs: Recogniser = (head, volume) => {
  const boot = NTFS.decode(head);
  if (boot.name !== 'NTFS    ') return undefined;
  // A count above 128 is a negative exponent of two.
  const scaled = (count: number, unit: number): number =>
    count > 128 ? 2 ** (256 - count) : count * unit;
  const clusterBytes = scaled(boot.sectorsPerCluster, 1) * boot.bytesPerSector;
  const recordOffset =
    boot.mftCluster * clusterBytes +
    NTFS_VOLUME_RECORD * scaled(boot.clustersPerRecord, clusterBytes);
  const record = readPadded(volume, recordOffset, KiB);
  for (
    let at = NTFS_RECORD.decode(record).firstAttribute;
    at + NTFS_ATTRIBUTE.bytes <= record.length;
  ) {
    const { type, length, valueLength, valueOffset } = NTFS_ATTRIBUTE.decode(record, at);
    if (type === NTFS_VOLUME_NAME) {
      return {
        type: 'ntfs',
        label: labelOf(
          record.subarray(at + valueOffset, at + valueOffset + valueLength),
          'utf16le',
        ),
      };
    }
    if (type === -1 || length === 0) break;
    at += length;
  }
  return { type: 'ntfs' };
};

/** Containers come first: they leave the start of an older filesystem behind more often. */
const RECOGNISERS: readonly Recogniser[] = [
  simple('crypto_LUKS', 'LUKS\xba\xbe\0\x02', 0, 24, 48),
  simple('crypto_LUKS', 'LUKS\xba\xbe', 0),
  simple('BitLocker', '-FVE-FS-', 3),
  ...[0, 1, 2, 3].map((sector) => simple('LVM2_member', 'LVM2 001', sector * 512 + 24)),
  simple('xfs', 'XFSB', 0, 108, 12),
  ntfs,
  exfat,
  ext,
  simple('btrfs', '_BHRfS_M', 64 * KiB + 64, 64 * KiB + 299, 256),
  ...[4, 16, 64].map((page) => simple('swap', 'SWAPSPACE2', page * KiB - 10, 1052, 16)),
  fat,
];

/** Zeros stand in for what is outside or unreadable: they match no signature and name no label. */
function readPadded(volume: Disk, offset: number, length: number): Buffer {
  try {
    return Buffer.concat(
      [readBytes(volume, offset, Math.min(length, volume.size - offset))],
      length,
    );
  } catch (error) {
    if (error instanceof ImgmountError || error instanceof RangeError) return Buffer.alloc(length);
    throw error;
  }
}

/** What a disk holds, judged by its signature. */
export function signatureOf(volume: Disk): Signature | undefined {
  const head = readPadded(volume, 0, HEAD_BYTES);
  for (const recognise of RECOGNISERS) {
    const found = recognise(head, volume);
    if (found) return found;
  }
  return undefined;
}
