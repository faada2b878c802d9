import type { ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { bytes, padding, struct, text, u8, type Decoded } from '../../struct.js';
import { alignUp, formatSize, MiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { cutOff, damaged, tidyName, type Listing, type Member } from '../archive.js';
import type { Piece } from '../spliced-io.js';

const RECORD_BYTES = 512;

const HEADER = struct('be', {
  name: bytes(100),
  modeAndOwner: padding(24),
  size: bytes(12),
  modified: padding(12),
  checksum: bytes(8),
  type: text(1),
  linkName: bytes(100),
  magic: text(6),
  versionNamesAndDevice: padding(82),
  /** GNU tar, whose magic ends in a space, keeps other things here. */
  prefix: bytes(155),
  unused: padding(12),
});
const MAGIC = 'ustar';

/** A header's checksum is the sum of its bytes, with spaces in its own place. */
const { checksum: CHECKSUM_START, type: CHECKSUM_END } = HEADER.offsets;
const SPACE = 0x20;

/** GNU's map of a sparse member starts in its header, and goes on in further records. */
const SPARSE_HEADER = struct('be', { before: padding(482), continues: u8 });
const SPARSE_RECORD = struct('be', { before: padding(504), continues: u8 });

const TYPE = { hardLink: '1', longName: 'L', longLink: 'K', pax: 'x', sparse: 'S' } as const;
const PLAIN_TYPES = ['', '0', '7'];
/** Links, devices, folders and pipes: no data follows, whatever their size says. */
const TYPES_WITHOUT_DATA = ['1', '2', '3', '4', '5', '6'];

/** Two for each chunk of a 32 TiB disk in chunks of 2 GiB. */
const MOST_RECORDS = 2 ** 15;
/** Of all long names and pax headers together. */
const MOST_EXTENSION_BYTES = 8 * MiB;
const LONGEST_NAME = 4096;

/** What extension records say of the member that follows them. */
type Overrides = Map<string, string>;

export function startsAsTar(head: Buffer): boolean {
  const { magic } = HEADER.offsets;
  return head.toString('latin1', magic, magic + MAGIC.length) === MAGIC;
}

/** Reads every header, and none of the data. As when unpacking, the last of one name wins. */
export function listTar(archive: HostFile): Listing {
  return new TarWalk(archive).list();
}

class TarWalk {
  private offset = 0;
  private records = 0;
  private extensionBytes = 0;

  constructor(private readonly archive: HostFile) {}

  list(): Listing {
    const { archive } = this;
    const members = new Map<string, Member>();
    let overrides: Overrides = new Map();
    while (this.offset < archive.size || overrides.size > 0) {
      const record = this.nextRecord();
      if (isAllZeros(record)) return { members, ended: true };
      const header = this.decode(record);
      const { type } = header;
      if (type === TYPE.longName || type === TYPE.longLink || type === TYPE.pax) {
        this.readExtension(header, overrides);
        continue;
      }
      let continues = type === TYPE.sparse && SPARSE_HEADER.decode(record).continues;
      while (continues) continues = SPARSE_RECORD.decode(this.nextRecord()).continues;
      const name = this.nameOf(
        overrides.get('GNU.sparse.name') ?? overrides.get('path') ?? ownName(header),
      );
      const data = this.nextData(name, this.sizeOf(header, overrides));
      const sparse =
        type === TYPE.sparse || [...overrides.keys()].some((key) => key.startsWith('GNU.sparse.'));
      const member =
        type === TYPE.hardLink
          ? members.get(this.nameOf(overrides.get('linkpath') ?? untilNul(header.linkName)))
          : (sparse || PLAIN_TYPES.includes(type)) && {
              ...data,
              encoding: sparse ? "in tar's sparse form" : undefined,
            };
      if (member) members.set(name, member);
      else members.delete(name);
      overrides = new Map();
    }
    return { members, ended: false };
  }

  private nextRecord(): Buffer {
    const { archive, offset } = this;
    if (++this.records > MOST_RECORDS) {
      throw damaged(archive, `it has more than ${MOST_RECORDS} headers`);
    }
    const record = Buffer.alloc(RECORD_BYTES);
    const count = archive.readUpTo(record, 0, RECORD_BYTES, offset);
    if (count === 0 || (count < RECORD_BYTES && !isAllZeros(record))) {
      throw cutOff(archive, `it ends inside the header at byte ${offset}`);
    }
    this.offset += RECORD_BYTES;
    return record;
  }

  private nextData(name: string, length: number): Piece {
    const { archive, offset: hostOffset } = this;
    const missingBytes = hostOffset + length - archive.size;
    if (missingBytes > 0) throw cutOff(archive, `${name} lacks its last ${missingBytes} bytes`);
    this.offset += alignUp(length, RECORD_BYTES);
    return { hostOffset, length };
  }

  private decode(record: Buffer): Decoded<typeof HEADER> {
    const header = HEADER.decode(record);
    let unsigned = 0;
    let signed = 0; // As some old writers add them.
    for (let at = 0; at < RECORD_BYTES; at++) {
      const byte = at >= CHECKSUM_START && at < CHECKSUM_END ? SPACE : (record[at] as number);
      unsigned += byte;
      signed += (byte << 24) >> 24;
    }
    if (![unsigned, signed].includes(numberIn(header.checksum))) throw this.badHeader();
    return header;
  }

  private sizeOf(header: Decoded<typeof HEADER>, overrides?: Overrides): number {
    if (TYPES_WITHOUT_DATA.includes(header.type)) return 0;
    const stated = overrides?.get('size');
    const size =
      stated === undefined ? numberIn(header.size) : /^\d+$/.test(stated) ? Number(stated) : NaN;
    if (!Number.isSafeInteger(size)) throw this.badHeader();
    return size;
  }

  private nameOf(stored: string): string {
    if (stored.length <= LONGEST_NAME) return tidyName(stored);
    throw damaged(this.archive, `one of its names is longer than ${LONGEST_NAME} characters`);
  }

  private readExtension(header: Decoded<typeof HEADER>, overrides: Overrides): void {
    const { archive } = this;
    const { hostOffset, length } = this.nextData('an extended header', this.sizeOf(header));
    if ((this.extensionBytes += length) > MOST_EXTENSION_BYTES) {
      throw damaged(archive, `its extended headers exceed ${formatSize(MOST_EXTENSION_BYTES)}`);
    }
    const data = archive.readBytes(hostOffset, length);
    if (header.type !== TYPE.pax) {
      overrides.set(header.type === TYPE.longName ? 'path' : 'linkpath', untilNul(data));
      return;
    }
    // Each is "LENGTH key=value\n", where the length counts all of that.
    const records = data.toString('latin1');
    const start = /(\d{1,9}) ([^=\n]{1,1024})=/y;
    for (let at = 0; at < length && data[at] !== 0;) {
      start.lastIndex = at;
      const [, digits, key] = start.exec(records) ?? [];
      at += Number(digits);
      if (!key || at <= start.lastIndex || records[at - 1] !== '\n') {
        throw damaged(archive, `its extended header at byte ${hostOffset} is damaged`);
      }
      // An empty value takes an earlier one back.
      if (at - 1 === start.lastIndex) overrides.delete(key);
      else overrides.set(key, data.toString('utf8', start.lastIndex, at - 1));
    }
  }

  private badHeader(): ImgmountError {
    return damaged(this.archive, `its header at byte ${this.offset - RECORD_BYTES} is damaged`);
  }
}

function ownName({ name, prefix, magic }: Decoded<typeof HEADER>): string {
  return magic === MAGIC ? `${untilNul(prefix)}/${untilNul(name)}` : untilNul(name);
}

function untilNul(field: Buffer): string {
  const end = field.indexOf(0);
  return field.toString('utf8', 0, end < 0 ? field.length : end);
}

const BASE_256_MARK = 0x80;

/** Octal text, or big-endian binary after a mark. NaN if it is neither. */
function numberIn(field: Buffer): number {
  if (field[0] === BASE_256_MARK) {
    return field.subarray(1).reduce((value, byte) => value * 256 + byte, 0);
  }
  const digits = untilNul(field).trim();
  return /^[0-7]*$/.test(digits) ? Number(`0o0${digits}`) : NaN;
}
