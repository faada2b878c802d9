import * as fs from 'node:fs';
import { ifPresent } from '../host/paths.js';

const BURST = 100;
const MS_PER_LINE = 10_000;
const STDERR = 2;

/**
 * Writes to standard error, which for a background daemon is its log file. It needs no event
 * loop, and a guest that hits one error a million times cannot fill the disk with it.
 */
export function openLog(): (message: string) => void {
  let allowance = BURST;
  let last = { message: '', at: Date.now() };
  let skipped = 0;
  return (message) => {
    const now = Date.now();
    if (message === last.message && now - last.at < MS_PER_LINE) return;
    const available = Math.min(allowance + (now - last.at) / MS_PER_LINE, BURST);
    if (available < 1) return void skipped++;
    allowance = available - 1;
    last = { message, at: now };
    const note = skipped > 0 ? ` (${skipped} earlier lines were left out)` : '';
    skipped = 0;
    ifPresent(() =>
      fs.writeSync(STDERR, `${new Date(now).toISOString()} imgmount: ${message}${note}\n`),
    );
  };
}
