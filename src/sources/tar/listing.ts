import { basename } from 'node:path';
import { fileError, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { duringLongWork } from '../../long-work.js';
import { alignUp, formatSize, MiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import {
  cutOff,
  damaged,
  needsUnpacking,
  seriesName,
  tidyName,
  type Listing,
  type Member,
} from '../archive.js';
import { Series } from '../series.js';
import type { Piece } from '../spliced-io.js';
import { headerIn, MAGIC, RECORD_BYTES, TYPE, untilNul, type Header } from './header.js';
import { decimal, readPaxRecords } from './pax.js';
import { ReadAhead } from './read-ahead.js';
import { SPARSE_KEY_PREFIX, SparseMember, SparseMembers } from './sparse.js';

const PLAIN_TYPES = ['', '0', '7'];
/** Links, devices, folders and pipes: no data follows, whatever their size says. */
const TYPES_WITHOUT_DATA = ['1', '2', '3', '4', '5', '6'];
const NAME_TYPES: string[] = [TYPE.longName, TYPE.longLink];
const EXTENSION_TYPES = [...NAME_TYPES, TYPE.pax, TYPE.solarisPax, TYPE.globalPax];

/** Two for each chunk of a 32 TiB disk in chunks of 2 GiB. An XVA's blocks are not counted. */
const MOST_HEADERS = 2 ** 15;
/** Of all long names and pax headers together, which may hold the maps of sparse files. */
const MOST_EXTENSION_BYTES = 64 * MiB;
const LONGEST_NAME = 4096;

/** An XVA has two members for each MiB, so they are kept as series. */
const XVA_BLOCK = /^((?:.*\/)?Ref:\d+)\/(\d{1,9})(|\.checksum|\.xxhash)$/s;
/** For 8 TiB of data. Each takes 16 bytes of memory. */
const MOST_IN_SERIES = 2 ** 24;
const LARGEST_IN_SERIES = 2 ** 32 - 1;

/** What extended headers say of the member that follows them. */
interface Overrides {
  path?: string;
  linkpath?: string;
  size?: string;
  sparse?: SparseMember;
  /** Its real name, if it is the rest of a file that starts in an earlier volume. */
  continues?: string;
}

/** Reads every header, and little of the data. As when unpacking, the last of one name wins. */
export function listTar(archive: HostFile): Listing {
  return duringLongWork(`Listing ${basename(archive.path)}`, archive.size, (progress) =>
    new TarWalk(archive).list(progress),
  );
}

class TarWalk {
  private offset = 0;
  private headers = 0;
  private extensionBytes = 0;
  private inSeries = 0;
  private readonly members = new Map<string, Member>();
  private readonly series = new Map<string, Series>();
  private readonly reader: ReadAhead;
  private readonly sparseMembers: SparseMembers;

  constructor(private readonly archive: HostFile) {
    this.reader = new ReadAhead(archive);
    this.sparseMembers = new SparseMembers(archive);
  }

  list(progress: (done: number) => void): Listing {
    const { size } = this.archive;
    let isAtZeros = false;
    while (!isAtZeros && this.offset < size) {
      progress(this.offset);
      isAtZeros = !this.readMember();
    }
    // The mark is two records of zeros. One alone, with data behind it, is a header that was wiped.
    const ended = isAtZeros && isAllZeros(this.reader.bytesAt(this.offset, RECORD_BYTES));
    const series = new Map([...this.series].map(([name, found]) => [name, found.sorted()]));
    return { members: this.members, series, ended };
  }

  /** With its extended headers. False at a record of zeros. */
  private readMember(): boolean {
    const overrides: Overrides = {};
    for (let extensions = 0; ; extensions++) {
      const record = this.nextRecord();
      if (record[0] === 0 && isAllZeros(record)) return false;
      const header = headerIn(record);
      if (!header) throw this.badHeader();
      const { type } = header;
      if (!EXTENSION_TYPES.includes(type)) {
        if (type === TYPE.sparse) this.readOldMap(header, record, overrides);
        this.takeMember(header, overrides);
        return true;
      }
      // The first belongs to its member: an XVA that was packed again may have one for each block.
      if (extensions > 0) this.countHeader();
      this.readExtension(header, overrides, extensions === 0 ? RECORD_BYTES : 0);
    }
  }

  private takeMember(header: Header, overrides: Overrides): void {
    const { members } = this;
    const { sparse, continues } = overrides;
    const name = this.nameOf(continues ?? sparse?.name ?? overrides.path ?? header.name);
    const data = this.nextData(name, this.sizeOf(header, overrides.size));
    const isRest = continues !== undefined || header.type === TYPE.continued;
    // In v7, only its name tells a folder.
    const isPlain = !sparse && !isRest && PLAIN_TYPES.includes(header.type) && !name.endsWith('/');
    const block = XVA_BLOCK.exec(name);
    if (block) return this.takeBlock(block, isPlain ? data : undefined);
    this.countHeader();
    let member: Member | undefined;
    if (isPlain) member = data;
    else if (isRest) member = { ...data, encoding: 'in several volumes' };
    else if (header.type === TYPE.hardLink)
      member = members.get(this.nameOf(overrides.linkpath ?? header.linkName));
    else member = sparse?.memberOf(name, data);
    if (member) members.set(name, member);
    else members.delete(name);
  }

  private takeBlock(
    [name, folder = '', digits, ending = '']: RegExpExecArray,
    data: Piece | undefined,
  ): void {
    const { archive } = this;
    // To pass over it would turn it into zeros.
    if (!data || data.length > LARGEST_IN_SERIES) {
      const cause = `${name} is named as an XVA's block, but is a link, sparse or too large.`;
      throw fileError('unsupported', archive, cause, 'Open the XVA as it was exported.');
    }
    if (++this.inSeries > MOST_IN_SERIES)
      throw damaged(archive, `it has more than ${MOST_IN_SERIES} blocks and checksums`);
    const key = seriesName(folder, ending);
    let series = this.series.get(key);
    if (!series) {
      this.countHeader();
      this.series.set(key, (series = new Series(archive)));
    }
    series.add(Number(digits), data);
  }

  private readOldMap({ magic, name }: Header, record: Buffer, overrides: Overrides): void {
    // Its map has another layout, so the next header cannot be found either.
    if (magic !== MAGIC.gnu) throw needsUnpacking(this.archive, name, "in star's sparse form");
    overrides.sparse = new SparseMember(this.sparseMembers);
    overrides.sparse.takeRecords(record, () => this.nextRecord());
  }

  private readExtension(header: Header, overrides: Overrides, freeBytes: number): void {
    const { archive } = this;
    const { hostOffset, length } = this.nextData('an extended header', this.sizeOf(header));
    if (length > freeBytes && (this.extensionBytes += length) > MOST_EXTENSION_BYTES) {
      throw damaged(archive, `its extended headers exceed ${formatSize(MOST_EXTENSION_BYTES)}`);
    }
    const data = this.reader.bytesAt(hostOffset, length);
    if (NAME_TYPES.includes(header.type)) {
      overrides[header.type === TYPE.longName ? 'path' : 'linkpath'] = untilNul(data);
      return;
    }
    const isSound = readPaxRecords(data, (key, value) => {
      if (header.type === TYPE.globalPax) {
        if (key === 'GNU.volume.filename') overrides.continues = value;
      } else if (key.startsWith(SPARSE_KEY_PREFIX)) {
        overrides.sparse ??= new SparseMember(this.sparseMembers);
        overrides.sparse.takePaxRecord(key.slice(SPARSE_KEY_PREFIX.length), value);
      } else if (key === 'path' || key === 'linkpath' || key === 'size') {
        // An empty value takes an earlier one back.
        overrides[key] = value || undefined;
      }
    });
    if (!isSound) throw damaged(archive, `its extended header at byte ${hostOffset} is damaged`);
  }

  private countHeader(): void {
    if (++this.headers > MOST_HEADERS)
      throw damaged(this.archive, `it has more than ${MOST_HEADERS} headers`);
  }

  /** It is valid until the next read. */
  private nextRecord(): Buffer {
    const { archive, offset } = this;
    const record = this.reader.bytesAt(offset, RECORD_BYTES);
    this.offset += RECORD_BYTES;
    if (record.length === RECORD_BYTES) return record;
    if (record.length > 0 && isAllZeros(record)) return Buffer.alloc(RECORD_BYTES);
    throw cutOff(archive, `it ends inside the header at byte ${offset}`);
  }

  private nextData(name: string, length: number): Piece {
    const { archive, offset: hostOffset } = this;
    const missingBytes = hostOffset + length - archive.size;
    if (missingBytes > 0) throw cutOff(archive, `${name} lacks its last ${missingBytes} bytes`);
    this.offset += alignUp(length, RECORD_BYTES);
    return { hostOffset, length };
  }

  private sizeOf(header: Header, stated?: string): number {
    if (TYPES_WITHOUT_DATA.includes(header.type)) return 0;
    const size = stated === undefined ? header.size : decimal(stated);
    if (!Number.isSafeInteger(size)) throw this.badHeader();
    return size;
  }

  private nameOf(stored: string): string {
    if (stored.length <= LONGEST_NAME) return tidyName(stored);
    throw damaged(this.archive, `one of its names is longer than ${LONGEST_NAME} characters`);
  }

  private badHeader(): ImgmountError {
    return damaged(this.archive, `its header at byte ${this.offset - RECORD_BYTES} is damaged`);
  }
}
