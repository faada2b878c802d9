import { readBytes, type Disk } from '../../disk/disk.js';
import { struct, text, u32, u64 } from '../../struct.js';
import { formatSize, MiB, SECTOR } from '../../units.js';
import { lvmChecksum } from './checksums.js';
import type { Location } from './label.js';
import { damaged, unsupported, type Budget } from './problems.js';

const HEADER = struct('le', {
  /** Of the rest of the sector. */
  checksum: u32,
  magic: text(16),
  version: u32,
  start: u64,
  size: u64,
  // The committed text. A second slot follows, for a change that is not committed yet.
  textOffset: u64,
  textSize: u64,
  textChecksum: u32,
  textFlags: u32,
});
const MAGIC = ' LVM2 x[5A%r0N*>';
const TEXT_IGNORED = 0x1;
const LONGEST_TEXT = 8 * MiB;

/** The text in a metadata area, which is a ring behind a header. Undefined if it holds none. */
export function readMetadataText(disk: Disk, area: Location, budget: Budget): string | undefined {
  if (area.offset + SECTOR > disk.size) throw damaged('it lies past the end of the disk');
  const sector = readBytes(disk, area.offset, SECTOR);
  const { checksum, magic, version, start, size, ...slot } = HEADER.decode(sector);
  if (magic !== MAGIC || checksum !== lvmChecksum(sector.subarray(HEADER.offsets.magic)))
    throw damaged('its header is damaged');
  if (version !== 1) throw unsupported(`it has version ${version}, which is not supported`);
  if (start !== area.offset) throw damaged('its header belongs to another place');

  const { textOffset, textSize, textChecksum, textFlags } = slot;
  if (textOffset === 0 || textFlags & TEXT_IGNORED) return undefined;
  const beforeWrap = Math.min(textSize, size - textOffset);
  const isInRing = textOffset >= SECTOR && textOffset < size && textSize <= size - SECTOR;
  if (!isInRing || start + textOffset + beforeWrap > disk.size)
    throw damaged('its text lies outside it');
  if (textSize > LONGEST_TEXT)
    throw unsupported(`its text is longer than the limit of ${formatSize(LONGEST_TEXT)}`);
  budget.spend(textSize);

  const bytes = Buffer.alloc(textSize);
  disk.read(bytes, 0, beforeWrap, start + textOffset);
  disk.read(bytes, beforeWrap, textSize - beforeWrap, start + SECTOR);
  if (lvmChecksum(bytes) !== textChecksum) throw damaged('its text has a wrong checksum');
  const end = bytes.indexOf(0);
  return bytes.toString('utf8', 0, end < 0 ? textSize : end);
}
