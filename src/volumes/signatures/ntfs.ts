import { big64, i32, padding, struct, text, u16, u32, u64, u8 } from '../../struct.js';
import { isPowerOfTwo, KiB, SECTOR } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { wideLabelOf } from './text.js';

const BOOT_SECTOR = struct('le', {
  jump: padding(3),
  name: text(8),
  bytesPerSector: u16,
  sectorsPerCluster: u8,
  unused: padding(26),
  sectors: u64,
  mftCluster: u64,
  mirrorCluster: u64,
  clustersPerRecord: u8,
  indexSize: padding(7),
  serial: big64,
});
const RECORD = struct('le', {
  magic: text(4),
  updateSequenceOffset: u16,
  updateSequenceCount: u16,
  between: padding(12),
  firstAttribute: u16,
});
const ATTRIBUTE = struct('le', {
  type: i32,
  length: u32,
  between: padding(8),
  valueLength: u32,
  valueOffset: u16,
});
const VOLUME_RECORD = 3;
const VOLUME_NAME = 0x60;
const VOLUME_INFORMATION = 0x70;
const INFORMATION = struct('le', { version: padding(10), flags: u16 });
const FLAG_DIRTY = 1;
const END = -1;
const LARGEST_RECORD = 64 * KiB;

/** A count above 128 is a negative exponent of two. */
function scaled(count: number, unit: number): number {
  return count > 128 ? 2 ** (256 - count) : count * unit;
}

/** Each sector of a stored record ends in a sequence number, and its own bytes are in the header. */
function restored(stored: Buffer): Buffer | undefined {
  const { updateSequenceOffset: arrayAt, updateSequenceCount: count } = RECORD.decode(stored);
  const sectors = stored.length / SECTOR;
  if (count !== sectors + 1 || arrayAt + count * u16.bytes > stored.length) return undefined;
  const record = Buffer.from(stored);
  for (let number = 1; number <= sectors; number++) {
    const at = number * SECTOR - u16.bytes;
    if (stored.readUInt16LE(at) !== stored.readUInt16LE(arrayAt)) return undefined;
    record.writeUInt16LE(stored.readUInt16LE(arrayAt + number * u16.bytes), at);
  }
  return record;
}

function attributeIn(record: Buffer, wanted: number): Buffer | undefined {
  for (let at = RECORD.decode(record).firstAttribute; at + ATTRIBUTE.bytes <= record.length;) {
    const { type, length, valueLength, valueOffset } = ATTRIBUTE.decode(record, at);
    const end = at + valueOffset + valueLength;
    if (type === wanted && end <= record.length) return record.subarray(at + valueOffset, end);
    if (type === END || length < ATTRIBUTE.bytes) break;
    at += length;
  }
  return undefined;
}

export const ntfs: Recogniser = (probe) => {
  if (!probe.has('NTFS    ', BOOT_SECTOR.offsets.name)) return undefined;
  const boot = probe.decode(BOOT_SECTOR);
  const clusterBytes = scaled(boot.sectorsPerCluster, 1) * boot.bytesPerSector;
  const recordBytes = scaled(boot.clustersPerRecord, clusterBytes);
  if (!isPowerOfTwo(clusterBytes) || !isPowerOfTwo(recordBytes)) return damaged('ntfs');
  if (recordBytes < SECTOR || recordBytes > LARGEST_RECORD) return damaged('ntfs');
  const offset = boot.mftCluster * clusterBytes + VOLUME_RECORD * recordBytes;
  const stored = probe.bytes(offset, recordBytes);
  if (RECORD.decode(stored).magic !== 'FILE') return damaged('ntfs');
  const record = restored(stored);
  const [name, information] = [VOLUME_NAME, VOLUME_INFORMATION].map(
    (type) => record && attributeIn(record, type),
  );
  return {
    type: 'ntfs',
    label: name && wideLabelOf(name),
    isDirty:
      information?.length === INFORMATION.bytes &&
      (INFORMATION.decode(information).flags & FLAG_DIRTY) !== 0,
    uuid: boot.serial ? boot.serial.toString(16).toUpperCase().padStart(16, '0') : undefined,
    size: boot.sectors * boot.bytesPerSector,
  };
};
