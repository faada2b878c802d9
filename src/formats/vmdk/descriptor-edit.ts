import { randomInt } from 'node:crypto';
import { alignDown, alignUp, SECTOR } from '../../units.js';
import { isAscii, textToBytes, unitBytesOf } from '../../vmware-text.js';
import type { Descriptor, Span } from './descriptor.js';
import { HOSTED_HEADER } from './hosted-header.js';

/** New bytes for a descriptor. They lie in one sector, so no power cut can tear them. */
export interface Edit {
  readonly hostOffset: number;
  readonly bytes: Buffer;
}

/** Blanks that mean nothing. Comments are kept, as some readers find the sections by them. */
const SLACK = /(?<=\n)\r?\n|(?<=^ddb\.[\w.]{1,64}) (?==)|(?<=^ddb\.[\w.]{1,64} ?=) /gm;

/** The ids that mean "never written" and "no parent". */
const FIRST_RESERVED_ID = 0xfffffffe;
/** With fewer digits, a random id would too often be one that an old child still holds. */
const FEWEST_RANDOM_DIGITS = 6;

export function randomId(): string {
  return randomInt(0x10000000, FIRST_RESERVED_ID).toString(16);
}

/** Whether a name can stand between a descriptor's quotes. */
export function isQuotable(name: string): boolean {
  return !/["\p{Cc}]/u.test(name);
}

/** A file name in a descriptor's code units, if it can hold it. */
export function spelledIn({ content, encoding }: Descriptor, name: string): string | undefined {
  if (!isQuotable(name)) return undefined;
  if (content.units !== 'bytes' || isAscii(name)) return name;
  return /^utf-?8$/i.test(encoding ?? 'utf-8') ? Buffer.from(name).toString('latin1') : undefined;
}

export function replaced(text: string, span: Span, value: string): string {
  return text.slice(0, span.at) + value + text.slice(span.at + span.value.length);
}

/**
 * Undefined if the new value cannot be put in place by writing one sector. A shorter one is made
 * up for with `filler` at the end of its line.
 */
export function planEdit(
  descriptor: Descriptor,
  span: Span,
  value: string,
  filler = ' ',
): Edit | undefined {
  const { text } = descriptor.content;
  const [before, after] = [text.slice(0, span.at), text.slice(span.at + span.value.length)];
  const growth = value.length - span.value.length;
  if (growth <= 0) {
    const padded = after.replace(/[\r\n]|$/, (lineEnd) => filler.repeat(-growth) + lineEnd);
    return editFor(descriptor, before + value + padded);
  }
  const shifted = editFor(descriptor, before + value + after);
  if (shifted) return shifted;

  // The text after this sector must stay where it is, so the room is taken from blanks in it.
  const sectorUnits = SECTOR / unitBytesOf(descriptor.content.units);
  const start = alignDown(span.at, sectorUnits);
  let owed = growth;
  const squeeze = (part: string): string =>
    part.replace(SLACK, (blanks) => {
      // Of an empty line that ends in CRLF, the LF may stay.
      const taken = Math.min(owed, blanks.length);
      owed -= taken;
      return blanks.slice(taken);
    });
  const inSector = Math.max(start + sectorUnits - span.at - span.value.length, 0);
  const tail = squeeze(after.slice(0, inSector)) + after.slice(inSector);
  const head = before.slice(0, start) + squeeze(before.slice(start));
  return owed > 0 ? undefined : editFor(descriptor, head + value + tail);
}

function editFor({ content, place }: Descriptor, text: string): Edit | undefined {
  // Text that grows into padding must still end there.
  const grows = text.length > content.text.length;
  const isPadded = content.rest.length > text.length - content.text.length;
  const old = textToBytes(content.text + content.rest, content.units);
  const bytes = textToBytes(grows && isPadded ? `${text}\0` : text, content.units);
  let [start, end] = [0, bytes.length];
  while (start < end && bytes[start] === old[start]) start++;
  while (end > start && bytes[end - 1] === old[end - 1]) end--;
  if (end > (place.roomBytes ?? Infinity) || end > alignDown(start, SECTOR) + SECTOR)
    return undefined;
  return { hostOffset: place.hostOffset + start, bytes: bytes.subarray(start, end) };
}

/** Makes the edit durable. `descriptor` is out of date afterwards. */
export function applyEdit({ place: { file } }: Descriptor, { hostOffset, bytes }: Edit): void {
  if (hostOffset + bytes.length > file.size) {
    // NUL padding first: new text in a file of the old length would lose its end.
    file.truncate(hostOffset + bytes.length);
    file.sync();
  }
  file.writeBytes(hostOffset, bytes);
  file.sync();
}

/** The whole sectors that hold either text, and a NUL behind it. */
function sectorsFor({ content }: Descriptor, text: string): Buffer {
  const longer = Math.max(text.length, content.text.length) + 1;
  const length = alignUp(longer * unitBytesOf(content.units), SECTOR);
  return Buffer.concat([textToBytes(text, content.units)], length);
}

export function canRewriteEmbedded(descriptor: Descriptor, text: string): boolean {
  return 2 * sectorsFor(descriptor, text).length <= (descriptor.place.roomBytes ?? 0);
}

/**
 * Replaces the whole text inside a sparse extent. While its sectors are written, the header leads
 * to a copy of the new text in the unused room behind them.
 */
export function rewriteEmbedded(descriptor: Descriptor, text: string): void {
  const { file, hostOffset: home, roomBytes = 0 } = descriptor.place;
  const sectors = sectorsFor(descriptor, text);
  const spare = home + sectors.length;
  for (const hostOffset of [spare, home]) {
    file.writeBytes(hostOffset, sectors);
    file.sync();
    HOSTED_HEADER.updateIn(file, 0, {
      descriptorOffset: hostOffset / SECTOR,
      descriptorSize: (home + roomBytes - hostOffset) / SECTOR,
    });
    file.sync();
  }
  file.writeBytes(spare, sectors.fill(0));
  file.sync();
}

/** Changes the CID's digits, and no other byte: a short one stays short until it is used up. */
export function renewContentId(descriptor: Descriptor): void {
  const whole = descriptor.idSpan('CID');
  if (!whole) return;
  if (whole.value.length < FEWEST_RANDOM_DIGITS && /^f+$/i.test(whole.value)) {
    // Counting on from zero would lead to the ids that old children hold.
    const longer =
      planEdit(descriptor, whole, randomId()) ??
      planEdit(descriptor, whole, (16 ** whole.value.length).toString(16));
    if (longer) return applyEdit(descriptor, longer);
  }
  const { units } = descriptor.content;
  const unitBytes = unitBytesOf(units);
  const sectorUnits = SECTOR / unitBytes;
  // Of digits that lie in two sectors, only the larger part changes.
  const split = Math.min(sectorUnits - (whole.at % sectorUnits), whole.value.length);
  const from = split * 2 >= whole.value.length ? 0 : split;
  const old = from === 0 ? whole.value.slice(0, split) : whole.value.slice(split);
  const choices = 16 ** old.length;
  const isReserved = (part: string): boolean =>
    parseInt(whole.value.slice(0, from) + part + whole.value.slice(from + part.length), 16) >=
    FIRST_RESERVED_ID;
  let digits = old.toLowerCase();
  while (digits === old.toLowerCase() || isReserved(digits)) {
    const step = old.length < FEWEST_RANDOM_DIGITS ? 1 : randomInt(1, choices);
    digits = ((parseInt(digits, 16) + step) % choices).toString(16).padStart(old.length, '0');
  }
  applyEdit(descriptor, {
    hostOffset: descriptor.place.hostOffset + (whole.at + from) * unitBytes,
    bytes: textToBytes(digits, units),
  });
}
