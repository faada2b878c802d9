import { spawn, spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { STOP_SIGNALS } from '../host/signals.js';
import { fileError } from '../errors.js';
import { ifPresent } from '../host/paths.js';
import { KiB } from '../units.js';

/** The host's drivers and checkers. */

export interface Program {
  readonly name: string;
  /** Debian's. */
  readonly package: string;
}

export interface Outcome {
  /** Undefined if a signal ended it. */
  readonly code: number | undefined;
  /** The end of what it printed. It may hold any text of the guest. */
  readonly output: string;
}

const LONGEST_OUTPUT = 256 * KiB;
const FSCK_CANCELLED = 32;
const MOUNT_PATIENCE_MS = 300_000;

/** An ordinary user's PATH often lacks the folders of fsck and its kin. */
export const searchPath = (): string => `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`;
const environment = (): NodeJS.ProcessEnv => ({ ...process.env, PATH: searchPath(), LC_ALL: 'C' });

export function pathOf({ name }: Program): string | undefined {
  return searchPath()
    .split(':')
    .filter((folder) => folder.startsWith('/'))
    .map((folder) => join(folder, name))
    .find((path) =>
      ifPresent(() => fs.accessSync(path, fs.constants.X_OK) ?? fs.statSync(path).isFile()),
    );
}

export function missing(program: Program): string {
  return `${program.name} is not installed. Install the package ${program.package}.`;
}

function required(program: Program): string {
  const path = pathOf(program);
  if (path) return path;
  throw fileError(
    'not-found',
    program.name,
    `it is not installed. Install the package ${program.package}.`,
  );
}

/** For what ends soon, or goes into the background. */
export function runBriefly(program: Program, words: readonly string[]): Outcome {
  const { status, stdout, stderr } = spawnSync(required(program), words, {
    ...{ env: environment(), encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] },
    ...{ timeout: MOUNT_PATIENCE_MS, killSignal: 'SIGKILL', maxBuffer: 64 * LONGEST_OUTPUT },
  });
  return { code: status ?? undefined, output: `${stdout ?? ''}${stderr ?? ''}` };
}

export interface Watch {
  /** Hears the last line of each piece of output, and of what comes on descriptor 3. */
  onLine(line: string, isProgress: boolean): void;
  /** Asks the program to stop, which is still waited for. */
  readonly stop: AbortSignal;
}

/** `wasInterrupted` is also set if the program was told to stop by someone else. */
export function runWatched(
  program: Program,
  words: readonly string[],
  watch: Watch,
): Promise<Outcome & { wasInterrupted: boolean }> {
  const child = spawn(required(program), words, {
    env: environment(),
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  });
  const interrupt = (): boolean => child.kill('SIGINT');
  watch.stop.addEventListener('abort', interrupt);
  let output = '';
  for (const descriptor of [1, 2, 3] as const) {
    (child.stdio[descriptor] as Readable).setEncoding('utf8').on('data', (text: string) => {
      if (descriptor !== 3) output = (output + text).slice(-LONGEST_OUTPUT);
      watch.onLine(text.trimEnd().split('\n').at(-1) ?? '', descriptor === 3);
    });
  }
  return new Promise((resolve) => {
    child.on('error', (error) => (output += error.message));
    child.on('close', (code, signal) => {
      watch.stop.removeEventListener('abort', interrupt);
      // Ctrl-C reaches the program too, and its end may be seen before our own signal is.
      const wasInterrupted =
        watch.stop.aborted || code === FSCK_CANCELLED || STOP_SIGNALS.some((one) => one === signal);
      resolve({ code: code === null || code < 0 ? undefined : code, output, wasInterrupted });
    });
  });
}
