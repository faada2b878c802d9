import { USE_FORMAT_RAW } from '../../advice.js';
import { fileError, withRemedies, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, MiB, SECTOR } from '../../units.js';
import { readText, spellingsOf, type VmwareText } from '../../vmware-text.js';

/** A 62 TB disk in 2 GB extents has 32,000 lines, of about 2 MB. */
const LARGEST_DESCRIPTOR = 16 * MiB;
const MOST_EXTENTS = 65_536;
const MOST_LINES = 2 * MOST_EXTENTS;
const LONGEST_NAME = 4096;

export const NO_PARENT = 'ffffffff';

/** A stretch of the descriptor's text, still in its code units. */
export interface Span {
  readonly at: number;
  readonly value: string;
}

export type Access = 'RW' | 'RDONLY' | 'NOACCESS';

export interface ExtentLine {
  readonly access: Access;
  readonly size: number;
  /** Where the number of sectors is written. */
  readonly sectors: Span;
  /** In upper case. */
  readonly type: string;
  /** The spellings of its file's name, best first. A ZERO extent has none. */
  readonly names: readonly string[];
  /** That name as it is written, still in the descriptor's code units. */
  readonly spelledName: string;
  /** Where a flat extent starts in its file. */
  readonly hostOffset: number;
}

export const FLAT_TYPES = ['FLAT', 'VMFS'];

export function isFlat({ type }: ExtentLine): boolean {
  return FLAT_TYPES.includes(type);
}

/** Whether its file is named as VMware names the extents that have a header. */
export function isNamedAsSparse({ names }: ExtentLine): boolean {
  return names.some((name) => /-(s\d{3,}|delta|sesparse)\.vmdk$/i.test(name));
}

/** Where a descriptor is kept: a file of its own, or some sectors of a sparse extent. */
export interface DescriptorPlace {
  readonly file: HostFile;
  readonly hostOffset: number;
  /** Undefined for a file of its own. */
  readonly roomBytes?: number;
}

