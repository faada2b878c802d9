import { nameFromBytes } from '../file-names.js';
import { MiB } from '../units.js';

/** A guest's /etc/fstab and /etc/crypttab, read as libmount and systemd read them. */

export interface Entry {
  readonly source: string;
  readonly target: string;
  readonly type: string;
  readonly options: readonly string[];
}

export interface Fstab {
  readonly entries: readonly Entry[];
  /** Sentences about what was left out. */
  readonly flaws: readonly string[];
}

export const LARGEST_TABLE = MiB;
const MOST_ENTRIES = 1000;
const MOST_FLAWS = 5;

/** `\040` is a space. */
function unescaped(field: string): string {
  const latin1 = field.replace(/\\([0-3][0-7]{2})/g, (_match, octal: string) =>
    String.fromCharCode(parseInt(octal, 8)),
  );
  return nameFromBytes(Buffer.from(latin1, 'latin1'));
}

function linesOf(bytes: Buffer): { number: number; fields: string[] }[] {
  const lines = bytes
    .toString('latin1')
    .replace(/^\xef\xbb\xbf/, '')
    .split(/\r\n?|\n/);
  return lines.flatMap((line, index) => {
    // A quoted tag, such as LABEL="my data", may hold blanks.
    const fields = line.match(/[A-Z]{1,9}=(?:"[^"]{0,255}"|'[^']{0,255}')(?![^ \t])|[^ \t]+/g);
    return !fields || fields[0].startsWith('#')
      ? []
      : { number: index + 1, fields: fields.map(unescaped) };
  });
}

export const unquoted = (text: string): string => text.replace(/^(["'])(.*)\1$/s, '$2');

export function parseFstab(bytes: Buffer): Fstab {
  const entries: Entry[] = [];
  const flaws: string[] = [];
  if (bytes.length > LARGEST_TABLE)
    return { entries, flaws: ['it is larger than 1 MiB, and is not read.'] };
  for (const { number, fields } of linesOf(bytes)) {
    if (entries.length === MOST_ENTRIES) {
      flaws.unshift(`entries after the first ${MOST_ENTRIES} are left out.`);
      break;
    }
    const [source = '', target, type = 'auto', options = ''] = fields;
    const place = unquoted(target ?? '');
    if (
      fields.some((field) => field.includes('\0')) ||
      !(place.startsWith('/') || type === 'swap' || place === 'none')
    )
      flaws.push(`line ${number} is not understood.`);
    else
      entries.push({
        source: unquoted(source),
        target: place,
        type,
        options: options.match(/(?:"[^"]*"|[^,])+/g) ?? [],
      });
  }
  return { entries, flaws: flaws.slice(0, MOST_FLAWS) };
}

/** The device that each name under /dev/mapper unlocks. */
export function parseCrypttab(bytes: Buffer): Map<string, string> {
  return new Map(linesOf(bytes).map(({ fields: [name = '', source = ''] }) => [name, source]));
}

/** The value of the last `name=value` among an entry's options. */
export function optionValue({ options }: Entry, name: string): string | undefined {
  const option = options.findLast((one) => one.startsWith(`${name}=`));
  return option && unquoted(option.slice(name.length + 1));
}

const OWNERSHIP = /^([ug]id=\d{1,9}|[udf]mask=[0-7]{1,4})$/;
const CHARSET =
  /^(utf8(=[01])?|codepage=\d{3,4}|iocharset=(ascii|utf8|iso8859-\d{1,2})|shortname=(lower|win95|winnt|mixed))$/;
/** These name no device and no file, and change only how the guest's own files are shown or stored. */
const HARMLESS: Record<string, readonly RegExp[]> = {
  vfat: [OWNERSHIP, CHARSET],
  exfat: [OWNERSHIP],
  ntfs: [OWNERSHIP],
  btrfs: [/^compress(-force)?(=(no|lzo|(zlib|zstd)(:\d{1,2})?))?$/],
  // Without these, XFS stops counting, and the guest's next start takes long.
  xfs: [/^(usr|grp|prj|u|g|p)?quota$/],
};

export function harmlessOptions(
  entry: Entry | undefined,
  type: string,
  writable: boolean,
): string[] {
  if (!writable && (type === 'btrfs' || type === 'xfs')) return [];
  return (
    entry?.options.filter((option) => HARMLESS[type]?.some((known) => known.test(option))) ?? []
  );
}
