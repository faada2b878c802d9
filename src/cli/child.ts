import type { ChildProcess } from 'node:child_process';
import { constants } from 'node:os';
import { STOP_SIGNALS } from '../host/signals.js';
import { fileError } from '../errors.js';
import { isUtf8Name } from '../file-names.js';
import { isTerminal } from '../host/streams.js';

/** For the commands that run one of the user's, and return its exit code as a shell would. */

export const EXIT = { cannotRun: 126, notFound: 127, signalBase: 128 };

export function exitCodeOf(code: number | null, signal: NodeJS.Signals | null): number {
  return code ?? EXIT.signalBase + constants.signals[signal ?? 'SIGKILL'];
}

/** This process must outlive the command, to unmount after it. */
export function passSignalsTo(child: ChildProcess): void {
  for (const signal of [...STOP_SIGNALS, 'SIGQUIT'] as const) {
    const sentToBoth = ['SIGINT', 'SIGQUIT'].includes(signal) && isTerminal(0);
    process.on(signal, () => sentToBoth || child.kill(signal));
  }
}

export function refuseOddWords(words: readonly string[]): void {
  const oddWord = words.find((word) => !isUtf8Name(word));
  if (oddWord !== undefined)
    throw fileError(
      'invalid-argument',
      oddWord,
      'it is not valid UTF-8, so it cannot be passed on. Put the command in a script.',
    );
}
