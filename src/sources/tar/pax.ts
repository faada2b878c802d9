import { textIn } from './header.js';

/** The longest start of a record: "LENGTH key=". */
const LONGEST_START = 1040;
export const NEWLINE = 0x0a;
const EQUALS = 0x3d;

/**
 * Passes on each record of an extended header, and says whether all were sound. A record is
 * "LENGTH key=value\n", where the length counts all of that.
 */
export function readPaxRecords(data: Buffer, take: (key: string, value: string) => void): boolean {
  for (let at = 0; at < data.length && data[at] !== 0;) {
    const valueStart = data.indexOf(EQUALS, at) + 1;
    if (valueStart === 0 || valueStart - at > LONGEST_START) return false;
    const [, digits, key] =
      /^(\d{1,9}) ([^\n]+)=$/.exec(data.toString('latin1', at, valueStart)) ?? [];
    at += Number(digits);
    if (!key || at <= valueStart || data[at - 1] !== NEWLINE) return false;
    take(key, textIn(data, valueStart, at - 1));
  }
  return true;
}

/** NaN unless it is a plain decimal number. */
export function decimal(text: string | undefined): number {
  return text !== undefined && /^\d+$/.test(text) ? Number(text) : NaN;
}
