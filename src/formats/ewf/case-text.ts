import { isUtf8 } from 'node:buffer';
import { inflateSync } from 'node:zlib';
import { MiB } from '../../units.js';

/** Both as it is stored and as it is expanded. */
export const LONGEST_TEXT = MiB;
/** EnCase's own limit. */
const LONGEST_VALUE = 3000;

/** The key in `info`, and the tag in each version. The hash of a password is not shown. */
const CASE_TAGS: readonly [key: string, version1: string, version2: string][] = [
  ['case-number', 'c', 'cn'],
  ['evidence-number', 'n', 'en'],
  ['description', 'a', 'nm'],
  ['examiner', 'e', 'ex'],
  ['notes', 't', 'nt'],
  ['model', 'md', 'md'],
  ['serial-number', 'sn', 'sn'],
  ['device-label', 'l', 'lb'],
  ['acquisition-date', 'm', 'tt'],
  ['system-date', 'u', 'at'],
  ['acquisition-software', 'av', 'av'],
  ['acquisition-platform', 'ov', 'os'],
];

/** Version 2 stores these in place of the characters that separate its values. */
const ESCAPED = new Map([
  ['\x01', '\n'],
  ['\x02', '\r'],
  ['\x03', '\t'],
]);

export type Tags = ReadonlyMap<string, string>;

/** Undefined if the stream is damaged or too long. */
export function expandText(stored: Buffer): string | undefined {
  let content: Buffer;
  try {
    content = inflateSync(stored, { maxOutputLength: LONGEST_TEXT });
  } catch {
    return undefined;
  }
  const units = content.subarray(2, content.length - (content.length % 2));
  const mark = content.toString('hex', 0, 2);
  if (mark === 'fffe') return units.toString('utf16le');
  if (mark === 'feff') return units.swap16().toString('utf16le');
  // The code page is not recorded.
  return content.toString(isUtf8(content) ? 'utf8' : 'latin1');
}

/** The first category of a text: a count, `main`, a line of tags, and a line of their values. */
export function tagsIn(text: string): Tags {
  const [, , tags = '', line = ''] = text.split(/\r?\n/, 4);
  const values = line.split('\t');
  return new Map(tags.split('\t').map((tag, index) => [tag, values[index] ?? '']));
}

/** Seconds since 1970 become UTC. Six numbers are a local time whose zone is not recorded. */
function dateText(value: string): string {
  if (/^\d{1,10}$/.test(value))
    return new Date(Number(value) * 1000).toISOString().replace('.000', '');
  if (!/^\d{4}( \d\d?){5}$/.test(value)) return value;
  const parts = value.split(' ').map((part) => part.padStart(2, '0'));
  return `${parts.slice(0, 3).join('-')}T${parts.slice(3).join(':')}`;
}

export function caseDetails(tags: Tags, version: 1 | 2): Record<string, string> {
  const details: Record<string, string> = {};
  for (const row of CASE_TAGS) {
    const [key] = row;
    const stored = [...(tags.get(row[version]) ?? '').trim().slice(0, LONGEST_VALUE)];
    const value = stored.map((unit) => (version === 2 && ESCAPED.get(unit)) || unit).join('');
    if (value) details[key] = key.endsWith('-date') ? dateText(value) : value;
  }
  return details;
}
