import { USE_FORMAT_RAW } from '../../advice.js';
import { firstIndex } from '../../disk/sorted.js';
import { corrupt, fileError, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, MiB, SECTOR, TiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { withChecksum } from './checksum.js';
import {
  closesFixedDisk,
  DISK_TYPE,
  endsInZeros,
  FOOTER,
  footerIn,
  isDisabledByXen,
  isEarlyXen,
  lastFooter,
  MAJOR_VERSION,
  type FooterFields,
  type StoredFooter,
} from './footer.js';

const LARGEST_SEARCHED_FILE = 32 * TiB;
/** How far a footer moves at once where the gap is written, so that a crash leaves it within reach. */
export const LONGEST_WRITTEN_MOVE = 16 * MiB;

const HIDING: Partial<FooterFields> = { hidden: 0, checksum: 0 };
/** The fields that change in one footer after the other. */
const UPDATED: Partial<FooterFields> = {
  ...HIDING,
  dataOffset: 0n,
  originalSize: 0n,
  currentSize: 0,
  cylinders: 0,
  heads: 0,
  sectorsPerTrack: 0,
};

/**
 * The footer at a file's end, and the copy at the start of a dynamic or differencing one. Each
 * lies in one sector, so it changes atomically, and the two never change between the same barriers.
 */
export class Footers {
  fields: FooterFields;
  /** `stranded`: a fixed disk's footer is intact, and zeros follow it. */
  end: 'intact' | 'bad checksum' | 'stranded' | 'missing';
  /** `stale`: intact, but one change of size or of the header's place behind. */
  copy: 'same' | 'stale' | 'damaged' = 'same';
  /** Xen has marked it as a base. */
  readonly isHidden: boolean;
  private bytes: Buffer;
  private bytesAfterData: number;

  constructor(private readonly file: HostFile) {
    const { size } = file;
    const endBytes = Math.min(size, FOOTER.bytes);
    const ending = { tail: file.readBytes(size - endBytes, endBytes), size };
    const head = file.readBytes(0, endBytes);
    const first = footerIn(head, 0);
    const last = lastFooter(ending);
    if (!closesFixedDisk(last) && isDisabledByXen({ head, ...ending })) throw disabled(file);
    const chosen =
      choose(file, first, last) ?? (!first && endsInZeros(ending) && strandedFooter(file));
    if (!chosen) throw noFooter(file, first, last);
    this.bytes = chosen.bytes;
    this.fields = chosen.fields;
    this.bytesAfterData = chosen === first ? 0 : size - chosen.hostOffset;
    if (chosen === last) this.end = last.intact ? 'intact' : 'bad checksum';
    else this.end = chosen === first ? 'missing' : 'stranded';
    const copy = !this.isFixed && first?.intact ? first : undefined;
    const ignored = isEarlyXen(this.fields) ? HIDING : {};
    if (!this.isFixed && !(copy && differOnlyIn(ignored, copy, chosen))) {
      this.copy = copy && differOnlyIn(UPDATED, copy, chosen) ? 'stale' : 'damaged';
    }
    this.isHidden = Boolean(this.fields.hidden || (isEarlyXen(this.fields) && copy?.fields.hidden));
    vetFields(file, this.fields);
  }

  get isFixed(): boolean {
    return this.fields.diskType === DISK_TYPE.fixed;
  }

  /** Where the room for everything else ends: at the footer, or with the file if it has none. */
  get dataEnd(): number {
    return this.file.size - this.bytesAfterData;
  }

  /**
   * Makes the file end with a footer at `hostOffset`. It is durable on return, so the old one may
   * then be overwritten. A crash in between leaves the old one, with unused space after it.
   */
  moveTo(hostOffset: number): void {
    const { file } = this;
    const end = hostOffset + FOOTER.bytes;
    if (this.end === 'bad checksum') withChecksum(FOOTER, this.bytes);
    file.writeBytes(hostOffset, this.bytes);
    if (end === file.size) this.noteFooterAtEnd();
    file.sync();
    if (end === file.size || !file.regular) return;
    file.truncate(end);
    this.noteFooterAtEnd();
    file.sync();
  }

  restoreCopy(): void {
    if (this.copy === 'same') return;
    this.file.writeBytes(0, this.bytes);
    this.file.sync();
    this.copy = 'same';
  }

  /** Changes some fields durably, and keeps every other byte. The footer must be in place. */
  update(values: Partial<FooterFields>): void {
    // The mark may be in the copy alone, which is about to be replaced.
    const hidden = this.fields.hidden || Number(this.isHidden);
    const bytes = withChecksum(
      FOOTER,
      FOOTER.patch(Buffer.from(this.bytes), { hidden, ...values }),
    );
    if (this.end !== 'missing') {
      this.file.write(bytes, 0, Math.min(this.bytesAfterData, bytes.length), this.dataEnd);
    }
    this.bytes = bytes;
    this.fields = FOOTER.decode(bytes);
    if (!this.isFixed) this.copy = 'stale';
    this.file.sync();
    this.restoreCopy();
  }

  private noteFooterAtEnd(): void {
    this.bytesAfterData = FOOTER.bytes;
    this.end = 'intact';
  }
}

/** Either end of a file can be a guest's bytes, and a guest may store VHDs of its own. */
function choose(
  file: HostFile,
  first: StoredFooter | undefined,
  last: StoredFooter | undefined,
): StoredFooter | undefined {
  // The file's length confirms the size, which is all that reading needs, even without a checksum.
  if (closesFixedDisk(last)) return last;
  const copy = first?.intact && first.fields.diskType !== DISK_TYPE.fixed ? first : undefined;
  if (!last?.intact) return copy;
  if (!copy) return last;
  const [ours, theirs] = [copy.fields, last.fields];
  if (theirs.diskType === DISK_TYPE.fixed) {
    if (theirs.currentSize > last.hostOffset) return copy;
    throw corrupt(file, 'it starts as a dynamic VHD and ends as a fixed one, so it may be cut off');
  }
  const isSameDisk =
    ours.uniqueId.equals(theirs.uniqueId) ||
    (ours.timeStamp === theirs.timeStamp &&
      ours.currentSize === theirs.currentSize &&
      ours.diskType === theirs.diskType);
  return isSameDisk ? last : copy;
}

function differOnlyIn(blanks: Partial<FooterFields>, a: StoredFooter, b: StoredFooter): boolean {
  const blanked = ({ bytes }: StoredFooter): Buffer => FOOTER.patch(Buffer.from(bytes), blanks);
  return blanked(a).equals(blanked(b));
}

/** The footer of a fixed disk that was being enlarged: the last thing before a final hole. */
function strandedFooter(file: HostFile): StoredFooter | undefined {
  const { size } = file;
  if (size > LARGEST_SEARCHED_FILE) return undefined;
  const holeIndex = firstIndex(Math.ceil(size / MiB), (index) => {
    const rest = size - index * MiB;
    const { hole, length } = file.holeAt(index * MiB, rest);
    return hole && length === rest;
  });
  // Where files have no holes, the zeros of one step lie written behind the footer.
  const start = Math.max((holeIndex - 2) * MiB - LONGEST_WRITTEN_MOVE, 0);
  const window = file.readBytes(start, Math.min(holeIndex * MiB, size) - start);
  let at = alignDown(Math.max(window.length - 1, 0), SECTOR);
  while (at > 0 && isAllZeros(window, at, Math.min(SECTOR, window.length - at))) at -= SECTOR;
  const footer = footerIn(window.subarray(at), start + at);
  if (!footer?.intact || footer.fields.diskType !== DISK_TYPE.fixed) return undefined;
  // After a step, the first footer still closes the disk, which proves this one to be no guest's.
  const { currentSize } = footer.fields;
  const isProven =
    currentSize <= footer.hostOffset &&
    (closesFixedDisk(footer) || file.readBytes(currentSize, FOOTER.bytes).equals(footer.bytes));
  return isProven ? footer : undefined;
}

function disabled(file: HostFile): Error {
  return fileError(
    'unsupported',
    file,
    'Xen has disabled it for a change that did not finish, such as a resize. Undo that with ' +
      '"vhd-util revert" and the journal of the change.',
  );
}

function noFooter(file: HostFile, first?: StoredFooter, last?: StoredFooter): Error {
  if (file.size < FOOTER.bytes) return truncated(file, 'its footer');
  if (first ?? last) return corrupt(file, 'its footer is damaged, and it has no intact copy');
  return fileError(
    'unknown-format',
    file,
    'it has no vhd signature, nor that of another format. It may be cut off.',
    USE_FORMAT_RAW,
  );
}

function vetFields(file: HostFile, { majorVersion, diskType, currentSize }: FooterFields): void {
  const unknown =
    (majorVersion !== MAJOR_VERSION && `version ${majorVersion} of the VHD format`) ||
    (!Object.values<number>(DISK_TYPE).includes(diskType) && `the VHD disk type ${diskType}`);
  if (unknown) {
    throw fileError(
      'unsupported',
      file,
      `it uses ${unknown}, which is not known. Convert it with the tool that made it.`,
    );
  }
  if (!Number.isSafeInteger(currentSize)) throw corrupt(file, `its size is ${currentSize} bytes`);
}
