import { formatSize } from '../units.js';
import { CLEAR_LINE, STDERR, write } from './output.js';

const BAR_CHARACTERS = 24;

function duration(seconds: number): string {
  const whole = Math.ceil(seconds);
  if (whole < 60) return `${whole} s`;
  return whole < 3600
    ? `${Math.floor(whole / 60)} min ${whole % 60} s`
    : `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

/** One line on a terminal that shows how far a pass over some bytes has come. */
export class ProgressBar {
  private pass = { startedAt: performance.now(), startedFrom: 0, done: 0, total: 0 };
  private isShown = false;

  constructor(private readonly label: string) {}

  draw(done: number, total: number): void {
    if (total <= 0) return;
    const now = performance.now();
    const isNewPass = done < this.pass.done || (total !== this.pass.total && this.pass.total > 0);
    this.pass = { ...(isNewPass ? { startedAt: now, startedFrom: done } : this.pass), done, total };
    const share = Math.min(done / total, 1);
    const rate = ((done - this.pass.startedFrom) * 1000) / (now - this.pass.startedAt);
    const bar = '#'.repeat(Math.round(share * BAR_CHARACTERS)).padEnd(BAR_CHARACTERS, '-');
    const pace =
      rate > 0
        ? `  ${formatSize(Math.round(rate))}/s  ${duration(Math.max(total - done, 0) / rate)} left`
        : '';
    const line = `${this.label} [${bar}] ${Math.floor(share * 100)}%${pace}`;
    write(STDERR, CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1));
    this.isShown = true;
  }

  clear(): void {
    if (this.isShown) write(STDERR, CLEAR_LINE);
    this.isShown = false;
  }
}
