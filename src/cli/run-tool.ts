import { Worker } from 'node:worker_threads';
import { errorOf, type Failure } from '../daemon/messages.js';
import { STOP_SIGNALS } from '../host/signals.js';
import { entryPoint } from '../entry-point.js';
import { isTerminal } from '../host/streams.js';
import { linksIn, type Links } from '../links.js';
import type { TOOLS } from '../tools/index.js';
import { notify, STDERR } from './output.js';
import { ProgressBar } from './progress-bar.js';

type Tools = typeof TOOLS;

export interface ToolJob {
  readonly name: keyof Tools;
  readonly values: unknown[];
  readonly links: Links;
  /** Shared with the thread: bytes done, and their total. */
  readonly progress: Float64Array;
  /** Shared with the thread: not zero once the user has asked to stop. */
  readonly stop: Int32Array;
}

export type ToolMessage = { notice: string } | { result: unknown } | { failure: Failure };

const REDRAW_MS = 200;

/** Runs a tool on a thread of its own, so that this one can draw progress and hear Ctrl-C. */
export function runTool<Name extends keyof Tools>(
  label: string,
  name: Name,
  ...values: Required<Parameters<Tools[Name]>>
): Promise<Awaited<ReturnType<Tools[Name]>>> {
  const progress = new Float64Array(new SharedArrayBuffer(16));
  const stop = new Int32Array(new SharedArrayBuffer(4));
  const bar = new ProgressBar(label);
  const timer = isTerminal(STDERR)
    ? setInterval(() => bar.draw(progress[0] ?? 0, progress[1] ?? 0), REDRAW_MS)
    : undefined;
  for (const signal of STOP_SIGNALS) {
    // Only once: a second signal ends the process, which the order of writes makes safe too.
    process.once(signal, () => Atomics.store(stop, 0, 1));
  }
  const workerData: ToolJob = { name, values, links: linksIn(values), progress, stop };
  return new Promise<Awaited<ReturnType<Tools[Name]>>>((resolve, reject) => {
    new Worker(entryPoint('tool-thread'), { workerData })
      .on('error', reject)
      .on('message', (message: ToolMessage) => {
        bar.clear();
        if ('notice' in message) notify(message.notice);
        else if ('failure' in message) reject(errorOf(message.failure));
        else resolve(message.result as Awaited<ReturnType<Tools[Name]>>);
      });
  }).finally(() => clearInterval(timer));
}
