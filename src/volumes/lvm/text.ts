import type { ImgmountError } from '../../errors.js';
import { damaged, quoted } from './problems.js';

/** LVM's own text goes six deep. */
const DEEPEST_SECTION = 16;

export type Scalar = string | number;
type Entry = Scalar | readonly Scalar[] | Section;

/** A part of the metadata in braces. Each getter throws unless it finds what it is asked for. */
export class Section {
  readonly entries = new Map<string, Entry>();

  constructor(readonly name: string) {}

  has(key: string): boolean {
    return this.entries.has(key);
  }

  /** A whole number that is not negative. */
  count(key: string, fallback?: number): number {
    const value = this.entries.get(key) ?? fallback;
    if (!isCount(value)) throw this.invalid(key);
    return value;
  }

  text(key: string, fallback?: string): string {
    const value = this.entries.get(key) ?? fallback;
    if (typeof value !== 'string') throw this.invalid(key);
    return value;
  }

  list(key: string, fallback?: readonly Scalar[]): readonly Scalar[] {
    const value = this.entries.get(key) ?? fallback;
    if (value === undefined || value instanceof Section) throw this.invalid(key);
    return typeof value === 'object' ? value : [value];
  }

  texts(key: string, fallback?: readonly string[]): readonly string[] {
    const list = this.list(key, fallback);
    if (!list.every((value) => typeof value === 'string')) throw this.invalid(key);
    return list;
  }

  section(key: string, fallback?: Section): Section {
    const value = this.entries.get(key) ?? fallback;
    if (!(value instanceof Section)) throw this.invalid(key);
    return value;
  }

  sections(): Section[] {
    return [...this.entries.values()].filter((entry) => entry instanceof Section);
  }

  invalid(key: string): ImgmountError {
    return damaged(`the metadata has no valid ${key} in ${quoted(this.name)}`);
  }
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** Parses LVM's configuration language: `key = value`, `key = [value, ...]`, `key { ... }`. */
export function parseText(text: string): Section {
  return new Parser(text).section('', 0);
}

const SPACE = /[ \t-\r]*/y;
const KEY = /[^ \t-\r#={}"[\],]+/y;
const NUMBER = /[-+]?\d+(?:\.\d*)?/y;
const PLAIN = /[^"\\]*/y;

class Parser {
  private at = 0;

  constructor(private readonly text: string) {}

  section(name: string, depth: number): Section {
    if (depth > DEEPEST_SECTION) throw this.failure('fewer levels of sections');
    const section = new Section(name);
    while (depth === 0 ? this.peek() !== undefined : !this.take('}')) {
      const key = this.match(KEY, 'a name');
      const entry = this.take('{') ? this.section(key, depth + 1) : this.assigned();
      // LVM takes the first of two settings, but two volumes of one name cannot be told apart.
      if (!section.has(key)) section.entries.set(key, entry);
      else if (entry instanceof Section) throw damaged(`its text has ${quoted(key)} twice`);
    }
    return section;
  }

  private assigned(): Scalar | Scalar[] {
    if (!this.take('=')) throw this.failure('"=" or "{"');
    if (!this.take('[')) return this.scalar();
    const list: Scalar[] = [];
    while (!this.take(']')) {
      list.push(this.scalar());
      this.take(',');
    }
    return list;
  }

  private scalar(): Scalar {
    if (!this.take('"')) return Number(this.match(NUMBER, 'a value'));
    const start = this.at;
    // A backslash hides the character after it.
    while (this.text[this.skip(PLAIN)] === '\\' && this.at + 1 < this.text.length) this.at += 2;
    if (this.text[this.at] !== '"') throw this.failure('the end of a string');
    return this.text.slice(start, this.at++).replace(/\\(["\\])/g, '$1');
  }

  /** The next character that is neither space nor comment. */
  private peek(): string | undefined {
    while (this.text[this.skip(SPACE)] === '#') {
      const end = this.text.indexOf('\n', this.at);
      this.at = end < 0 ? this.text.length : end;
    }
    return this.text[this.at];
  }

  private take(character: string): boolean {
    const isNext = this.peek() === character;
    if (isNext) this.at++;
    return isNext;
  }

  private match(pattern: RegExp, wanted: string): string {
    this.peek();
    const start = this.at;
    if (this.skip(pattern) === start) throw this.failure(wanted);
    return this.text.slice(start, this.at);
  }

  private skip(pattern: RegExp): number {
    pattern.lastIndex = this.at;
    if (pattern.test(this.text)) this.at = pattern.lastIndex;
    return this.at;
  }

  private failure(wanted: string): ImgmountError {
    return damaged(`its text should have ${wanted} at character ${this.at + 1}`);
  }
}
