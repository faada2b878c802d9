import { spawnSync } from 'node:child_process';
import { join } from 'node:path';

export const ROOT = join(import.meta.dirname, '../..');
export const IMGMOUNT = join(ROOT, 'bin/imgmount.cjs');
export const MiB = 2 ** 20;

export function run(command, ...args) {
  const options = { encoding: 'utf8', timeout: 300_000, killSignal: 'SIGKILL', maxBuffer: 2 ** 30 };
  const { status, stdout, stderr, error } = spawnSync(command, args.map(String), options);
  if (status !== 0) throw new Error(`${command} ${args.join(' ')}: ${error ?? stderr}`);
  return stdout;
}

export function secondsFor(work) {
  const start = performance.now();
  work();
  return (performance.now() - start) / 1000;
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
}

/** Takes turns between some measurements, and returns the median of each. */
export async function alternating(rounds, ...measurements) {
  const samples = measurements.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, measure] of measurements.entries()) samples[index].push(await measure());
  }
  return samples.map(median);
}

export const rounded = (value) => (value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
export const printRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);

export function printHeading(...cells) {
  console.log();
  printRow(...cells);
  printRow(...cells.map(() => '---'));
}
