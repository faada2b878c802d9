import { printable } from '../printable.js';
import { CLEAR_LINE, STDERR, write } from './output.js';

const REDRAW_MS = 200;

/** One line on a terminal that says what is under way, and for how long all of it has run. */
export class StatusLine {
  private readonly startedAt = Date.now();
  private readonly timer = setInterval(() => this.draw(), REDRAW_MS);
  private text: string | undefined;

  show(text: string): void {
    const isFirst = this.text === undefined;
    this.text = text;
    if (isFirst) this.draw();
  }

  clear(): void {
    clearInterval(this.timer);
    write(STDERR, CLEAR_LINE);
  }

  private draw(): void {
    const seconds = Math.floor((Date.now() - this.startedAt) / 1000);
    const line = printable(`[${seconds} s] ${this.text?.replace(/\s+/g, ' ') ?? ''}`);
    write(STDERR, CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1));
  }
}
