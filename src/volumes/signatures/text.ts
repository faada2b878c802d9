import { isAllZeros } from '../../zeros.js';
import { nameFromBytes } from '../../file-names.js';
import { uuidText } from '../../guid.js';
import { printable } from '../../printable.js';

/** Up to the first NUL, and without the blanks that pad it. */
export function trimmed(text: string): string | undefined {
  return text.split('\0', 1)[0]?.replace(/[ \t-\r]+$/, '') || undefined;
}

/** A byte that is not UTF-8 is written as `\xe5`, because nothing states its code page. */
export function labelOf(stored: Buffer): string | undefined {
  const end = stored.indexOf(0);
  const text = nameFromBytes(end < 0 ? stored : stored.subarray(0, end));
  return trimmed(text.replace(/\p{Cs}/gu, printable));
}

export function utf16Text(stored: Buffer, endian: 'le' | 'be'): string {
  const units = Buffer.from(stored.subarray(0, stored.length - (stored.length % 2)));
  return (endian === 'be' ? units.swap16() : units).toString('utf16le');
}

export function wideLabelOf(stored: Buffer, endian: 'le' | 'be' = 'le'): string | undefined {
  return trimmed(utf16Text(stored, endian));
}

export function uuidOf(stored: Buffer): string | undefined {
  return isAllZeros(stored) ? undefined : uuidText(stored);
}

/** The serial number of FAT and exFAT: `DEAD-BEEF`. */
export function serialOf(serial: number): string | undefined {
  const digits = hex32(serial).toUpperCase();
  return serial === 0 ? undefined : `${digits.slice(0, 4)}-${digits.slice(4)}`;
}

export function hex32(value: number): string {
  return value.toString(16).padStart(8, '0');
}
