import { hostError } from '../host/host-error.js';
import { isTerminal, writeToStream } from '../host/streams.js';
import { printable } from '../printable.js';

export const STDOUT = 1;
export const STDERR = 2;
export type Stream = typeof STDOUT | typeof STDERR;

export const CLEAR_LINE = '\r\x1b[K';

const STYLES = { bold: 1, dim: 2, red: 31, yellow: 33, cyan: 36 };
const closed = new Set<Stream>();

export function styled(stream: Stream, style: keyof typeof STYLES, text: string): string {
  const plain = !isTerminal(stream) || Boolean(process.env.NO_COLOR) || process.env.TERM === 'dumb';
  return plain ? text : `\x1b[${STYLES[style]}m${text}\x1b[0m`;
}

/** Synchronous, so that nothing is lost at exit. False once the reader has gone, which is no error. */
export function write(stream: Stream, text: string): boolean {
  try {
    if (!closed.has(stream) && !writeToStream(stream, Buffer.from(text))) closed.add(stream);
  } catch (error) {
    if (stream !== STDERR) throw hostError(error, 'standard output', 'write');
    closed.add(stream);
  }
  return !closed.has(stream);
}

export function print(lines: string | readonly string[], stream: Stream = STDOUT): boolean {
  return write(stream, `${[lines].flat().join('\n')}\n`);
}

/** JSON leaves the controls above 0x7e alone, which a terminal would obey. */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, undefined, indent).replace(
    /[\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function printJson(value: unknown): void {
  print(toJson(value, 2));
}

export function notify(message: string): void {
  print(`${styled(STDERR, 'yellow', 'imgmount:')} ${printable(message)}`, STDERR);
}

export function complain(message: string): void {
  print(`${styled(STDERR, 'red', 'imgmount:')} ${printable(message)}`, STDERR);
}

/** Aligned columns under a heading. Every cell is escaped. */
export function table(
  stream: Stream,
  heading: readonly string[],
  rows: readonly (readonly (string | number | undefined)[])[],
): string[] {
  const cells = [heading, ...rows].map((row) => row.map((cell) => printable(String(cell ?? ''))));
  const widths = heading.map((_title, column) =>
    cells.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0),
  );
  return cells
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .map((line, index) => (index === 0 ? styled(stream, 'dim', line) : line));
}

export function discardStandardOutput(): void {
  closed.add(STDOUT);
}
