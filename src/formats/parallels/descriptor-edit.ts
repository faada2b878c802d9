import type { HostFile } from '../../host/host-file.js';
import { alignDown, SECTOR } from '../../units.js';
import { exactChs, exceeds, type Chs } from './chs.js';
import { readDescriptor } from './descriptor.js';

/** A stretch of the descriptor, whose every byte is taken as one character. */
interface Span {
  readonly start: number;
  readonly end: number;
}

interface Change extends Span {
  readonly text: string;
}

/** How a descriptor gets another size in place. It is well-formed after each write. */
export interface SizeEdit {
  readonly chs: Chs | undefined;
  /** Each lies in one sector and keeps the file's length, and so is atomic. */
  readonly writes: readonly { hostOffset: number; bytes: Buffer }[];
}

const NOT_MARKUP = /<!--.*?(?:-->|$)|<!\[CDATA\[.*?(?:\]\]>|$)|<\?.*?(?:\?>|$)/gs;
/** Blanks that follow a closing tag or precede an opening one are no element's value. */
const GAP = /(?<=<\/\w+>)[ \t\r\n]*(?=<)|(?<=>)[ \t\r\n]*(?=<\w)/g;

/**
 * The last storage's `End` changes first, and `Disk_size` with the geometry last, which switches
 * the disk over. Undefined if the text has no room for that.
 */
export function planSizeEdit(file: HostFile, size: number): SizeEdit | undefined {
  const old = readDescriptor(file);
  const chs = old.chs && exactChs(size, old.chs);
  const editor = new Editor(file.readBytes(0, file.size).toString('latin1'));
  const changesFor = (bytes: number): Change[] => {
    const exact = old.chs && exactChs(bytes, old.chs);
    return Object.entries({
      Disk_size: bytes / SECTOR,
      ...(exact && { Cylinders: exact.cylinders, Heads: exact.heads, Sectors: exact.sectors }),
    }).flatMap(([name, value]) => editor.changeOf(name, String(value)));
  };
  const endChanges = (): Change[] => editor.changeOf('End', String(size / SECTOR));
  const inSteps = (): boolean =>
    // A descriptor that is left halfway opens only if its geometry agrees with the old size.
    (!old.chs || !exceeds(old.chs, old.size) || editor.write(changesFor(old.size))) &&
    endChanges()
      .flatMap(splitAtSector)
      .every((part) => editor.write([part])) &&
    editor.write(changesFor(size));
  if (!editor.write([...endChanges(), ...changesFor(size)]) && !inSteps()) return undefined;
  // The parser has the last word on whether the right numbers were changed.
  const edited = readDescriptor(file, Buffer.from(editor.text, 'latin1'));
  const isRight =
    edited.size === size &&
    !edited.unfinished &&
    JSON.stringify(edited.chs) === JSON.stringify(chs);
  return isRight ? { chs, writes: editor.writes } : undefined;
}

export function applySizeEdit(file: HostFile, { writes }: SizeEdit): void {
  for (const { hostOffset, bytes } of writes) {
    file.writeBytes(hostOffset, bytes);
    file.sync();
  }
}

/** A number in two sectors gets its first digits first, so that it is never below the old one. */
function splitAtSector(change: Change): Change[] {
  const { start, end, text } = change;
  const boundary = alignDown(end - 1, SECTOR);
  if (boundary <= start) return [change];
  return [
    { start, end: boundary, text: text.slice(0, boundary - end) },
    { start: boundary, end, text: text.slice(boundary - end) },
  ];
}

class Editor {
  readonly writes: { hostOffset: number; bytes: Buffer }[] = [];

  constructor(public text: string) {}

  /** Gives a value to the element of this name that holds the largest number, unless it has it. */
  changeOf(name: string, text: string): Change[] {
    const pattern = new RegExp(`(<${name}(?:\\s[^<>]*)?>\\s*)(\\d+)`, 'g');
    let largest: Change | undefined;
    let value = -1;
    for (const { index, 1: tag = '', 2: digits = '' } of this.markup().matchAll(pattern)) {
      if (Number(digits) <= value) continue;
      value = Number(digits);
      largest = { start: index + tag.length, end: index + tag.length + digits.length, text };
    }
    return largest && value !== Number(text) ? [largest] : [];
  }

  /** Makes changes as one write. False, with nothing changed, unless one sector can hold them. */
  write(changes: readonly Change[]): boolean {
    const start = alignDown(changes[0]?.start ?? 0, SECTOR);
    const end = Math.min(start + SECTOR, this.text.length);
    if (changes.some((change) => change.start < start || change.end > end)) return false;
    const all = [...changes];
    let excess = all.reduce((sum, change) => sum + change.text.length - lengthOf(change), 0);
    // The indentation makes up for numbers that get longer or shorter.
    for (const gap of this.gapsIn({ start, end })) {
      const taken = Math.min(excess, lengthOf(gap));
      all.push({
        start: gap.end - Math.max(taken, 0),
        end: gap.end,
        text: ' '.repeat(Math.max(-taken, 0)),
      });
      excess -= taken;
    }
    if (excess !== 0) return false;
    let sector = this.text.slice(start, end);
    for (const change of all.sort((a, b) => b.start - a.start)) {
      sector =
        sector.slice(0, change.start - start) + change.text + sector.slice(change.end - start);
    }
    this.text = this.text.slice(0, start) + sector + this.text.slice(end);
    this.writes.push({ hostOffset: start, bytes: Buffer.from(sector, 'latin1') });
    return true;
  }

  /** The longest first. */
  private gapsIn(sector: Span): Span[] {
    const gaps: Span[] = [];
    for (const { index, 0: blanks } of this.markup().matchAll(GAP)) {
      const start = Math.max(index, sector.start);
      const end = Math.min(index + blanks.length, sector.end);
      if (start <= end) gaps.push({ start, end });
    }
    return gaps.sort((a, b) => lengthOf(b) - lengthOf(a));
  }

  /** The text with comments and the like blanked out, as they may hold anything. */
  private markup(): string {
    return this.text.replace(NOT_MARKUP, (hidden) => `<${'#'.repeat(hidden.length - 2)}>`);
  }
}

function lengthOf({ start, end }: Span): number {
  return end - start;
}
