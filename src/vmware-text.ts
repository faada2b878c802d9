import { isUtf8 } from 'node:buffer';

export type Units = 'bytes' | 'utf-16le' | 'utf-16be';

/**
 * A descriptor or a `.vmx` as one character for each code unit, so that a place in the text is a
 * place in the file. Its syntax can be read before its code page is known: no code page that VMware uses has a
 * line end, a quote, `#` or `=` inside another character.
 */
export interface VmwareText {
  readonly units: Units;
  /** Up to the first NUL, with any byte-order mark. */
  readonly text: string;
  /** The length of that mark. */
  readonly start: number;
  /** What follows that NUL. */
  readonly rest: string;
}

export function unitBytesOf(units: Units): number {
  return units === 'bytes' ? 1 : 2;
}

export function readText(bytes: Buffer): VmwareText {
  const units = unitsOf(bytes);
  const whole = units === 'bytes' ? bytes.toString('latin1') : readUtf16(bytes, units);
  const nul = whole.indexOf('\0');
  const end = nul < 0 ? whole.length : nul;
  const start = /^(\xef\xbb\xbf|\ufeff){0,2}/.exec(whole)?.[0].length ?? 0;
  return { units, text: whole.slice(0, end), start, rest: whole.slice(end) };
}

export function textToBytes(text: string, units: Units): Buffer {
  const bytes = Buffer.from(text, units === 'bytes' ? 'latin1' : 'utf16le');
  return units === 'utf-16be' ? bytes.swap16() : bytes;
}

/** By the byte-order mark, or else by where two ASCII characters have their NULs. */
function unitsOf(bytes: Buffer): Units {
  const start = bytes.toString('latin1', 0, 4);
  if (/^(\xff\xfe|[^\0]\0[^\0]\0)/.test(start)) return 'utf-16le';
  return /^(\xfe\xff|\0[^\0]\0[^\0])/.test(start) ? 'utf-16be' : 'bytes';
}

function readUtf16(bytes: Buffer, units: Units): string {
  const even = Buffer.from(bytes.subarray(0, bytes.length - (bytes.length % 2)));
  return (units === 'utf-16be' ? even.swap16() : even).toString('utf16le');
}

export function isAscii(value: string): boolean {
  return !/[^\0-\x7f]/.test(value);
}

/** Names that VMware on Windows writes, and that the Encoding standard spells otherwise. */
const CODE_PAGES: Readonly<Record<string, string>> = {
  '932': 'shift_jis',
  '936': 'gbk',
  '949': 'euc-kr',
  '950': 'big5',
  '65001': 'utf-8',
};

function decodeAs(encoding: string, bytes: Buffer): string | undefined {
  const page = /^(?:windows|cp|ms)-?(\d+)/i.exec(encoding)?.[1];
  const label = page === undefined ? encoding : (CODE_PAGES[page] ?? `windows-${page}`);
  try {
    const decoder = new TextDecoder(label, { fatal: true });
    // Unless it is streaming, Node 20 decodes windows-1252 as Latin-1.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return undefined;
  }
}

/**
 * What a file name in the text may mean, best first: an editor may have saved the text in
 * another encoding than it declares. Empty if it is text in none of them.
 */
export function spellingsOf(
  value: string,
  { units, start }: VmwareText,
  declared: string | undefined,
): string[] {
  if (!/[^\0-\x7f]|\|/.test(value)) return [value];
  let decoded: (string | undefined)[] = [value];
  if (units === 'bytes' && !isAscii(value)) {
    const bytes = Buffer.from(value, 'latin1');
    const utf8 = isUtf8(bytes) ? bytes.toString() : undefined;
    const stated = decodeAs(declared ?? 'utf-8', bytes);
    decoded = start > 0 ? [utf8, stated] : [stated, utf8];
    if (/^utf-?8$/i.test(declared ?? 'utf-8') && !utf8) decoded = [decodeAs('cp1252', bytes)];
  }
  const names = decoded.filter((name) => name !== undefined);
  return [...new Set([...names, ...names.map(withoutEscapes)])];
}

/** VMware's dictionaries write a few characters as `|` and two hex digits. */
function withoutEscapes(name: string): string {
  return name.replace(/\|(22|23|7c)/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}