const SIGNATURE = /^#[ \t]*Disk[ \t]*Descriptor[ \t]*File/i;
const SETTING = /^([\w.:-]+)[ \t]*=[ \t]*/;
const EXTENT = /^((RW|RDONLY|NOACCESS)[ \t]+)(\d+)[ \t]+([a-z]+)\b[ \t]*/i;
/** An extent that is mistyped must not be skipped: all data after it would shift. */
const LIKE_AN_EXTENT = /^(RW|RDONLY|NOACCESS)\b|[ \t](FLAT|ZERO|VMFS\w*|\w{0,4}SPARSE)([ \t"]|$)/i;
const AFTER_NAME = /^[ \t]*(?:(\d+)(?:[ \t].*)?|#.*)?$/s;
/** Two values for one of these would leave the disk's content in doubt. */
const UNIQUE_KEYS = ['cid', 'parentcid', 'parentfilenamehint'];

/** The lines that are not empty, without the blanks around them. */
function* linesOf({ text, start }: VmwareText): Generator<Span> {
  const line = /[^\r\n \t][^\r\n]*/g;
  line.lastIndex = start;
  for (let match; (match = line.exec(text));) {
    let end = match[0].length;
    while (match[0][end - 1] === ' ' || match[0][end - 1] === '\t') end--;
    yield { at: match.index, value: match[0].slice(0, end) };
  }
}

export function looksLikeDescriptor(head: Buffer): boolean {
  for (const { value } of linesOf(readText(head))) {
    if (SIGNATURE.test(value) || EXTENT.test(value) || /^createType[ \t]*=/i.test(value))
      return true;
    if (!value.startsWith('#') && !SETTING.test(value)) return false;
  }
  return false;
}

/** Opening a disk reads its descriptor several times, and a long one is slow to parse. */
let lastParsed: WeakRef<Descriptor> | undefined;

/** The text that lists a disk's extents, its identity and its parent. */
export class Descriptor {
  readonly content: VmwareText;
  readonly extents: readonly ExtentLine[];
  /** By key, in lower case. A span leaves out the quotes. */
  readonly settings: ReadonlyMap<string, Span>;

  constructor(readonly place: DescriptorPlace) {
    const { file, hostOffset, roomBytes = file.size } = place;
    if (roomBytes > LARGEST_DESCRIPTOR) {
      const limit = formatSize(LARGEST_DESCRIPTOR);
      throw withRemedies(this.invalid(`is larger than ${limit}`), USE_FORMAT_RAW);
    }
    this.content = readText(file.readBytes(hostOffset, roomBytes, 'its descriptor'));
    if (place.roomBytes === undefined && /\b(RW|RDONLY|NOACCESS)[ \t]+\d/i.test(this.content.rest))
      throw this.invalid('has NUL bytes before the last of its extents');
    const last = lastParsed?.deref();
    if (last?.content.units === this.content.units && last.content.text === this.content.text) {
      this.settings = last.settings;
      this.extents = last.extents;
      return;
    }
    const settings = (this.settings = new Map<string, Span>());
    const extentLines: Span[] = [];
    let count = 0;
    for (const line of linesOf(this.content)) {
      if (++count > MOST_LINES) throw this.invalid(`has more than ${MOST_LINES} lines`);
      if (line.value.startsWith('#') || this.readSetting(line, settings)) continue;
      // Anything else is let pass: QEMU leaves scraps at the end when it shortens a CID.
      if (LIKE_AN_EXTENT.test(line.value)) extentLines.push(line);
    }
    if (extentLines.length > MOST_EXTENTS)
      throw this.invalid(`has more than ${MOST_EXTENTS} extents`);
    this.extents = extentLines.map((line) => this.readExtent(line));
    lastParsed = new WeakRef(this);
  }

  value(key: string): string | undefined {
    return this.settings.get(key.toLowerCase())?.value;
  }

  /** The digits of a content id. */
  idSpan(key: 'CID' | 'parentCID'): Span | undefined {
    const span = this.settings.get(key.toLowerCase());
    if (!span) return undefined;
    const digits = /^(?:0x)?([\da-f]{1,16})$/i.exec(span.value)?.[1]?.slice(-8);
    if (!digits) throw this.invalidLine(span, `has a ${key} that is not a hexadecimal number`);
    return { at: span.at + span.value.length - digits.length, value: digits };
  }

  /** A content id as eight digits in lower case. */
  id(key: 'CID' | 'parentCID'): string | undefined {
    return this.idSpan(key)?.value.toLowerCase().padStart(8, '0');
  }

  get encoding(): string | undefined {
    return this.value('encoding') ?? this.value('ddb.encoding');
  }

  get parentNames(): string[] {
    const hint = this.settings.get('parentfilenamehint');
    return hint?.value ? this.namesFor(hint) : [];
  }

  invalid(problem: string): ImgmountError {
    const wayOut =
      this.place.roomBytes === undefined ? 'Correct it in a text editor' : 'Restore it';
    return fileError('corrupt', this.place.file, `its descriptor ${problem}.`, `${wayOut}.`);
  }

  private invalidLine({ at, value }: Span, problem: string): ImgmountError {
    const number = this.content.text.slice(0, at).split(/\r\n|\r|\n/).length;
    return this.invalid(`${problem}, in line ${number}: ${value.slice(0, 200)}`);
  }

  private readSetting(line: Span, settings: Map<string, Span>): boolean {
    const [prefix, name] = SETTING.exec(line.value) ?? [];
    if (prefix === undefined || name === undefined) return false;
    const key = name.toLowerCase();
    const rest = line.value.slice(prefix.length);
    const [, quote = '', value] = /^(")([^"]*)"/.exec(rest) ?? /^(')(.*)'$/s.exec(rest) ?? [];
    const span = {
      at: line.at + prefix.length + quote.length,
      value: value ?? rest.split(/[ \t]#/, 1)[0]?.trimEnd() ?? '',
    };
    const earlier = settings.get(key);
    if (earlier && UNIQUE_KEYS.includes(key))
      throw this.invalidLine(line, `gives ${name} a second time`);
    if (!earlier) settings.set(key, span);
    return true;
  }

  private readExtent(line: Span): ExtentLine {
    const [prefix, lead = '', access = '', sectors = '', type = ''] = EXTENT.exec(line.value) ?? [];
    const rest = line.value.slice(prefix?.length);
    const [quoted = '', name] = /^"([^"]+)"/.exec(rest) ?? /^([^ \t"#]+)/.exec(rest) ?? [];
    const tail = AFTER_NAME.exec(rest.slice(quoted.length));
    const isZero = type.toUpperCase() === 'ZERO';
    const size = Number(sectors) * SECTOR;
    const hostOffset = Number(tail?.[1] ?? 0) * SECTOR;
    if (!prefix || !tail || (!isZero && !name) || !Number.isSafeInteger(hostOffset + size))
      throw this.invalidLine(line, 'has an extent that is not like RW 2048 FLAT "a-flat.vmdk" 0');
    return {
      access: access.toUpperCase() as Access,
      size,
      sectors: { at: line.at + lead.length, value: sectors },
      type: type.toUpperCase(),
      names: isZero || !name ? [] : this.namesFor({ at: line.at, value: name }),
      spelledName: name ?? '',
      hostOffset,
    };
  }

  private namesFor(span: Span): string[] {
    if (span.value.length > LONGEST_NAME) throw this.invalidLine(span, 'has too long a file name');
    const names = spellingsOf(span.value, this.content, this.encoding);
    // A single-file disk never uses the name of its own extent, and a parent can be given.
    return names.length > 0 ? names : [span.value];
  }
}
